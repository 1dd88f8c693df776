"""Finds log files, recognises their formats and reads them."""

import collections
import contextlib
import dataclasses
import glob
import itertools
import logging
import os
import zipfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from amc_jax.config.schema import LogFields
from amc_jax.errors import InputError, require
from amc_jax.logs import (
    atif,
    chat,
    harbor,
    identity,
    inspect_ai,
    intercode,
    named,
    ours,
    sharegpt,
    smolagents,
    tau,
    verifiers,
)
from amc_jax.logs.entries import Billing, Entry, Reading
from amc_jax.store.folder import RunFolder
from amc_jax.store.records import read_episodes
from amc_jax.trajectory import Rollout, Trajectory
from amc_jax.util import files

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

_FORMATS: dict[str, Any] = {
    "ATIF": atif,
    "smolagents": smolagents,
    "amc-jax": ours,
    "tau-bench or tau2-bench": tau,
    "inspect_ai": inspect_ai,
    "chats": chat,
    "verifiers": verifiers,
    "ShareGPT": sharegpt,
    "InterCode": intercode,
}
_NAMED = "named fields"
_SUFFIXES = (".json", ".jsonl", ".ndjson", ".eval")
_TO_JSON_LINES = "Save their rows as JSON Lines, with `{}`."
_OTHER_LOGS = {  # What people keep attempts in, and what to do about it.
    ".parquet": _TO_JSON_LINES.format("datasets.Dataset.from_parquet(FILE).to_json(OUT)"),
    ".arrow": _TO_JSON_LINES.format("datasets.Dataset.from_file(FILE).to_json(OUT)"),
    ".csv": _TO_JSON_LINES.format("datasets.Dataset.from_csv(FILE).to_json(OUT)"),
    ".pkl": "Pickles are never loaded. Save the attempts as JSON Lines.",
    ".traj": "SWE-agent's files hold no reward. Save each `history` as `messages`, with its "
    "`task` and `reward`, in JSON Lines.",
    ".tar": "Unpack them first.",
    ".tgz": "Unpack them first.",
}
_SHOWN_DOUBTS = 5
_log = logging.getLogger(__name__)


class _Unrecognised(InputError):
    """A file in no format that we know."""


@dataclasses.dataclass(frozen=True)
class Logs:
    """All that was read from some log files.

    Attributes:
      billings: One for each rollout.
      formats: Of each file that was read.
      notes: All that was left out or is in doubt, as sentences.
    """

    rollouts: list[Rollout]
    billings: list[Billing]
    formats: dict[Path, str]
    notes: list[str]


def read_logs(
    path: Paths,
    *,
    messages: str = "",
    task: str = "",
    reward: str = "",
    parse_action: Callable[[str], str] | None = None,
) -> list[Trajectory]:
    """The trajectories in log files. Whatever is left out or in doubt is logged as a warning.

    Args:
      path: A file, a folder or a pattern, or several. Files may be gzipped. docs/logs.md lists the
        formats that are recognised.
      messages, task, reward: For any other layout, the fields that hold these, such as "run.chat".
      parse_action: An environment's own, so that actions are those of a search.
    """
    rollouts = read_rollouts(path, LogFields(messages, task, reward), parse_action)
    return [trajectory for trajectory, branch_at in rollouts if branch_at is None]


def read_rollouts(
    paths: Paths, fields: LogFields = LogFields(), parse_action: Callable[[str], str] | None = None
) -> list[Rollout]:
    logs = read(paths, fields, parse_action)
    for note in logs.notes:
        _log.warning("%s", note)
    return logs.rollouts


def read(
    paths: Paths, fields: LogFields = LogFields(), parse_action: Callable[[str], str] | None = None
) -> Logs:
    given = [os.fspath(p) for p in ([paths] if isinstance(paths, (str, os.PathLike)) else paths)]
    reading = Reading(parse_action, fields)
    by_file: dict[Path, list[Entry]] = {}
    formats: dict[Path, str] = {}
    skipped, others = [], collections.Counter[str]()
    for path, was_named in _files(given, reading):
        if (kind := _suffix(path)) in _OTHER_LOGS and not _is_readable(path, fields):
            others[kind] += 1
            continue
        by_file[path], known = [], len(reading.faults)
        try:
            for name, entries in _read_file(path, reading):
                formats[path] = name
                by_file[path] += entries
        except _Unrecognised:
            if was_named:
                raise
            del reading.faults[known:]
            skipped.append(path.name)
        except InputError as error:
            if was_named or not path.exists() or isinstance(error, files.NewerVersion):
                raise
            reading.faults.append(str(error))
        if not (path in formats or reading.faults[known:] or path.name in skipped[-1:]):
            skipped.append(path.name)  # It is empty.
    for kind, count in others.items():
        reading.doubts[f"Not read: {count:,} x a {kind} file. {_OTHER_LOGS[kind]}"] = None
    notes = _notes(reading, skipped)
    require(
        any(by_file.values()),
        f"{', '.join(given)} holds no trajectories. {' '.join(notes)}".strip(),
    )
    rollouts, billings = zip(*identity.settle(by_file, reading), strict=True)
    return Logs(list(rollouts), list(billings), formats, _notes(reading, skipped))


