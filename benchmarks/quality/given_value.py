"""`Solver(value=...)` where the text shows nothing: a true value, the same reversed, and none."""

import argparse
import functools
import random
from collections.abc import Sequence

import numpy as np
from scipy import stats
from tabulate import tabulate

import amc_jax
from amc_jax.envs.suite import EnvSettings
from benchmarks.environments.synthetic import Silent
from benchmarks.measuring import machine

SEEDS, TASKS, ATTEMPTS, STEPS = range(3), 120, 15, 20
GAME = Silent(EnvSettings())
RIGHT = GAME.skill + (1 - GAME.skill) / 4  # The stand-in's chance of pulling the right lever.


@functools.cache
def chance(needed: int, steps_left: int) -> float:
    return float(stats.binom.sf(needed - 1, steps_left, RIGHT))


async def true_value(states: Sequence[amc_jax.Trajectory]) -> list[float]:
    def of(state: amc_jax.Trajectory) -> float:
        right = sum(a == GAME.useful(state.task, (i, 0)) for i, a in enumerate(state.actions))
        return chance(GAME.needed + state.task % 2 - right, STEPS - len(state.steps))

    return list(map(of, states))


async def reversed_value(states: Sequence[amc_jax.Trajectory]) -> list[float]:
    return [1 - value for value in await true_value(states)]


def main(split: str) -> None:
    rows = []
    for name, value in {"none": None, "true": true_value, "reversed": reversed_value}.items():
        solved, tokens = [], []
        for seed in SEEDS:
            policy = GAME.stand_in(GAME.skill)
            solver = amc_jax.Solver(GAME.make, policy, value=value, attempts=ATTEMPTS, seed=seed)
            tasks = random.Random(seed).sample(GAME.tasks(split)[:TASKS], TASKS)
            results = list(map(solver.solve, tasks))
            solved.append(np.mean([result.best.total_reward for result in results]))
            tokens += [result.tokens for result in results]
        by_seed = " ".join(f"{share:.2f}" for share in solved)
        rows.append([name, f"{np.mean(solved):.3f}", by_seed, f"{np.mean(tokens):,.0f}"])
    print(f"{machine()}. The agent is a stand-in.")
    print(tabulate(rows, ["value", "solved", "by seed", "tokens"], disable_numparse=True))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--split", default="test", help="choose settings on validation")
    main(parser.parse_args().split)
