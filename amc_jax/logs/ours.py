"""Our own trajectories, and the episodes that `auto` learned from."""

import json
from collections.abc import Iterator

from amc_jax.errors import require
from amc_jax.logs.entries import Entry, Reading, Record, field, ids_in, objects, text
from amc_jax.store import records
from amc_jax.trajectory import Step, Trajectory
from amc_jax.util import files


def recognises(record: Record) -> bool:
    is_episode = "row" in record and "version" in record
    return is_episode or (isinstance(record.get("steps"), list) and "messages" not in record)


def read(record: Record, reading: Reading) -> Iterator[Entry]:
    if "row" in record:
        files.check_version(record, records.EPISODE_VERSION, "the record")
        group = records.training_group_in(record) if "auto" in record else []
        if not group:
            reading.left_out["is an episode with no better and worse attempts of `auto`"] += 1
        yield from (Entry(t, ids_in({"task": t.task}, "task")) for t in group)
        return
    files.check_version({"version": 1} | record, records.TRAJECTORY_VERSION, "the record")
    steps = tuple(
        Step(
            text(step.get("reply"), reading),
            text(field(step, "action"), reading),
            text(field(step, "observation"), reading),
            files.number(field(step, "reward"), "`reward`"),
            _details(step),
        )
        for step in objects(record, "steps")
    )
    done = str(record.get("done", True)).lower() in ("true", "1")
    ids = ids_in(record, "task", "task_id")
    require(ids, f"`task` is missing from {record!r:.80}.")
    trajectory = Trajectory(
        next(iter(ids.values())), text(field(record, "instruction"), reading), steps, done
    )
    at = record.get("branch_at")
    yield Entry(
        trajectory, ids, branch_at=None if at is None else int(files.number(at, "`branch_at`"))
    )


def _details(step: Record) -> str:
    """They are parsed only when they are used, which is too late to name a fault."""
    if details := step.get("details"):
        field(json.loads(details), "message")
    return details or ""