def _files(given: list[str], reading: Reading) -> Iterator[tuple[Path, bool]]:
    """Each file once, and whether it was named and not merely found."""
    seen = set()
    for name in map(os.path.expanduser, given):
        is_pattern = not os.path.exists(name) and glob.has_magic(name)
        matches = sorted(glob.glob(name, recursive=True)) if is_pattern else [name]
        require(matches, f"No file matches {name}.")
        for match in map(Path, matches):
            for path in (
                _inside(match, reading) if match.is_dir() else [harbor.result_for(match) or match]
            ):
                if path.resolve() not in seen:
                    seen.add(path.resolve())
                    yield path, len(given) == 1 and not is_pattern and not match.is_dir()


def _inside(folder: Path, reading: Reading) -> list[Path]:
    run = RunFolder(folder)
    stored = [path for path in (run.trajectories, run.episodes) if path.exists()]
    if run.manifest.exists() and stored:
        for episodes in stored[1:]:  # Those are of the tasks that it is scored on.
            count = sum(1 for _ in read_episodes(episodes))
            reading.doubts[f"Not read: {count:,} episodes. To read them, name {episodes}."] = None
        return stored[:1]
    if result := harbor.result_in(folder) or tau.index_in(folder):
        return [result]
    inner = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    is_job = any(map(harbor.result_in, inner))
    return [
        path
        for one in inner
        if not (is_job and one.name in harbor.JOB_FILES)
        for path in (_inside(one, reading) if one.is_dir() and not one.is_symlink() else [one])
        if _suffix(path) in (*_SUFFIXES, *_OTHER_LOGS)
    ]


def _is_readable(path: Path, fields: LogFields) -> bool:
    """Whether it starts with a record that we know, whatever its name says."""
    with contextlib.suppress(InputError):
        return any(_format_of(r, fields) for _, r in itertools.islice(files.read_records(path), 1))
    return not path.exists()  # Reading it will say so.


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _records(path: Path, reading: Reading) -> Iterator[tuple[str, Any]]:
    if path.suffix in (".eval", ".zip") or (
        path.is_file() and path.suffix not in (*_SUFFIXES, ".gz") and zipfile.is_zipfile(path)
    ):
        require(path.is_file(), f"Cannot read {path}: there is no such file.")
        return inspect_ai.records_in(path, reading)
    if harbor.result_for(path):
        return harbor.records_in(path, reading)
    if tau.index_in(path.parent) == path:
        return tau.records_in(path, reading)
    records = files.read_records(path, on_fault=reading.faults.append)
    return ((f"line {line}", record) for line, record in records)


def _read_file(path: Path, reading: Reading) -> Iterator[tuple[str, list[Entry]]]:
    """Yields, for each record, the name of its format and its entries."""
    unknown, has_known, reading.where = [], False, str(path)
    for where, record in _records(path, reading):
        reading.where = f"{path}, {where}"
        if (name := _format_of(record, reading.fields)) is None:
            unknown.append(
                f"{reading.where}: a record needs `steps` or `messages`, or a format that "
                f"docs/logs.md lists, unlike {record!r:.80}. For another layout, name its fields."
            )
            continue
        has_known, entries = True, list[Entry]()
        with reading.one_record(holder=record):
            for entry in (named if name == _NAMED else _FORMATS[name]).read(record, reading):
                with reading.one_record():
                    entries.append(named.with_named_fields(entry, reading))
        yield name, entries
    if unknown and not has_known:
        raise _Unrecognised(unknown[0])
    reading.faults += unknown


def _format_of(record: Any, fields: LogFields) -> str | None:
    if not isinstance(record, dict):
        return None
    known = next((name for name, module in _FORMATS.items() if module.recognises(record)), None)
    is_a_bare_chat = record.keys() & named.USUAL and _FORMATS.get(known or "") not in (
        tau,
        sharegpt,
    )
    is_named = fields.messages or (fields != LogFields() and (is_a_bare_chat or not known))
    return _NAMED if is_named else known


def _notes(reading: Reading, skipped: list[str]) -> list[str]:
    notes = [f"Left out: {count:,} x a run that {why}." for why, count in reading.left_out.items()]
    if faults := reading.faults:
        notes.append(f"Left out: {len(faults):,} x a record that could not be read.")
        notes += faults[:_SHOWN_DOUBTS]
    notes += [f"Not text, so not read: {count:,} x {kind}." for kind, count in reading.lost.items()]
    if skipped:
        more = f", and {len(skipped) - 8} more" if len(skipped) > 8 else ""
        notes.append(f"In no known format, so passed over: {', '.join(skipped[:8])}{more}.")
    unread = [f"Not read: {count:,} x {part}." for part, count in reading.unread.most_common()]
    doubts = [*reading.doubts, *unread]
    more_doubts = [f"There are {len(doubts) - _SHOWN_DOUBTS} more such doubts."]
    return notes + doubts[:_SHOWN_DOUBTS] + (more_doubts if len(doubts) > _SHOWN_DOUBTS else [])
