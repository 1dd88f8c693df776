"""What steering an unmodified agent costs in time and memory. It plays the tests' agents."""

import argparse
import asyncio
import functools
import gc
import itertools
import json
import os
import subprocess
import tempfile
import threading
import time
import urllib.request
from pathlib import Path
from typing import Any

import numpy as np
import openai
import psutil

import amc_jax
from amc_jax.agents.workspace.base import Base
from amc_jax.agents.workspace.paths import Move
from amc_jax.agents.workspace.workspace import Workspace
from benchmarks.measuring import machine, seconds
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


def tools() -> str:
    """20 steps of 8 particles, with a tool of 0.3 s under `once`."""
    runs = []

    @amc_jax.once
    def tool(lever: str) -> str:
        runs.append(time.sleep(0.3))
        return "It clicks." if lever == "red" else "It thuds."

    def through_sdk(base_url: str) -> Any:
        create = openai.OpenAI(base_url=base_url, api_key="none").chat.completions.create
        return lambda **body: create(**body).model_dump(exclude_none=True)

    def through_urllib(base_url: str) -> Any:
        url = f"{base_url}/chat/completions"
        return lambda **body: json.load(urllib.request.urlopen(url, json.dumps(body).encode()))

    def agent(connect: Any, task: Any, base_url: str) -> float:
        send, messages = connect(base_url), [{"role": "user", "content": agents.PROMPT}]
        for _ in range(20):
            reply = send(model="a", messages=messages, tools=agents.TOOLS)
            messages.append(said := reply["choices"][0]["message"])
            (call,) = said["tool_calls"]
            result = tool(**json.loads(call["function"]["arguments"]))
            messages.append({"role": "tool", "tool_call_id": call["id"], "content": result})
        return 0.0

    def search(connect: Any, **options: Any) -> tuple[float, Any]:
        runs.clear()
        started = time.perf_counter()
        make_env = functools.partial(amc_jax.AgentEnv, functools.partial(agent, connect))
        result = amc_jax.steer(make_env, model(0), particles=8, **options)
        return time.perf_counter() - started, result

    steered = {"value": agents.clicks, "resample_at": range(1, 20), "beta": 0.5}
    search(through_sdk, max_steps=2, **steered | {"resample_at": [1]})
    lines = []
    for connect, seed in itertools.product((through_urllib, through_sdk), range(3)):
        plain, _ = search(connect, seed=seed)
        taken, result = search(connect, seed=seed, **steered)
        forks = sum(8 - len(set(check.ancestors)) for check in result.checks)
        lines.append(
            f"\n  {connect.__name__}: {forks} forks, {len(runs)} tool runs, "
            f"{result.policy_calls} calls, "
            f"{taken:.1f} s against Best-of-8's {plain:.1f} s: {taken / plain:.2f}x"
        )
    return "".join(lines)


def workspace() -> str:
    """All the work on files that one fork needs, with 20 of 5,000 files changed."""
    with tempfile.TemporaryDirectory() as folder:
        for number in range(5000):
            (file := Path(folder, f"original/{number // 50}/{number}.py")).parent.mkdir(
                0o755, True, True
            )
            file.write_bytes(os.urandom(100 + number * 37 % 8000))
        base = Base(f"{folder}/original")
        parent = Workspace(base)
        for number in range(20):
            Path(parent.folder, f"0/{number}.py").write_text("mended")
        forks, lines = [], []

        def fork() -> None:
            snapshot = parent.snapshot()
            forks.append(child := Workspace(base))
            child.restore(snapshot, Move({parent.place: child.place}))
            snapshot.remove()

        def replace() -> None:
            forks.pop().remove(is_dropped=True)
            fork()

        for case, work in {"as one more copy": fork, "in place of a dropped copy": replace}.items():
            copy = lambda: subprocess.run(["cp", "-a", parent.folder, tempfile.mkdtemp(dir=folder)])  # noqa: E731
            times = np.array([(seconds(work), seconds(copy)) for _ in range(11)])
            subprocess.run(["diff", "-r", parent.folder, forks[-1].folder], check=True)
            (ours, theirs), ratios = np.median(times, axis=0), times[:, 0] / times[:, 1]
            lines.append(
                f"\n  {case}: {ours:.2f} s against {theirs:.2f} s for cp -a: "
                f"{np.median(ratios):.2f}x ({ratios.min():.2f} to {ratios.max():.2f})"
            )
        base.remove()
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
    measures = {f.__name__: f for f in (latency, replay, tools, workspace, flat)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--measures", nargs="+", default=measures, choices=measures)
    os.environ |= agents.TRACING_OFF
    print(machine())
    for name in parser.parse_args().measures:
        print(f"{name}: {measures[name]()}", flush=True)
