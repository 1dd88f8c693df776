"""Opt-in: set AMC_JAX_TEST_VERIFIERS to a virtual environment with `verifiers` 0.4 and `uv`."""

import itertools
import os
import subprocess
from pathlib import Path

import pytest

import amc_jax
from tests.support import agents

PROGRAM = Path(agents.__file__).with_name("verifiers_agent.py")


def test_an_environment_of_verifiers_is_steered_as_a_subprocess(tmp_path):
    home = os.environ.get("AMC_JAX_TEST_VERIFIERS") or pytest.skip("opt-in: see this file")
    variables = os.environ | {"PATH": f"{home}/bin:{os.environ['PATH']}"}

    def agent(task, base_url):
        command = [f"{home}/bin/python", PROGRAM, str(task), base_url, tmp_path]
        return float(subprocess.check_output(command, env=variables))

    letters = itertools.cycle("ab")
    result = amc_jax.steer(
        lambda: amc_jax.AgentEnv(agent),
        lambda messages: next(letters),
        task=1,
        particles=2,
        value=agents.clicks,
        mode="search",
    )
    assert (result.best.actions, result.best.total_reward) == (["a", "b", "a"], 1)
    assert (result.policy_calls, result.divergences, result.failures) == (6, 0, ())
    (logged,) = (one for one in amc_jax.read_logs(tmp_path) if one.total_reward)
    assert (logged.actions, logged.observations) == (result.best.actions, result.best.observations)
