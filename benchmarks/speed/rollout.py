"""Wall time against the latency floor: what a run would take if only the policy took time."""

import argparse
import asyncio
import collections
import contextlib
import json
import multiprocessing
import socket
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import amc_jax
from amc_jax.commands.evaluate import evaluate
from amc_jax.envs.sciworld.suite import SciWorldSuite
from amc_jax.envs.suite import SPLITS, EnvSettings
from amc_jax.envs.textcraft.stand_in import ScriptedCrafter
from amc_jax.envs.textcraft.suite import TextCraftSuite
from amc_jax.logs.reading import read_rollouts
from amc_jax.protocols import Request, Sampler
from amc_jax.store import records
from benchmarks.measuring import machine, ratio_text, resident_bytes


class Delayed(Sampler):
    def __init__(self, sampler: Sampler, delay: float) -> None:
        self._sampler, self._delay = sampler, delay
        self.replied: list[float] = []

    async def sample(self, request: Request) -> list[str]:
        replies = await asyncio.sleep(self._delay, await self._sampler.sample(request))
        self.replied.append(time.perf_counter())
        return replies


def steer_science(suite: SciWorldSuite, policy: Any, task: int, **options: Any) -> Any:
    """A constant value with multinomial draws makes about a third of the particles replay."""
    options |= {"scheme": "multinomial", "value": lambda states: np.zeros(len(states))}
    return amc_jax.steer(suite.make, policy, task=task, **options)


def sciworld(options: argparse.Namespace) -> str:
    """Each of three new JVMs runs the task twice. Times are from the first reply to the last."""
    runs = []
    for _ in range(3):
        with contextlib.closing(SciWorldSuite(EnvSettings("sciworld"))) as suite:
            cold, whole = timed_science(suite)
            with resident_bytes(suite.jvm.process.pid) as samples:
                runs.append((cold, whole, timed_science(suite)[0], max(samples) / 1e9))
    cold, whole, warm, size = np.median(runs, 0)
    floor = 19 * 0.2
    return (
        f"against a floor of {floor:.1f} s, {cold:.1f} s cold ({cold / floor:.2f}x; "
        f"{whole:.1f} s with the JVM's start) and {warm:.1f} s warm ({warm / floor:.2f}x), "
        f"in one JVM of {size:.2f} GB"
    )


def timed_science(suite: SciWorldSuite) -> tuple[float, float]:
    policy, started = Delayed(suite.stand_in(None), 0.2), time.perf_counter()
    result = steer_science(suite, policy, 610, resample_at=[4, 12])
    assert max(len(t.steps) for t in result.trajectories) == 20
    return policy.replied[-1] - policy.replied[0], time.perf_counter() - started


def flat_memory(options: argparse.Namespace) -> str:
    with contextlib.closing(SciWorldSuite(EnvSettings("sciworld"))) as suite:
        readings = []
        for count, task in enumerate(suite.tasks("train")[:200], 1):
            steer_science(
                suite, lambda _: "look around", task, particles=5, max_steps=4, resample_at=[2]
            )
            if count % 50 == 0:
                sizes = (
                    psutil.Process(pid).memory_info().rss for pid in (suite.jvm.process.pid, None)
                )
                readings.append("{:.2f} + {:.2f} GB".format(*(size / 1e9 for size in sizes)))
    return f"JVM + Python after 50, 100, 150 and 200 tasks: {', '.join(readings)}"


