"""`Solver` on real attempts, replayed as `amc-jax logs` does, but in many more orders."""

import argparse
from pathlib import Path

from tabulate import tabulate

from amc_jax.commands.logs import analysis, replay
from amc_jax.logs import reading


def row_for(path: str, orders: int) -> list[object]:
    billed = analysis.by_task(reading.read(path))
    top = analysis.full_score([[trajectory for trajectory, _ in task] for task in billed])
    tasks = [[analysis.billed_attempt(*attempt) for attempt in task] for task in billed]
    if not (found := replay.replay(tasks, top, runs=orders * len(tasks))):
        return [Path(path).name, "too few at a task"]
    gains = (
        "{:+.3f} [{:+.3f}, {:+.3f}]".format(*g) for g in (found.over_retrying, found.over_limit)
    )
    return [Path(path).name, found.attempts, f"{found.reward:.3f}", *gains, found.best_limit]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("logs", nargs="+", help="a file or folder for each model and set of tasks")
    parser.add_argument("--orders", type=int, default=48)
    header = "log", "attempts", "reward", "over retrying", "over the best limit", "that limit"
    options = parser.parse_args()
    print(tabulate([row_for(path, options.orders) for path in options.logs], header))
