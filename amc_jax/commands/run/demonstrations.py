"""What imitation learns from: the best trajectory of each task, as a model's own turns."""

import collections
import json
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from amc_jax.chat.messages import calls_in, message_of
from amc_jax.commands.run import inputs
from amc_jax.config.schema import Config
from amc_jax.envs.hosting import EnvFactory
from amc_jax.envs.suite import Suite, shuffled
from amc_jax.errors import TaskError, require
from amc_jax.logs import reading
from amc_jax.policies.http import sizes
from amc_jax.policies.local.chat_format import ChatFormat, Turn
from amc_jax.search.particle import tools_of
from amc_jax.store import records
from amc_jax.store.folder import RunFolder
from amc_jax.trajectory import Scoring, Trajectory
from amc_jax.util import concurrency

_log = logging.getLogger(__name__)


def best_trajectories(config: Config, suite: Suite | None, folder: RunFolder) -> list[Trajectory]:
    """Returns each task's best, unless its reward is the lowest of all and not above 0."""
    by_task = collections.defaultdict(list)
    for trajectory in _read(config, suite, folder):
        if trajectory.steps:
            by_task[str(trajectory.task)].append(trajectory)
    require(
        by_task,
        f"There is nothing to imitate in {folder.path}. Run `amc-jax collect` there, or name logs "
        "or a run folder with --config.tune.data=PATH.",
    )
    lowest = min(t.total_reward for trajectories in by_task.values() for t in trajectories)
    # Episodes are stored in any order, and a tie must not depend on it.
    best = (
        Scoring().best(sorted(by_task[task], key=lambda t: t.actions)) for task in shuffled(by_task)
    )
    worthy = [t for t in best if t.total_reward > min(lowest, 0)]
    require(worthy, f"Every trajectory has a reward of {lowest:g}, so none is worth imitating.")
    return worthy[: config.tune.max_tasks or None]


def turns_of(
    trajectories: list[Trajectory], config: Config, suite: Suite | None, chat: ChatFormat
) -> list[Turn]:
    """Each reply after the chat that a policy would be shown there. Forced actions have none."""
    system_prompt = inputs.system_prompt(config, suite)
    tools = concurrency.run(_tools(EnvFactory(suite.make, config.env.timeout))) if suite else {}
    options = json.loads(config.policy.extra_body) | tools
    turns, refusals = [], []
    for trajectory in trajectories:
        for number, step in enumerate(trajectory.steps):
            reply = message_of(step.whole_reply)
            if step.reply or calls_in(reply):
                asked = trajectory.until(number).messages(system_prompt)
                try:
                    turns.append(_fitted_turn(chat, asked, reply, options))
                except TaskError as error:
                    refusals.append(error)
    if refusals and not turns:
        raise refusals[0]
    if refusals:
        _log.warning("%d replies are left out. For the first: %s", len(refusals), refusals[0])
    turns = [turn for turn in turns if turn.start < len(turn.tokens)]
    require(
        turns,
        "There is nothing to imitate: no reply of these trajectories fits the model's context.",
    )
    return turns


def _fitted_turn(chat: ChatFormat, asked: list[Any], reply: Any, options: dict[str, Any]) -> Turn:
    """A chat that outgrows the window is shortened, as it is when the policy plays."""
    while len((turn := chat.turn([*asked, reply], options)).tokens) > chat.context:
        asked = sizes.shortened(asked, f"it holds {chat.context:,} tokens")
    return turn


async def _tools(envs: EnvFactory) -> dict[str, Any]:
    copy = await envs.open()
    try:
        return tools_of(copy.env)
    finally:
        await copy.close()


def _read(config: Config, suite: Suite | None, folder: RunFolder) -> Iterator[Trajectory]:
    runs = [
        RunFolder(p) for p in config.tune.data or [folder.path] if RunFolder(p).manifest.is_file()
    ]
    logs: list[Any] = [p for p in config.tune.data if Path(p) not in [run.path for run in runs]]
    logs += [
        run.trajectories
        for run in runs
        if run.trajectories.exists() and run.trajectories.stat().st_size
    ]
    if logs:
        parse_action = suite.action_parser() if suite else None
        yield from (r.trajectory for r in reading.read_rollouts(logs, config.logs, parse_action))
    for run in runs:
        for record in records.read_episodes(run.episodes):
            if "failure" not in record:
                yield from records.result_from(record, record["task"]).trajectories
