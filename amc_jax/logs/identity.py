"""Which attempts are at the same task. A wrong answer here would teach a model nonsense."""

import collections
import dataclasses
from collections.abc import Mapping
from pathlib import Path

from amc_jax import chats
from amc_jax.logs.entries import Entry, Reading
from amc_jax.protocols import derive_seed
from amc_jax.trajectory import Rollout

Name = int | str
Essences = dict[Name, set[int]]  # By task: what its attempts opened on.

_ADVICE = "If that is wrong, name the task's field."


def settle(by_file: Mapping[Path, list[Entry]], reading: Reading) -> list[Rollout]:
    """A task keeps its id. Where there are several sets of tasks, it is named `SET/ID`."""
    sets: dict[str, Essences] = {}
    origins: dict[str, list[str]] = collections.defaultdict(list)
    placed: list[tuple[str, Name, Entry]] = []
    for path, entries in by_file.items():
        parts = collections.defaultdict(list)
        for entry, (stated, name) in zip(entries, _names(entries, path, reading), strict=True):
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
                label += f"-{len(sets) + 1}" * (label in sets)
                origins[stated].append(label)
            for name, found in essences.items():
                sets.setdefault(label, {}).setdefault(name, set()).update(found)
            placed += [(label, name, entry) for name, entry in named]
    return [
        Rollout(
            dataclasses.replace(e.trajectory, task=f"{label}/{name}" if len(sets) > 1 else name),
            e.branch_at,
        )
        for label, name, e in placed
    ]


def _essence(entry: Entry) -> int:
    return derive_seed(entry.essence or chats.steady(entry.trajectory.instruction))


def _agree(known: Essences, new: Essences) -> bool:
    """Whether their shared ids mostly mean the same tasks, as far as openings can tell."""
    shared = known.keys() & new.keys()
    telling = [name for name in shared if len(known[name]) == len(new[name]) == 1]
    return 2 * sum(known[name] != new[name] for name in telling) <= len(shared)


def _names(entries: list[Entry], path: Path, reading: Reading) -> list[tuple[str, Name]]:
    """(set, task) for each. `task` may name a set of tasks, and `id` may name one attempt."""
    openings = [derive_seed(entry.trajectory.instruction) for entry in entries]
    ids = [entry.ids["id"] for entry in entries if "id" in entry.ids]
    by_task = collections.defaultdict(set)
    others = collections.defaultdict(set)
    for entry, opening in zip(entries, openings, strict=True):
        by_task[entry.ids.get("task")].add(opening)
        others[entry.ids.get("task")].add(_other_id(entry))
    tasks = set(by_task) - {None}
    pairs = [(e.ids["id"], e.ids.get("task")) for e in entries if "id" in e.ids]
    id_repeats = len(set(pairs)) < len(ids)

    def name_of(entry: Entry, opening: int) -> tuple[str, Name]:
        task, other = entry.ids.get("task"), _other_id(entry)
        is_label = isinstance(task, str) and (task == "default" or len(by_task[task]) > 1)
        if (
            task is not None
            and other is not None
            and isinstance(task, str)
            and len(others[task]) > 1
        ):
            return entry.task_set or task, other
        if is_label and "id" in entry.ids and (id_repeats or len(tasks) == 1):
            if not id_repeats and len(set(openings)) < len(openings):
                reading.doubts[
                    f"In {path.name}, each `id` counts as a task, though some open alike. {_ADVICE}"
                ] = None
            return entry.task_set or str(task), entry.ids["id"]
        for name in (
            other if task == "default" else task,
            other,
            entry.ids.get("id") if id_repeats else None,
        ):
            if name is not None:
                return entry.task_set, name
        reading.doubts[
            f"{path.name} names no tasks, so chats that open alike count as one. {_ADVICE}"
        ] = None
        return entry.task_set, f"chat-{opening:x}"

    return list(map(name_of, entries, openings))


def _other_id(entry: Entry) -> Name | None:
    return next((name for field, name in entry.ids.items() if field not in ("task", "id")), None)
