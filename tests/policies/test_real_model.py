"""Opt-in: set AMC_JAX_TEST_GGUF to a SmolLM2 file, and install llama-cpp-python[server]."""

import os
import socket
import subprocess
import sys

import pytest

import amc_jax
from tests.support import ladder, processes


def test_a_real_model_behind_a_real_server_is_steered(tmp_path):
    model = os.environ.get("AMC_JAX_TEST_GGUF") or pytest.skip("opt-in: set AMC_JAX_TEST_GGUF")
    port = processes.free_port()
    options = (
        f"--host 127.0.0.1 --port {port} --n_ctx 2048 --interrupt_requests false --verbose false"
    )
    command = [sys.executable, "-m", "llama_cpp.server", "--model", model, *options.split()]

    def is_up():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    def brevity(trajectories):
        return [-len(t.steps[-1].reply) for t in trajectories]

    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as server:
        try:
            processes.wait_until(is_up)
            url = f"http://127.0.0.1:{port}/v1"
            policy = amc_jax.ChatPolicy("smol", url, max_tokens=24)
            result = amc_jax.steer(
                ladder.Ladder,
                policy,
                task=0,
                value=brevity,
                particles=4,
                max_steps=2,
                resample_at=[1],
                beta=0.01,
            )
            config = {"policy.model": "smol", "policy.base_url": url, "policy.max_tokens": 16}
            config |= {"tasks": "stick", "seeds": 1, "methods": "zero_shot", "search.particles": 2}
            config |= {"search.max_steps": 2, "search.resample_at": 1}
            method = amc_jax.evaluate(config, tmp_path)["methods"]["zero_shot"]
        finally:
            server.kill()
    (check,) = result.checks
    assert len({t.steps[0].reply for t in check.trajectories}) > 1
    assert {-len(t.steps[0].reply) for t in result.trajectories} == {max(check.values)}
    assert (method["policy_calls"], method["judge_calls"], method["estimated"]) == (4, 2, 0)
