"""From the paper's recipe to `amc_plus`, one change at a time, with a scripted stand-in.

Each rung is also run with a nearly true value. Gains are over `uniform`. It resumes if stopped.
"""

import argparse
import asyncio
import contextlib
import dataclasses
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from tabulate import tabulate

import amc_jax
from amc_jax.commands.run import inputs
from amc_jax.config import loading
from amc_jax.config.variants import Variant
from amc_jax.envs.registry import open_suite
from amc_jax.envs.suite import Suite
from amc_jax.protocols import derive_seed
from amc_jax.search.filter import Filter
from amc_jax.search.weights import constant
from amc_jax.trajectory import Trajectory
from amc_jax.util import files, intervals
from benchmarks.measuring import machine
from benchmarks.quality import true_values
from benchmarks.quality.true_values import STEPS

COLLECTING = {
    "textcraft": {"collect.samples": 13},
    "sciworld": {"collect.samples": 8, "collect.limit": 60},
}
# Each rung adds its keys to those of the rungs before it.
RUNGS: dict[str, dict[str, Any]] = {
    "The paper's recipe": {
        "methods": "amc",
        "value.backbone": "scratch",
        "value.pooling": "mean",
        "train.keep": "best",
        "search.beta": 1,
    },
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


@dataclasses.dataclass
class Ladder:
    options: argparse.Namespace
    suite: Suite

    def __post_init__(self) -> None:
        self.folder = self.options.workdir / self.options.environment
        self.tasks = self.suite.tasks(self.options.split)[: self.options.tasks]
        self.agent = self.suite.stand_in(None)

    def true_value(self, beta: float) -> Callable[[Sequence[Trajectory]], list[float]]:
        value = getattr(true_values, self.options.environment)
        return lambda states: [value(self.suite, self.agent, beta, state) for state in states]

    def scores(self, variant: Variant, value: Any, name: str) -> np.ndarray:
        """For each task, the mean reward over the seeds."""
        setup = inputs.setup(variant.config, self.suite, self.agent)

        def score(task: Any, seed: int) -> float:
            path = (
                self.folder / "scores" / f"{derive_seed(name, variant.settings, task, seed):x}.json"
            )
            if not path.exists():
                search = Filter(
                    setup.on(task), value, variant.settings, derive_seed("evaluate", seed, task)
                )
                files.write_json(path, asyncio.run(search.run()).best.total_reward)
            return json.loads(path.read_text())

        seeds = range(self.options.seeds)
        return np.array([np.mean([score(task, seed) for seed in seeds]) for task in self.tasks])

    def climb(self, config: Any) -> None:
        data = amc_jax.collect(config, self.folder / "data")
        plain = self.scores(Variant("", "best_of_n", config), None, "none")
        uniform = self.scores(Variant("", "uniform", config), constant, "constant")
        print(f"{len(plain)} tasks. Best-of-15: {plain.mean():.3f}. uniform: {uniform.mean():.3f}.")
        config = loading.override(config, {"train.data": data})
        table = []
        for name, changes in RUNGS.items():
            config = loading.override(config, changes)
            variant = Variant(name, config.methods[0], config)
            (folder,) = amc_jax.train(config, self.folder / f"{derive_seed(variant.recipe):x}")
            model = amc_jax.ValueModel.load(folder, cache_mb=256)
            variant = dataclasses.replace(variant, confidence=model.confidence)
            beta, learned = variant.settings.beta, self.scores(variant, model, folder.parent.name)
            true = self.scores(variant, self.true_value(beta), "soft")
            table.append([name, f"{beta:.2g}", gain(learned, uniform), gain(true, uniform)])
            print(*table[-1], flush=True)
        header = "Rung", "β", "The learned value", "A true value"
        print(tabulate(table, header, "github", disable_numparse=True))


def gain(scores: np.ndarray, baseline: np.ndarray) -> str:
    mean, margin = np.mean(scores - baseline), intervals.margin(list(scores - baseline))
    return f"{mean:+.3f} [{mean - margin:+.3f}, {mean + margin:+.3f}]"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--environment", default="textcraft", choices=COLLECTING)
    parser.add_argument("--workdir", type=Path, default=Path("runs/ladder"))
    parser.add_argument("--split", default="test", choices=("validation", "test"))
    parser.add_argument("--tasks", type=int, help="use only the first so many")
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    print(machine(), flush=True)
    config = loading.load(f"{options.environment}_small", COLLECTING[options.environment])
    with contextlib.closing(open_suite(config.env)) as suite:
        Ladder(options, suite).climb(config)
