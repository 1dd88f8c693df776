"""The command `check`: tests that an environment replays and forks."""

import contextlib

from amc_jax.commands.run import inputs
from amc_jax.commands.run.worker import make_sampler
from amc_jax.config.schema import Config
from amc_jax.envs.registry import open_suite
from amc_jax.search.checks import env
from amc_jax.util import concurrency


def check(config: Config) -> env.EnvCheck:
    """Plays the config's policy on its first task, to see whether the environment replays."""
    with contextlib.closing(open_suite(config.env)) as suite:
        (task,) = inputs.choose_tasks(config, suite, "train", 1)
        sampler = make_sampler(config.policy, suite, config)
        setup = inputs.setup(config, suite, sampler).on(task)
        return concurrency.run(env.check(setup, config.search.max_steps, 3))
