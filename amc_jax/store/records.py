"""Trajectories and episodes as the JSON that a run folder stores."""

import collections
import dataclasses
import hashlib
import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NotRequired, TypedDict, cast

import numpy as np

from amc_jax import migrations
from amc_jax.migrations import task_of
from amc_jax.search.result import COUNTS, Check, Result
from amc_jax.store.log import index_log, record_at
from amc_jax.trajectory import Rollout, Step, Trajectory
from amc_jax.util import plain, reporting

TRAJECTORY_VERSION = 1
EPISODE_VERSION = 1


class SolverNotes(TypedDict):
    """What a solver did on one task. `docs/formats.md` explains the fields of these records."""

    approach: str
    kind: str
    model: str | None
    rounds: list[Any]
    spent: list[Any]
    solved: bool
    max_reward: float | None
    dense: bool
    repetition: float | None
    lesson: list[int]
    attempts: list[int]
    agreement: float | None
    index: NotRequired[int]
    value: NotRequired[str]
    value_agreement: NotRequired[float | None]


class EpisodeRecord(TypedDict, total=False):
    """One record of `episodes.jsonl`. It also has the other counts that `COUNTS` names."""

    row: str
    seed: int
    task: int | str
    usage: dict[str, float]
    failure: str
    best: int
    policy_calls: int
    surplus_calls: int
    step_limits: int
    rewards: list[float]
    weights: list[float]
    turns: list[int]
    done: list[bool]
    tree: dict[str, Any]
    values: dict[str, Any]
    failures: list[str]
    outputs: list[Any]
    files: str
    workspace: dict[str, str]
    episode: str
    content: str | None
    incomplete: bool
    out_of_budget: bool
    auto: SolverNotes


def index_episodes(path: Path) -> Iterator[tuple[int, EpisodeRecord]]:
    """Yields each record of `episodes.jsonl`, with its offset."""
    return ((at, migrations.episode(record)) for at, record in index_log(path, EPISODE_VERSION))


def read_episodes(path: Path) -> Iterator[EpisodeRecord]:
    return (episode for _, episode in index_episodes(path))


def episode_at(path: Path, offset: int) -> EpisodeRecord:
    return migrations.episode(record_at(path, offset))


def task_id(task: Any) -> int | str:
    return task if isinstance(task, int) else str(task)


def trajectory_record(trajectory: Trajectory, **extra: Any) -> dict[str, Any]:
    return {
        "version": TRAJECTORY_VERSION,
        "task": task_id(trajectory.task),
        **extra,
        "instruction": trajectory.instruction,
        "steps": [_step_record(step) for step in trajectory.steps],
        "done": trajectory.done,
    }


def _step_record(step: Step) -> dict[str, Any]:
    record = {field.name: getattr(step, field.name) for field in dataclasses.fields(Step)}
    return {name: value for name, value in record.items() if value or name != "details"}


def episode_record(row: str, seed: int, task: Any, outcome: dict[str, Any]) -> EpisodeRecord:
    place = {"version": EPISODE_VERSION, "row": row, "seed": seed, "task": task_id(task)}
    return cast(EpisodeRecord, place | outcome)


def result_record(result: Result) -> dict[str, Any]:
    """Returns a result as JSON. Each shared step is stored once, with its parent's index."""
    nodes: dict[tuple[int, Step], int] = {}

    def node_of(trajectory: Trajectory) -> int:
        node = -1
        for step in (Step("", "", trajectory.instruction), *trajectory.steps):
            node = nodes.setdefault((node, step), len(nodes))
        return node

    checks = [
        {
            "step": check.step,
            "nodes": [node_of(trajectory) for trajectory in check.trajectories],
            "values": list(map(rounded, check.values)),
            "weights": [round(weight, 5) for weight in check.weights],
            "ess": round(check.ess, 3),
            "ancestors": check.ancestors,
        }
        for check in result.checks
    ]
    finals = [node_of(trajectory) for trajectory in result.trajectories]
    outputs = [_output_record(trajectory.output) for trajectory in result.trajectories]
    return {
        "best": _index_of_best(result),
        "rewards": [trajectory.total_reward for trajectory in result.trajectories],
        "weights": result.weights.tolist(),
        "turns": [len(trajectory.steps) for trajectory in result.trajectories],
        "done": [trajectory.done for trajectory in result.trajectories],
        **{name: getattr(result, name) for name in COUNTS},
        **({"failures": result.failures} if result.failures else {}),
        **({"outputs": outputs} if any(o is not None for o in outputs) else {}),
        **({"files": str(result.files)} if result.files else {}),
        "tree": {
            "nodes": [[parent, *_step_record(step).values()] for parent, step in nodes],
            "checks": checks,
            "finals": finals,
        },
    }


