"""Any other layout, from the fields that the user names."""

import json
from collections.abc import Iterator
from typing import Any

from amc_jax.config.schema import LogFields
from amc_jax.errors import require
from amc_jax.logs import chat
from amc_jax.logs.entries import Entry, Reading, Record, are_objects, task_name, within
from amc_jax.logs.inspect_ai import grade

_USUAL = ("messages", "traj", "conversations")


def read(record: Record, fields: LogFields, reading: Reading) -> Iterator[Entry]:
    runs = list(_runs(record, fields))
    require(runs, f"`{fields.messages or 'messages'}` is missing from {record!r:.80}.")
    for number, (run, messages) in enumerate(runs, 1):
        with reading.one_record(f"run {number}" if runs[1:] else ""):
            yield from _read_run(run, messages, fields, reading)


def _read_run(run: Record, messages: Any, fields: LogFields, reading: Reading) -> Iterator[Entry]:
    messages = json.loads(messages) if isinstance(messages, str) else messages
    require(are_objects(messages), f"`{fields.messages or 'messages'}` must be a list of objects.")
    scored = dict(run)
    if fields.reward:
        require(_has(run, fields.reward), f"`{fields.reward}` is missing from {run!r:.80}.")
        scored |= {"reward": grade(within(run, fields.reward)), "rewards": None}
    for entry in chat.entries_for(scored, messages, reading):
        if fields.task:
            task = within(run, fields.task)
            require(task is not None, f"`{fields.task}` is missing from {run!r:.80}.")
            entry.ids, entry.task_set, entry.trusted = {"task": task_name(task)}, "", True
        yield entry


def _has(run: Record, path: str) -> bool:
    """A reward that is null is one that was not given, and no mistake in the path."""
    head, _, last = path.rpartition(".")
    holder = within(run, head) if head else run
    return (
        path in run
        or within(run, path) is not None
        or (isinstance(holder, dict) and last in holder)
        or (holder is None and head in run)
    )


def _runs(value: Any, fields: LogFields, depth: int = 2) -> Iterator[tuple[Record, Any]]:
    """The record itself, or those in a list or mapping inside it."""
    for name in (fields.messages,) if fields.messages else _USUAL:
        if (messages := within(value, name)) is not None:
            yield value, messages
            return
    if depth and isinstance(value, (dict, list)):
        for inner in value.values() if isinstance(value, dict) else value:
            yield from _runs(inner, fields, depth - 1)
