"""Which attempts are at the same task. A wrong answer here would teach a model nonsense."""

import collections
import dataclasses
from collections.abc import Mapping
from pathlib import Path

from amc_jax.chat import noise
from amc_jax.logs.entries import Billing, Entry, Reading
from amc_jax.protocols import derive_seed
from amc_jax.trajectory import Rollout

Name = int | str
Essences = dict[Name, set[int]]  # By task: what its attempts opened on.

_ADVICE = "If that is wrong, name the task's field."


def settle(by_file: Mapping[Path, list[Entry]], reading: Reading) -> list[tuple[Rollout, Billing]]:
    """Names each attempt's task: by its id, or as `SET/ID` where there are several sets."""
    sets: dict[str, Essences] = {}
    origins: dict[str, list[str]] = collections.defaultdict(list)
    placed: list[tuple[str, Name, Entry]] = []
    for path, entries in by_file.items():
        parts = collections.defaultdict(list)
        names = _Names(entries, path, reading)
        for entry in entries:
            stated, name = names.of(entry)
            parts[stated].append((name, entry))
        for stated, named in parts.items():
            essences: Essences = collections.defaultdict(set)
            for name, entry in named:
                essences[name].add(0 if entry.trusted else _essence(entry))
            if varied := sum(len(found) > 1 for found in essences.values()):
                reading.doubts[
                    f"In {path.name}, {varied} task ids have attempts that open differently."
                ] = None
            label = next((s for s in origins[stated] if _agree(sets[s], essences)), None)
            if label is None:
                label = stated or path.name.partition(".")[0]
                if origins[stated]:
                    reading.doubts[
                        f"Equal ids open differently in some files, and are kept apart. {_ADVICE}"
                    ] = None
                label += f"-{len(sets) + 1}" if label in sets else ""
                origins[stated].append(label)
            for name, found in essences.items():
                sets.setdefault(label, {}).setdefault(name, set()).update(found)
            placed += [(label, name, entry) for name, entry in named]
    settled = []
    for label, name, entry in placed:
        task = f"{label}/{name}" if len(sets) > 1 else name
        rollout = Rollout(dataclasses.replace(entry.trajectory, task=task), entry.branch_at)
        settled.append((rollout, entry.billing))
    return settled


def _essence(entry: Entry) -> int:
    return derive_seed(entry.essence or noise.steady(entry.trajectory.instruction))


def _agree(known: Essences, new: Essences) -> bool:
    """Whether their shared ids mostly mean the same tasks, as far as openings can tell."""
    shared = known.keys() & new.keys()
    telling = [name for name in shared if len(known[name]) == len(new[name]) == 1]
    return 2 * sum(known[name] != new[name] for name in telling) <= len(shared)


class _Names:
    """The ids in one file. `task` may name a set of tasks, and `id` may name one attempt."""

    def __init__(self, entries: list[Entry], path: Path, reading: Reading) -> None:
        self._file, self._reading = path.name, reading
        self._openings_by_task = collections.defaultdict(set)
        self._others_by_task = collections.defaultdict(set)
        for entry in entries:
            self._openings_by_task[entry.ids.get("task")].add(_opening(entry))
            self._others_by_task[entry.ids.get("task")].add(_other_id(entry))
        ids = [(e.ids["id"], e.ids.get("task")) for e in entries if "id" in e.ids]
        self._ids_repeat = len(set(ids)) < len(ids)
        self._has_one_task = len(self._openings_by_task.keys() - {None}) == 1
        self._some_open_alike = len(set().union(*self._openings_by_task.values())) < len(entries)

    def of(self, entry: Entry) -> tuple[str, Name]:
        """Returns an entry's set of tasks, and its task."""
        task, other = entry.ids.get("task"), _other_id(entry)
        if isinstance(task, str) and (name := self._within(task, entry)) is not None:
            return entry.task_set or task, name
        repeated_id = entry.ids.get("id") if self._ids_repeat else None
        for name in (None if task == "default" else task, other, repeated_id):
            if name is not None:
                return entry.task_set, name
        self._doubt(f"{self._file} names no tasks, so chats that open alike count as one.")
        return entry.task_set, f"chat-{_opening(entry):x}"

    def _within(self, task: str, entry: Entry) -> Name | None:
        """The entry's own task, if `task` turns out to name a set."""
        if (other := _other_id(entry)) is not None and len(self._others_by_task[task]) > 1:
            return other
        is_label = task == "default" or len(self._openings_by_task[task]) > 1
        if not (is_label and "id" in entry.ids and (self._ids_repeat or self._has_one_task)):
            return None
        if not self._ids_repeat and self._some_open_alike:
            self._doubt(f"In {self._file}, each `id` counts as a task, though some open alike.")
        return entry.ids["id"]

    def _doubt(self, words: str) -> None:
        self._reading.doubts[f"{words} {_ADVICE}"] = None


def _opening(entry: Entry) -> int:
    return derive_seed(entry.trajectory.instruction)


def _other_id(entry: Entry) -> Name | None:
    return next((name for field, name in entry.ids.items() if field not in ("task", "id")), None)
