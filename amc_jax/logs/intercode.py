"""InterCode. Its rewards score each try and are no increments, so an episode earns its best."""

import dataclasses
import itertools
from collections.abc import Iterator

from amc_jax.errors import require
from amc_jax.logs.entries import Entry, Reading, Record, field, objects, task_name, text, within
from amc_jax.trajectory import Step, Trajectory
from amc_jax.util import files


def recognises(record: Record) -> bool:
    return bool(_runs(record))


def read(record: Record, reading: Reading) -> Iterator[Entry]:
    for name, run in _runs(record).items():
        with reading.one_record(f"task {name}", run):
            yield from _read_run(name, run, reading)


def _read_run(name: str, run: Record, reading: Reading) -> Iterator[Entry]:
    if "trajectory" in run:  # People's attempts have a layout of their own.
        actions, observations = (
            [turn.get(key) for turn in objects(run, "trajectory")]
            for key in ("action", "observation")
        )
        reward = field(run, "reward")
    else:
        history = field(run, "turn_history")
        actions, observations = field(history, "actions"), field(history, "observations")
        reward = within(run, "summary.max_reward")
    require(
        isinstance(actions, list)
        and isinstance(observations, list)
        and len(observations) <= len(actions),
        "it needs a list of `actions`, and no more `observations` than those.",
    )
    if not actions or reward is None:
        reading.left_out["was not scored" if actions else "has no reply to a user"] += 1
        return
    turns = itertools.zip_longest(actions, observations)
    steps = [Step("", text(action, reading), text(seen, reading)) for action, seen in turns]
    steps[-1] = dataclasses.replace(steps[-1], reward=files.number(reward, "`max_reward`"))
    trajectory = Trajectory(None, text(field(run, "query"), reading), tuple(steps), done=True)
    yield Entry(trajectory, {"task_id": task_name(name)})


def _runs(record: Record) -> Record:
    runs = record["logs"] if isinstance(record.get("logs"), dict) else record
    first = next(iter(runs.values()), None)
    is_run = isinstance(first, dict) and (
        "turn_history" in first or {"query", "trajectory"} <= first.keys()
    )
    return runs if is_run else {}
