"""`solve_all` on real attempts, replayed, against two tries at each task."""

import argparse
import random
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from tabulate import tabulate

import amc_jax
from amc_jax.commands.logs import analysis
from amc_jax.commands.logs.savings import Attempt
from amc_jax.logs import reading
from amc_jax.policies.paid import Account, Completion, PaidSampler
from amc_jax.protocols import Request
from benchmarks.measuring import machine

SEEDS, ORDERS = range(3), 60


class Verdict:
    """An attempt is one reply, which says how the logged one ended."""

    max_reward, blocking, replayable = 1.0, False, False

    def reset(self, task: int) -> str:
        return "Try."

    def step(self, action: str) -> tuple[str, float, bool]:
        return "", float(action == "won"), True


class Log(PaidSampler):
    """Hands out each task's attempts in a random order, and bills what they cost."""

    def __init__(self, tasks: Sequence[Sequence[Attempt]], rng: random.Random) -> None:
        super().__init__(max_requests=1)
        self.tasks = [rng.sample(task, len(task)) for task in tasks]
        self.drawn: list[Attempt] = []
        self._left = list(map(iter, self.tasks))

    async def complete(self, request: Request, account: Account) -> Completion:
        self.drawn.append(attempt := next(self._left[request.task]))
        return Completion(["won" if attempt.won else "lost"], {"input_tokens": attempt.cost})


def compare(tasks: Sequence[Sequence[Attempt]], seed: int) -> tuple[float, ...]:
    """A run under a cap is the start of a run under a higher one, so one run gives every budget."""
    rng, curves, rival = random.Random(seed), [], []
    for _ in range(ORDERS):
        log = Log(tasks, rng)
        solver = amc_jax.Solver(Verdict, log, attempts=min(map(len, tasks)))
        solver.solve_all(range(len(tasks)), tokens=float("inf"), concurrency=1)
        curves.append(np.cumsum([(0, 0), *log.drawn], 0))
        tries = [attempt for task in log.tasks for attempt in task[: 2 - task[0].won]]
        rival.append([*np.sum(tries, 0), sum(task[0].cost for task in log.tasks)])
    solved, tokens, first = np.mean(rival, 0)
    budgets = np.linspace(0, 2 * tokens, 2001)
    ours = np.mean([c[np.searchsorted(c[:, 1], budgets, "right") - 1, 0] for c in curves], 0)
    needed = np.interp(solved, ours, budgets)
    return (
        solved / len(tasks),
        (np.interp(tokens, budgets, ours) - solved) / len(tasks),
        needed / tokens,
        (needed - first) / (tokens - first),
    )


def main(paths: list[str]) -> None:
    rows = {}
    for path in paths:
        tasks = [
            [Attempt(t.total_reward >= 1, analysis.tokens_of(t, billing)) for t, billing in task]
            for task in analysis.by_task(reading.read(path))
        ]
        rows[Path(path).name] = np.mean([compare(tasks, seed) for seed in SEEDS], 0)
    rows["mean"] = np.mean(list(rows.values()), 0)
    header = "logs", "two tries solve", "gain at equal tokens", "tokens, as many solved", "retries'"
    print(machine())
    print(tabulate([[name, *row] for name, row in rows.items()], header, floatfmt=".3f"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("logs", nargs="+", help="a file or folder for each model and set of tasks")
    main(parser.parse_args().logs)
