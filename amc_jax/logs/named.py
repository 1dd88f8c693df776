"""The fields that the user names: in any other layout, or in place of a format's own."""

import dataclasses
import json
from collections.abc import Iterator
from typing import Any

from amc_jax.config.schema import LogFields
from amc_jax.errors import require
from amc_jax.logs import chat
from amc_jax.logs.entries import Entry, Reading, Record, are_objects, grade, task_name, within
from amc_jax.util import files

USUAL = ("messages", "traj", "conversations")


def read(record: Record, reading: Reading) -> Iterator[Entry]:
    name, runs = reading.fields.messages or "messages", list(_runs(record, reading.fields))
    require(runs, f"`{name}` is missing from {record!r:.80}.")
    for number, (run, found) in enumerate(runs, 1):
        with reading.one_record(f"run {number}" if runs[1:] else "", run):
            messages = json.loads(found) if isinstance(found, str) else found
            require(are_objects(messages), f"`{name}` must be a list of objects.")
            yield from chat.entries_for(run, messages, reading)


def with_named_fields(entry: Entry, reading: Reading) -> Entry:
    """Applies the fields that the user named to an entry that has just been read."""
    fields, trajectory = reading.fields, entry.trajectory
    if fields.task:
        require((task := reading.named(fields.task)) is not None, f"`{fields.task}` is null.")
        entry.ids, entry.task_set, entry.trusted = {"task": task_name(task)}, "", True
    if fields.reward and trajectory.steps:
        *earlier, last = trajectory.steps
        total = files.number(grade(reading.named(fields.reward)), f"`{fields.reward}`")
        last = dataclasses.replace(last, reward=total - sum(step.reward for step in earlier))
        entry.trajectory = dataclasses.replace(trajectory, steps=(*earlier, last))
    return entry


def _runs(value: Any, fields: LogFields, depth: int = 2) -> Iterator[tuple[Record, Any]]:
    """The record itself, or those in a list or mapping inside it."""
    for name in (fields.messages,) if fields.messages else USUAL:
        if (messages := within(value, name)) is not None:
            yield value, messages
            return
    if depth and isinstance(value, (dict, list)):
        for inner in value.values() if isinstance(value, dict) else value:
            yield from _runs(inner, fields, depth - 1)