def textcraft(options: argparse.Namespace) -> str:
    """Whole `evaluate` runs over HTTP, with every reply stored."""
    suite = TextCraftSuite(EnvSettings())
    tasks = [task for split in SPLITS for task in suite.tasks(split)][-64:]
    with slow_server() as url, tempfile.TemporaryDirectory() as folder:
        config = {"tasks": tasks, "seeds": 1, "concurrency": 64, "policy.max_requests": 1024}
        config |= {"policy.model": "slow", "policy.base_url": url, "search.stop_early": False}
        if options.run:
            config["evaluate.checkpoint"] = options.run / "value"
            config["evaluate.plus_checkpoint"] = options.run / "value_plus"
        times = collections.defaultdict(list)
        for repeat in range(options.repeats):
            for method in options.methods if options.run else ("best_of_n",):
                started = time.perf_counter()
                results = evaluate(config | {"methods": method}, Path(folder, method, str(repeat)))
                times[method].append(time.perf_counter() - started)
                row = results["methods"][method]
                assert row["episodes"] == 64 and not row["server_errors"], row
    return "".join(
        f"\n  {method}: {ratio_text(taken, [20] * len(taken))} the floor of 20 s"
        for method, taken in times.items()
    )


def reading(options: argparse.Namespace) -> str:
    """Training data from disk, at the paper's size and ten times that. No two texts are equal."""
    lines = []
    for count in (1100, 11_000):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "data.jsonl"
            with path.open("w") as stream:
                for task in range(count):
                    texts = (f"{task} {step} " + "word " * 50 for step in range(20))
                    steps = tuple(amc_jax.Step(f"Thought: {t}", t[:30], t) for t in texts)
                    record = records.trajectory_record(amc_jax.Trajectory(task, "Go.", steps))
                    print(json.dumps(record), file=stream)
            with resident_bytes() as samples:
                started = time.perf_counter()
                assert len(read_rollouts(path)) == count
                taken = time.perf_counter() - started
            size, grown = path.stat().st_size / 1e6, (max(samples) - samples[0]) / 1e6
            lines.append(
                f"\n  {20 * count:,} states, {size:.0f} MB: {taken:.2f} s, {grown:.0f} MB of memory"
            )
    return "".join(lines)


@contextlib.contextmanager
def slow_server() -> Iterator[str]:
    with socket.create_server(("127.0.0.1", 0), backlog=2048) as listener:
        context = multiprocessing.get_context("spawn")
        ready = context.Event()
        process = context.Process(target=serve, args=(listener, ready))
        process.start()
        try:
            ready.wait(60)
            yield f"http://127.0.0.1:{listener.getsockname()[1]}/v1"
        finally:
            process.kill()


def serve(listener: socket.socket, ready: Any) -> None:
    """Answers each chat request one second after it arrives."""
    policy = ScriptedCrafter()

    async def converse(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.suppress(asyncio.IncompleteReadError), contextlib.closing(writer):
            while head := (await reader.readuntil(b"\r\n\r\n")).lower():
                due = time.monotonic() + 1
                length = int(head.partition(b"content-length:")[2].split()[0])
                body = json.loads(await reader.readexactly(length))
                seeds = range(body["seed"], body["seed"] + body.get("n", 1))
                choices = [
                    {"message": {"content": policy.reply(body["messages"], s)}} for s in seeds
                ]
                usage = {"prompt_tokens": length // 4, "completion_tokens": 30 * len(choices)}
                content = json.dumps({"choices": choices, "usage": usage}).encode()
                await asyncio.sleep(due - time.monotonic())
                writer.write(
                    b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s" % (len(content), content)
                )

    async def forever() -> None:
        server = await asyncio.start_server(converse, sock=listener, backlog=2048)
        ready.set()
        await server.serve_forever()

    asyncio.run(forever())


if __name__ == "__main__":
    measures = {f.__name__: f for f in (sciworld, flat_memory, textcraft, reading)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--measures", nargs="+", default=measures, choices=measures)
    parser.add_argument("--run", type=Path, help="a demo's folder, to steer with its value models")
    parser.add_argument("--repeats", type=int, default=3, help="of the TextCraft runs")
    parser.add_argument("--methods", nargs="+", default=("best_of_n", "amc", "amc_plus"))
    options = parser.parse_args()
    print(machine())
    for name in options.measures:
        print(f"{name}: {measures[name](options)}", flush=True)
