"""Random histories of asking, repeating, overlapping, cancelling, failing, killing and reopening.

Each life is a process, which ends by itself or is killed in the middle of a call.
"""

import asyncio
import json
import os
import random
import signal
import warnings

import pytest

import amc_jax
from tests.support import processes

FAULTS = ("policy", "sandbox", "busy", "hang")
BROKEN = {}  # By task name, its fault for now.


class Job:
    """Every text names the task, down to a part that its `str` leaves out."""

    def __init__(self, name):
        self.name = name

    def __str__(self):
        return self.name[0]


class Tally:
    max_reward = 1.0

    def reset(self, task):
        self.name, self.heads, self.tosses = task.name, 0, 0
        return self.name

    def step(self, action):
        if action == "busy" or (BROKEN.get(self.name) == "sandbox" and self.tosses == 1):
            raise OSError(action)
        self.heads, self.tosses = self.heads + action.startswith("heads"), self.tosses + 1
        return f"{self.name} {self.heads}", float(self.heads == 3), self.tosses == 3


async def live(folder, seed, is_last):
    rng = random.Random(seed)
    fuse = rng.randrange(10, 150) if seed % 2 else None
    calls = 0

    async def policy(messages, *, seed):
        nonlocal calls
        name, calls = messages[0]["content"], calls + 1
        if calls == fuse and not is_last:
            os.kill(os.getpid(), signal.SIGKILL)
        fault = BROKEN.get(name)
        await asyncio.sleep(0.3 if fault == "hang" else 0.001 * (seed % 3))
        if fault == "policy" and len(messages) > 1:
            raise ConnectionError
        toss = (
            "busy"
            if fault == "busy"
            else f"{random.Random(seed).choice(['heads', 'tails'])} {name}"
        )
        return toss

    policy.version = 1  # It is the same policy whenever it dies.

    def reopened():
        return amc_jax.Solver(Tally, policy, folder / "run", attempts=4, max_steps=3)

    async def ask(name, fault=None, **options):
        """A fault lasts while its task is asked for. Other tasks must not notice."""
        BROKEN[name] = fault
        try:
            result = await asyncio.wait_for(
                solver.solve_async(Job(name), **options), 0.05 if fault == "hang" else 100
            )
        except (ConnectionError, OSError, TimeoutError):
            assert fault, "a healthy task failed"
            return
        finally:
            del BROKEN[name]
        for trajectory in result.trajectories:
            words = [text.split() for text in (*trajectory.observations, *trajectory.actions)]
            assert all(name in text for text in words), "a task got another's answer"
        assert fault or result.best.total_reward or not result.failures
        assert not (result.stored and options.get("fresh"))

    async def ask_all(names, cap):
        """Asking again costs nothing and loses nothing, of the same solver or of a new one."""
        tasks = list(map(Job, names))
        first = await solver.solve_all_async(tasks, cap, concurrency=rng.choice([1, 8]))
        before = calls
        for again in (solver, reopened()):
            results = await again.solve_all_async(tasks, cap)
            assert [r.best.steps for r in results] == [r.best.steps for r in first]
        assert calls == before and not any(result.error for result in first)

    solver, names = reopened(), [f"{letter}{digit}" for letter in "abcdefgh" for digit in "12"]
    for _ in range(0 if is_last else 12):
        if rng.random() < 0.25:
            solver = reopened()
        asks = []
        for name in rng.sample(names, rng.choice([1, 1, 3, 8])):
            options = rng.choice([{}, {}, {}, {"fresh": True}, {"key": name}])
            asks.append(ask(name, rng.choice([*FAULTS, *[None] * 6]), **options))
        await asyncio.gather(*asks)
        if rng.random() < 0.4:
            await ask_all(
                rng.choices([*names, *(f"z{seed}{n}" for n in range(16))], k=8),
                rng.choice([300, 1500, None]),
            )
    if is_last:
        await asyncio.gather(*map(ask, names))
        calls, solver = 0, reopened()
        await asyncio.gather(*map(ask, names))
        assert not calls


def life(folder, seed, is_last=False):
    warnings.simplefilter("ignore")
    asyncio.run(live(folder, seed, is_last))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_any_history_gives_right_answers_and_buys_nothing_twice(tmp_path, seed):
    endings = [processes.run(life, tmp_path, 10 * seed + number) for number in range(6)]
    assert set(endings) == {0, -signal.SIGKILL}
    assert processes.run(life, tmp_path, seed, True) == 0
    stored = [
        json.loads(line) for line in (tmp_path / "run/replies.jsonl").read_text().splitlines()
    ]
    # A reply's key is its seed and its prompt, so one that was bought again is there twice.
    keys = [key for record in stored if record["usage"].get("calls") for key in record["results"]]
    assert len(keys) == len(set(keys)) > 200
