"""From the paper's recipe to `amc_plus`, one change at a time, on TextCraft with a stand-in.

Each rung is also run with a nearly true value: the share of rollouts from a state that win.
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
from amc_jax.envs.textcraft.env import TextCraft
from amc_jax.envs.textcraft.stand_in import ScriptedCrafter
from amc_jax.plumbing import intervals
from amc_jax.protocols import derive_seed
from amc_jax.runs import inputs
from amc_jax.runs.rows import Row
from amc_jax.search.filter import Filter
from amc_jax.search.weights import constant
from amc_jax.training import calibration, examples
from amc_jax.trajectory import Rollout, Trajectory
from measuring import machine

STEPS, ROLLOUTS = 20, 24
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
def chance(goal: str, inventory: tuple[tuple[str, int], ...], steps: int) -> float:
    crafter, start = ScriptedCrafter(), TextCraft()
    text, rng = start.reset(goal), random.Random(derive_seed(goal, inventory, steps))
    start._inventory = dict(inventory)

    def wins() -> bool:
        env = start.fork()
        return any(env.step(crafter.act(text, lambda: held(env), rng))[2] for _ in range(steps))

    return float(np.mean([wins() for _ in range(ROLLOUTS)]))


def held(env: TextCraft) -> tuple[tuple[str, int], ...]:
    return tuple(sorted(env._inventory.items()))


async def true_value(states: Sequence[Trajectory]) -> list[float]:
    values = []
    for state in states:
        (env := TextCraft()).reset(state.task)
        for action in state.actions:
            env.step(action)
        values.append(chance(state.task, held(env), STEPS - len(state.steps)))
    return values


def true_confidence(data: Path, config: Any) -> float:
    """Fitted as a model's is, on the same held-out tasks."""
    settings = dataclasses.replace(config.train, loss="contrast", samples=0, pairs_per_task=8)
    _, tasks = examples.split_by_task(list(map(Rollout, amc_jax.read_logs(data))), settings)
    pairs = (pair for run in examples.runs_for(tasks, settings, False) for pair in run)
    states = [example for pair in pairs for example in pair if not example.proposing]
    values = asyncio.run(true_value([example.state() for example in states]))
    return calibration.fit_confidence(states, np.array(values))


def solved(row: Row, value: Any, options: argparse.Namespace, name: str) -> np.ndarray:
    """For each goal, the share of seeds that solve it."""
    path = (
        options.workdir / f"{options.split}-{derive_seed(name, row.settings, options.seeds):x}.json"
    )
    if not path.exists():
        suite = open_suite(row.config.env)
        setup = inputs.setup(row.config, suite, suite.stand_in(None))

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
    config, confidence = (
        loading.override(config, {"train.data": data}),
        true_confidence(data, config),
    )
    table = []
    for name, changes in RUNGS.items():
        config = loading.override(config, changes)
        row = Row(name, config.methods[0], config)
        (folder,) = amc_jax.train(config, options.workdir / f"{derive_seed(row.recipe):x}")
        model = amc_jax.ValueModel.load(folder, cache_mb=256)
        learned = dataclasses.replace(row, confidence=model.confidence)
        scores = solved(learned, model, options, folder.parent.name)
        told = dataclasses.replace(row, confidence=confidence)
        true = solved(told, true_value, options, "true")
        betas = [f"{one.settings.beta:.2g}" for one in (learned, told)]
        table.append([name, betas[0], gain(scores, uniform), betas[1], gain(true, uniform)])
        print(*table[-1], flush=True)
    header = "Rung", "β", "The learned value", "β", "A true value"
    print(tabulate(table, header, "github", disable_numparse=True))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workdir", type=Path, default=Path("runs/ladder"))
    parser.add_argument("--split", default="test", choices=("validation", "test"))
    parser.add_argument("--samples", type=int, default=13, help="attempts at each training goal")
    parser.add_argument("--seeds", type=int, default=5)
    print(machine(), flush=True)
    main(parser.parse_args())
