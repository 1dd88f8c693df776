"""Searches that are sure to fork, and runs that are sure to be resumed."""

import pytest

import amc_jax
from amc_jax.errors import RunStopped


def favour_first(states):
    return [50.0 * (index == 0) for index, _ in enumerate(states)]


def forked(make_env, policy, particles=3, **options):
    """After every step, all particles go on from the first one."""
    options = {"value": favour_first, "resample_at": range(1, 20), "task": "mend"} | options
    return amc_jax.steer(make_env, policy, particles=particles, **options)


def resumed(make_env, policy, folder, stop_after, attempts=1):
    """The result of a solver that was stopped once, and how many replies it drew in all."""
    replies, stops = [], [True]

    def stopping(messages, *, seed):
        if len(replies) == stop_after and stops and stops.pop():
            raise RunStopped("Enough.")
        replies.append(policy(messages, seed=seed))
        return replies[-1]

    with pytest.raises(RunStopped):
        amc_jax.Solver(make_env, stopping, folder, attempts=attempts).solve("mend")
    return amc_jax.Solver(make_env, stopping, folder, attempts=attempts).solve("mend"), len(replies)


def rewards(result):
    return [trajectory.total_reward for trajectory in result.trajectories]
