"""A solver as a service: thousands of overlapping tasks, over a socket that fails and hangs.

The model is a scripted stand-in in another process. A clean and a faulty run get the same tasks.
"""

import argparse
import asyncio
import collections
import functools
import json
import random
import shutil
import socket
import statistics
import tempfile
import threading
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil
from aiohttp import web
from tabulate import tabulate

import amc_jax
from amc_jax.protocols import derive_seed
from benchmarks.measuring import in_new_process, machine, seconds, stepped

LATENCY, TIMEOUT = 0.25, 2.0
FAILING, HANGING = 0.05, 0.01
OVERLAP, STEPS, ATTEMPTS = 64, 3, 4
LEVERS = ("red", "green")


class Vault:
    """Each copy has a thread, as a user's environment would."""

    max_reward = 1.0

    def reset(self, task: int) -> str:
        self.task, self.pulls, self.right = task, 0, 0
        return f"Open vault {task}"

    def step(self, action: str) -> tuple[str, float, bool]:
        is_right = action == LEVERS[derive_seed(self.task, self.pulls) % 2]
        self.pulls, self.right = self.pulls + 1, self.right + is_right
        done = self.pulls == STEPS
        return "It clicks." if is_right else "It thuds.", float(done and self.right >= 2), done


def serve() -> Iterator[Any]:
    """Yields its port, and later the tasks that met a fault. It spoils only calls to /faulty."""
    spoilt, rng = set(), random.Random(0)

    async def chat(request: web.Request) -> web.Response:
        body, luck = await request.json(), rng.random()
        if request.match_info["kind"] == "faulty" and luck < FAILING + HANGING:
            spoilt.add(int(body["messages"][0]["content"].split()[-1]))
            await asyncio.sleep(LATENCY if luck < FAILING else 3600)
            return web.json_response({"error": {"message": "Overloaded."}}, status=500)
        await asyncio.sleep(LATENCY)
        seeds = range(body["seed"], body["seed"] + body.get("n", 1))
        choices = [{"message": {"content": random.Random(s).choice(LEVERS)}} for s in seeds]
        usage = {"prompt_tokens": 50, "completion_tokens": len(choices)}
        return web.json_response({"choices": choices, "usage": usage})

    app, listener = web.Application(), socket.create_server(("127.0.0.1", 0), backlog=1024)
    app.add_routes([web.post("/{kind}/chat/completions", chat)])
    options = {"print": None, "handle_signals": False, "handler_cancellation": True}
    run = functools.partial(web.run_app, app, sock=listener, **options)
    threading.Thread(target=run, daemon=True).start()
    yield listener.getsockname()[1]
    yield spoilt


def opened(url: str, folder: Path) -> amc_jax.Solver:
    policy = amc_jax.ChatPolicy("stand-in", url, timeout=TIMEOUT)
    return amc_jax.Solver(Vault, policy, folder, attempts=ATTEMPTS)


def soak(url: str, folder: Path, tasks: int) -> tuple[dict[int, tuple[float, int]], list[Any]]:
    """By task, its seconds and its calls; and the process's size at each tenth."""
    warnings.simplefilter("ignore")
    solver, waiting, process = opened(url, folder), iter(range(tasks)), psutil.Process()
    times, samples, sizes = {}, [], []

    async def work() -> None:
        for task in waiting:
            started = time.perf_counter()
            result = await solver.solve_async(task)
            times[task] = time.perf_counter() - started, result.policy_calls
            samples.append(
                (process.memory_info().rss / 1e6, process.num_threads(), process.num_fds())
            )
            if len(times) % (tasks // 10) == 0:
                sizes.append([len(times), *map(statistics.median, zip(*samples, strict=True))])
                samples.clear()

    async def main() -> None:
        await asyncio.gather(*(work() for _ in range(OVERLAP)))

    asyncio.run(main())
    return times, sizes


def reopening(url: str, folder: Path, tasks: int) -> list[list[Any]]:
    """On the first quarter, half and all of the episodes, with their replies."""
    episodes = (folder / "episodes.jsonl").read_text().splitlines(keepends=True)
    replies = (folder / "replies.jsonl").read_text().splitlines(keepends=True)
    rows = []
    for count in (tasks // 4, tasks // 2, tasks):
        names = {json.loads(line)["episode"] for line in episodes[:count]}
        part = shutil.copytree(folder, folder.with_name(f"first-{count}"))
        (part / "episodes.jsonl").write_text("".join(episodes[:count]))
        (part / "replies.jsonl").write_text(
            "".join(r for r in replies if json.loads(r)["episode"] in names)
        )
        taken = statistics.median(seconds(functools.partial(opened, url, part)) for _ in range(3))
        rows.append([count, f"{taken:.2f}", f"{1000 * taken / count:.2f}"])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", type=int, default=5000)
    tasks = parser.parse_args().tasks
    print(machine())
    with tempfile.TemporaryDirectory() as scratch, stepped(serve) as server:
        url, times = f"http://127.0.0.1:{server()}", {}
        for kind in ("clean", "faulty"):
            times[kind], sizes = in_new_process(soak, f"{url}/{kind}", Path(scratch, kind), tasks)
            floor = LATENCY * sum(calls for _, calls in times[kind].values())
            spent = sum(taken for taken, _ in times[kind].values())
            print(f"\n{kind}: tasks took {spent / floor:.2f}x the latency of their calls")
            header = ["tasks done", "MB", "threads", "open files"]
            print(f"\n{tabulate(sizes, header, floatfmt='.0f')}", flush=True)
        healthy = set(range(tasks)) - set(server())
        # Faults spare short tasks more often, so each is set against clean tasks of as many calls.
        by_calls = collections.defaultdict(list)
        for taken, calls in times["clean"].values():
            by_calls[calls].append(taken)
        pairs = [
            (taken, statistics.fmean(by_calls[calls]))
            for task, (taken, calls) in times["faulty"].items()
            if task in healthy and by_calls[calls]
        ]
        faulty, clean = map(statistics.fmean, zip(*pairs, strict=True))
        print(f"\n{len(pairs):,} tasks met no fault. They took {faulty:.2f} s, against", end=" ")
        print(f"{clean:.2f} s in the clean run: {faulty / clean:.2f}x\n")
        rows = reopening(url, Path(scratch, "faulty"), tasks)
        print(tabulate(rows, ["stored tasks", "seconds to reopen", "ms a task"]))


if __name__ == "__main__":
    main()
