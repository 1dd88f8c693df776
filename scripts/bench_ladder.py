"""From the paper's recipe to `amc_plus`, one change at a time, on TextCraft with a stand-in.

Each rung is also run with a nearly true value, from rollouts. Gains are over `uniform`.
It resumes if stopped.
"""

import argparse
import asyncio
import dataclasses
import functools
import json
import random
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from tabulate import tabulate

import amc_jax
from amc_jax.config import loading
from amc_jax.envs.registry import open_suite
from amc_jax.envs.textcraft.env import TextCraft, _listed_recipes
from amc_jax.envs.textcraft.planner import plan
from amc_jax.envs.textcraft.stand_in import Inventory, ScriptedCrafter
from amc_jax.plumbing import intervals
from amc_jax.protocols import derive_seed
from amc_jax.runs import inputs
from amc_jax.runs.rows import Row
from amc_jax.search.filter import Filter
from amc_jax.search.weights import constant
from amc_jax.trajectory import Trajectory
from measuring import machine

STEPS, ROLLOUTS, SKILL = 20, 24, 0.2
# Each rung adds its keys to those of the rungs before it.
RUNGS: dict[str, dict[str, Any]] = {
    "The paper's recipe": {"methods": "amc", "value.backbone": "scratch"},
    "β chosen on validation": {"search.choose_beta": True},
    "Training on all samples": {"train.keep": "all", "train.samples": 0},
    "The contrasting loss": {"train.loss": "contrast"},
    "Resampling at every step": {
        "search.resample_at": range(1, STEPS),
        "search.scheme": "systematic",
    },
    "The rest of `amc_plus`": {"methods": "amc_plus"},
    "Its linear model": {"value.backbone": "linear"},
}


@functools.cache
def chance(goal: str, inventory: Inventory, steps: int) -> float:
    """That the stand-in wins. Rollouts of a more skilful one are reweighted, as wins are rare."""
    rng, start = random.Random(derive_seed(goal, inventory, steps)), TextCraft()
    text, start._inventory = start.reset(goal), dict(inventory)
    needed = len(plan(_listed_recipes(goal), goal, dict(inventory)))
    skill = np.clip(needed / steps, SKILL, 0.95).item()

    def weighted_win() -> float:
        env, weight = start.fork(), 1.0
        for _ in range(steps):
            is_useful = rng.random() < skill
            weight *= SKILL / skill if is_useful else (1 - SKILL) / (1 - skill)
            if env.step(ScriptedCrafter(is_useful).act(text, lambda: held(env), rng))[2]:
                return weight
        return 0.0

    return min(1.0, float(np.mean([weighted_win() for _ in range(ROLLOUTS)])))


def held(env: TextCraft) -> Inventory:
    return tuple(sorted(env._inventory.items()))


async def true_value(beta: float, states: Sequence[Trajectory]) -> np.ndarray:
    """The soft value, beta * log E[exp(reward / beta)], which is the one that the method wants."""
    chances = []
    for state in states:
        (env := TextCraft()).reset(state.task)
        for action in state.actions:
            env.step(action)
        chances.append(chance(state.task, held(env), STEPS - len(state.steps)))
    wins = np.array(chances)
    with np.errstate(divide="ignore"):
        return beta * np.logaddexp(np.log1p(-wins), np.log(wins) + 1 / beta)


def solved(row: Row, value: Any, options: argparse.Namespace, name: str) -> np.ndarray:
    """For each goal, the share of seeds that solve it."""
    path = (
        options.workdir / f"{options.split}-{derive_seed(name, row.settings, options.seeds):x}.json"
    )
    if not path.exists():
        suite = open_suite(row.config.env)
        setup = inputs.setup(row.config, suite, suite.stand_in(SKILL))

        async def play(goal: str) -> float:
            seeds = (derive_seed("evaluate", seed, goal) for seed in range(options.seeds))
            searches = [Filter(setup.on(goal), value, row.settings, seed) for seed in seeds]
            return float(np.mean([(await one.run()).best.total_reward for one in searches]))

        path.write_text(
            json.dumps([asyncio.run(play(goal)) for goal in suite.tasks(options.split)])
        )
    return np.array(json.loads(path.read_text()))


def gain(scores: np.ndarray, baseline: np.ndarray) -> str:
    mean, margin = np.mean(scores - baseline), intervals.margin(list(scores - baseline))
    return f"{mean:+.3f} [{mean - margin:+.3f}, {mean + margin:+.3f}]"


def main(options: argparse.Namespace) -> None:
    config = loading.load("textcraft_small", {"collect.samples": options.samples})
    data = amc_jax.collect(config, options.workdir / "data")
    plain = solved(Row("", "best_of_n", config), None, options, "none")
    uniform = solved(Row("", "uniform", config), constant, options, "constant")
    print(
        f"{len(plain)} goals. Best-of-15 solves {plain.mean():.3f}; uniform {uniform.mean():.3f}."
    )
    config = loading.override(config, {"train.data": data})
    table = []
    for name, changes in RUNGS.items():
        config = loading.override(config, changes)
        row = Row(name, config.methods[0], config)
        (folder,) = amc_jax.train(config, options.workdir / f"{derive_seed(row.recipe):x}")
        model = amc_jax.ValueModel.load(folder, cache_mb=256)
        row = dataclasses.replace(row, confidence=model.confidence)
        beta, scores = row.settings.beta, solved(row, model, options, folder.parent.name)
        true = solved(row, functools.partial(true_value, beta), options, "soft")
        table.append([name, f"{beta:.2g}", gain(scores, uniform), gain(true, uniform)])
        print(*table[-1], flush=True)
    header = "Rung", "β", "The learned value", "A true value"
    print(tabulate(table, header, "github", disable_numparse=True))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workdir", type=Path, default=Path("runs/ladder"))
    parser.add_argument("--split", default="test", choices=("validation", "test"))
    parser.add_argument("--samples", type=int, default=13, help="attempts at each training goal")
    parser.add_argument("--seeds", type=int, default=5)
    print(machine(), flush=True)
    main(parser.parse_args())
