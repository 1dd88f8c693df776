"""Our own trajectories and episodes."""

import json
from collections.abc import Iterator
from typing import cast

from amc_jax.errors import require
from amc_jax.logs.entries import Entry, Reading, Record, field, ids_in, objects, text
from amc_jax.store import records
from amc_jax.trajectory import Step, Trajectory
from amc_jax.util import files

_STEERED = (
    "Some episodes were steered. Only their survivors have an outcome, so a value learns the "
    "reward to come under steering, which is higher than the policy's own."
)


def recognises(record: Record) -> bool:
    is_episode = "row" in record and "version" in record
    return is_episode or (isinstance(record.get("steps"), list) and "messages" not in record)


def read(record: Record, reading: Reading) -> Iterator[Entry]:
    if "row" in record:
        files.check_version(record, records.EPISODE_VERSION, "the record")
        attempts = _attempts_in(cast(records.EpisodeRecord, record), reading)
        yield from (Entry(t, ids_in({"task": t.task}, "task")) for t in attempts)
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


def _attempts_in(episode: records.EpisodeRecord, reading: Reading) -> Iterator[Trajectory]:
    """Yields an episode's attempts that have an outcome, and those that `auto` learned from."""
    if "failure" in episode:
        reading.left_out["failed"] += 1
    elif "auto" in episode:
        if not (group := records.training_group_in(episode)):
            reading.left_out["is an episode with no better and worse attempts of `auto`"] += 1
        yield from group
    else:
        result = records.result_from(episode, episode["task"])
        if any(check.ancestors for check in result.checks):
            reading.doubts[_STEERED] = None
        for attempt in result.trajectories:
            # Rows share their random numbers, and forks that ended together are one attempt.
            key = episode["task"], episode["seed"], hash(attempt.steps)
            if not (attempt.done or result.step_limits):
                reading.left_out["was cut short by another's win"] += 1
            elif key in reading.episode_attempts:
                reading.left_out["repeats a fork, or an attempt of another row"] += 1
            else:
                reading.episode_attempts.add(key)
                yield attempt


def _details(step: Record) -> str:
    """They are parsed only when they are used, which is too late to name a fault."""
    if details := step.get("details"):
        field(json.loads(details), "message")
    return details or ""