def _index_of_best(result: Result) -> int:
    """Equal trajectories may differ in their outputs."""
    same = [index for index, one in enumerate(result.trajectories) if one is result.best]
    return same[0] if same else result.trajectories.index(result.best)


def _output_record(output: Any) -> Any:
    try:
        return plain.encode(output)
    except plain.NotPlain as error:
        reporting.warn(f"An agent's output holds {error}, so only its repr() is stored.")
        return repr(output)


def rounded(value: float) -> float | None:
    """Returns a value as it is stored. JSON has no -inf."""
    return float(f"{value:.5g}") if math.isfinite(value) else None


def states_in(record: EpisodeRecord, task: Any) -> list[Trajectory]:
    """Returns the trajectory up to each node of an episode's tree."""
    states: list[Trajectory] = []
    for parent, *fields in record["tree"]["nodes"]:
        step = Step(*fields)
        states.append(
            Trajectory(task, step.observation) if parent < 0 else states[parent].then(step)
        )
    for node, done in zip(record["tree"]["finals"], record["done"], strict=True):
        states[node] = dataclasses.replace(states[node], done=done)
    return states


def result_from(record: EpisodeRecord, task: Any) -> Result:
    """Undoes `result_record`, but for its rounding."""
    states = states_in(record, task)
    checks = tuple(
        Check(
            check["step"],
            tuple(states[node] for node in check["nodes"]),
            tuple(-math.inf if value is None else value for value in check["values"]),
            tuple(check["weights"]),
            check["ess"],
            check["ancestors"] and tuple(check["ancestors"]),
        )
        for check in record["tree"]["checks"]
    )
    finals = [states[node] for node in record["tree"]["finals"]]
    for index, output in enumerate(record.get("outputs", ())):
        finals[index] = dataclasses.replace(finals[index], output=plain.decode(output, False))
    counts: Any = {name: record.get(name, 0) for name in COUNTS} | {
        "failures": tuple(record.get("failures", ())),
        "files": record.get("files") and Path(record["files"]),
    }
    return Result(finals[record["best"]], finals, np.array(record["weights"]), checks, **counts)


def titled(episodes: Iterable[Any]) -> Iterator[tuple[str, Any]]:
    """Yields each episode with its task's name, and a count if a solver has had that before."""
    titles: dict[str, str] = {}
    counts: collections.Counter[str] = collections.Counter()
    for record in episodes:
        task, name = task_of(record), record.get("episode")
        if name not in titles:
            counts[task] += 1
        if name and name not in titles:
            titles[name] = task + (f" (time {counts[task]})" if counts[task] > 1 else "")
        yield titles[name] if name else str(record["task"]), record


def training_group_in(record: EpisodeRecord) -> list[Trajectory]:
    """The trajectories of an `auto` episode that a model may learn from."""
    trajectories = result_from(
        record, record["task"] if isinstance(record["task"], int) else task_of(record)
    ).trajectories
    return [trajectories[index] for index in record["auto"]["lesson"]]


def episode_name(row: str, seed: int, task: Any) -> str:
    """Returns an episode's key in the ledger."""
    return f"{row}/{seed}/{task}"


def fingerprint(rollouts: Sequence[Rollout]) -> str:
    content = hashlib.sha256()
    for trajectory, branch_at in rollouts:
        seen = (
            trajectory.task,
            branch_at,
            trajectory.actions,
            trajectory.observations,
            trajectory.rewards,
        )
        content.update(ascii(seen).encode())
    return f"{len(rollouts):,} trajectories ({content.hexdigest()[:12]})"
