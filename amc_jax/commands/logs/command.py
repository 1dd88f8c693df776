"""The command `logs`: reads logs, and tells what a budget or steering would gain."""

import contextlib
from collections.abc import Iterator

from amc_jax.commands.logs import analysis
from amc_jax.commands.run import hosts
from amc_jax.config.schema import Config
from amc_jax.envs.registry import open_suite
from amc_jax.logs import reading


def analyse_logs(config: Config, paths: list[str], value: str | None = None) -> Iterator[str]:
    hosts.join(config)
    parse_action, max_reward = None, config.env.max_reward
    if config.env.is_chosen:
        with contextlib.closing(open_suite(config.env)) as suite:
            parse_action, max_reward = suite.action_parser(), suite.max_reward
    logs = reading.read(paths, config.logs, parse_action)
    tasks = [[trajectory for trajectory, _ in task] for task in analysis.by_task(logs)]
    if value:  # Their imports take seconds.
        from amc_jax.commands.logs import ranking
        from amc_jax.commands.run import values

        given = values.named(value, config, (task[0].task for task in tasks))
    yield from analysis.analyse(logs, max_reward)
    if value:
        yield from ranking.examine(given, tasks, config)
