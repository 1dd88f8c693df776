"""What steering an unmodified agent costs in time and memory. It plays the tests' agents."""

import argparse
import asyncio
import gc
import os
import sys
import threading
import time
from pathlib import Path
from typing import Any

import numpy as np
import openai
import psutil

import amc_jax
from measuring import machine, seconds

sys.path.append(str(Path(__file__).parent.parent))
from tests.support import agents


def model(delay: float) -> Any:
    async def policy(messages: Any, *, seed: int, tools: Any) -> Any:
        return await asyncio.sleep(delay, agents.guess(messages, seed, tools))

    return policy


def plain_sdk(task: int, base_url: str) -> float:
    """With the SDK's default client, which loads certificates each time that it is made."""
    return agents.chat(task, base_url, http_client=openai.DefaultHttpxClient())[0]


def latency() -> str:
    """A value that counts right pulls, at a strength that forks about a third at each step."""

    def search(delay: float, steps: int) -> Any:
        options = {"value": agents.clicks, "resample_at": range(1, steps), "beta": 0.7}
        make_env = lambda: amc_jax.AgentEnv(plain_sdk)  # noqa: E731
        return amc_jax.steer(make_env, model(delay), task=30, max_steps=steps, **options)

    search(0, 2)
    results = []
    times = [seconds(lambda: results.append(search(1, 20))) for _ in range(3)]
    forks = sum(15 - len(set(check.ancestors)) for check in results[0].checks)
    return f"{forks} forks in {np.median(times):.1f} s, floor 20 s: {np.median(times) / 20:.2f}x"


def replay() -> str:
    """CPU time for the agent and the endpoint to go through 10 recorded steps."""
    lines = []
    for agent in (plain_sdk, *agents.FRAMEWORKS):
        times = []
        for _ in range(6):
            started = time.process_time()
            make_env = lambda agent=agent: amc_jax.AgentEnv(agent)  # noqa: E731
            assert amc_jax.steer(make_env, model(0), task=9, particles=1).policy_calls == 10
            times.append(time.process_time() - started)
        lines.append(f"\n  {agent.__name__}: {np.median(times[1:]):.2f} s")
    return "".join(lines)


def flat() -> str:
    readings, process = [], psutil.Process()
    for count in range(1, 201):
        options = {"value": agents.clicks, "particles": 3, "max_steps": 3}
        amc_jax.steer(lambda: amc_jax.AgentEnv(agents.sdk), model(0), task=4, seed=count, **options)
        if count % 50 == 0:
            gc.collect()
            sizes = threading.active_count(), process.num_fds(), process.memory_info().rss / 1e6
            readings.append("\n  {} tasks: {} threads, {} files, {:.0f} MB".format(count, *sizes))
    return "".join(readings)


if __name__ == "__main__":
    measures = {f.__name__: f for f in (latency, replay, flat)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--measures", nargs="+", default=measures, choices=measures)
    os.environ |= agents.TRACING_OFF
    print(machine())
    for name in parser.parse_args().measures:
        print(f"{name}: {measures[name]()}", flush=True)
