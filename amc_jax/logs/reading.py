"""Finds log files, recognises their formats and reads them."""

import dataclasses
import glob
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
    identity,
    inspect_ai,
    intercode,
    named,
    ours,
    sharegpt,
    tau,
    verifiers,
)
from amc_jax.logs.entries import Billing, Entry, Reading
from amc_jax.plumbing import files
from amc_jax.store.folder import RunFolder
from amc_jax.trajectory import Rollout, Trajectory

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

_FORMATS: dict[str, Any] = {
    "ATIF": atif,
    "amc-jax": ours,
    "tau-bench or tau2-bench": tau,
    "inspect_ai": inspect_ai,
    "chats": chat,
    "verifiers": verifiers,
    "ShareGPT": sharegpt,
    "InterCode": intercode,
}
_SUFFIXES = (".json", ".jsonl", ".ndjson", ".eval")
_SHOWN_DOUBTS = 5
_log = logging.getLogger(__name__)


class _Unrecognised(InputError):
    pass


@dataclasses.dataclass(frozen=True)
class Logs:
    """Attributes:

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
    reading = Reading(parse_action)
    by_file: dict[Path, list[Entry]] = {}
    formats: dict[Path, str] = {}
    skipped = []
    for path, was_named in _files(given):
        entries = by_file[path] = []
        try:
            for where, record in _records(path):
                formats[path] = _read_record(record, f"{path}, {where}", fields, reading, entries)
        except _Unrecognised:
            if was_named or path in formats:
                raise
        if path not in formats:
            skipped.append(path.name)
    notes = _notes(reading, skipped)
    require(
        any(by_file.values()),
        f"{', '.join(given)} holds no trajectories. {' '.join(notes)}".strip(),
    )
    rollouts, billings = zip(*identity.settle(by_file, reading), strict=True)
    return Logs(list(rollouts), list(billings), formats, _notes(reading, skipped))


def _files(given: list[str]) -> Iterator[tuple[Path, bool]]:
    """Each file once, and whether it was named and not merely found."""
    seen = set()
    for name in map(os.path.expanduser, given):
        is_pattern = not os.path.exists(name) and glob.has_magic(name)
        matches = sorted(glob.glob(name, recursive=True)) if is_pattern else [name]
        require(matches, f"No file matches {name}.")
        for match in map(Path, matches):
            for path in _inside(match) if match.is_dir() else [match]:
                if path.resolve() not in seen:
                    seen.add(path.resolve())
                    yield path, len(given) == 1 and not is_pattern and path == match


def _inside(folder: Path) -> list[Path]:
    run = RunFolder(folder)
    stored = [path for path in (run.trajectories, run.episodes) if path.exists()]
    if run.manifest.exists() and stored:
        return stored[:1]
    if atif.is_trial(folder):
        return [folder / atif.TRAJECTORY]
    return [
        path
        for inner in sorted(folder.iterdir())
        if not inner.name.startswith(".")
        for path in (_inside(inner) if inner.is_dir() and not inner.is_symlink() else [inner])
        if path.name.lower().removesuffix(".gz").endswith(_SUFFIXES)
    ]


def _records(path: Path) -> Iterator[tuple[str, Any]]:
    if path.suffix in (".eval", ".zip") or (
        path.is_file() and path.suffix not in (*_SUFFIXES, ".gz") and zipfile.is_zipfile(path)
    ):
        require(path.is_file(), f"Cannot read {path}: there is no such file.")
        return inspect_ai.records_in(path)
    if path.match(str(atif.TRAJECTORY)) and atif.is_trial(path.parent.parent):
        return atif.records_in(path)
    return ((f"line {line}", record) for line, record in files.read_records(path))


def _read_record(
    record: Any, where: str, fields: LogFields, reading: Reading, entries: list[Entry]
) -> str:
    """Adds to `entries`, and returns the format's name."""
    formats = _FORMATS.items() if isinstance(record, dict) else ()
    is_named = isinstance(record, dict) and fields != LogFields()
    name = (
        "named fields" if is_named else next((n for n, f in formats if f.recognises(record)), None)
    )
    if name is None:
        raise _Unrecognised(
            f"{where}: a record needs `steps` or `messages`, or a format that docs/logs.md lists, "
            f"unlike {record!r:.80}. For another layout, name its fields."
        )
    try:
        entries += (
            named.read(record, fields, reading)
            if is_named
            else _FORMATS[name].read(record, reading)
        )
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{where}: this is not as {name} should be ({error!r:.200}).") from None
    return name


def _notes(reading: Reading, skipped: list[str]) -> list[str]:
    notes = [f"Left out: {count:,} x a run that {why}." for why, count in reading.left_out.items()]
    notes += [f"Not text, so not read: {count:,} x {kind}." for kind, count in reading.lost.items()]
    if skipped:
        more = f", and {len(skipped) - 8} more" * (len(skipped) > 8)
        notes.append(f"In no known format, so passed over: {', '.join(skipped[:8])}{more}.")
    doubts = list(reading.doubts)
    more_doubts = [f"There are {len(doubts) - _SHOWN_DOUBTS} more such doubts."]
    return notes + doubts[:_SHOWN_DOUBTS] + more_doubts * (len(doubts) > _SHOWN_DOUBTS)
