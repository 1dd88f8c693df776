"""Steering against retrying, with a real language model as the agent. It resumes if stopped.

Every row is made by the public commands, from config keys alone. Once `agent` and `collect` have
ended, the rows may run side by side.
"""

import argparse
import dataclasses
import json
import logging
import os
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats
from tabulate import tabulate

import amc_jax
from amc_jax.envs.suite import EnvSettings
from amc_jax.report import summary, tables
from amc_jax.store.folder import RunFolder
from amc_jax.training import advice, progress
from benchmarks.environments.short_craft import ShortCraft
from benchmarks.measuring import machine
from benchmarks.quality import remembering

PARTICLES = 15
BACKBONE = object()  # Stands for the model that the command names.
ENV = {"env.name": "benchmarks.environments.short_craft:ShortCraft", "search.max_steps": 8}
IMITATION = {"tune.epochs": 4, "tune.learning_rate": 1e-3, "tune.row_tokens": 256}
# The keys in which the preset `textcraft` differs from our defaults.
AS_IN_THE_PAPER = {"train.samples": 8, "train.keep": "best", "value.pooling": "mean"}
AS_IN_THE_PAPER |= {"search.beta": 1, "search.stop_early": False}
ROWS: dict[str, dict[str, Any]] = {
    # No attempt is cut short by another's win, so the seeds pool into one Best-of-N curve.
    "best_of_n": {"methods": "best_of_n", "search.stop_early": False},
    "linear": {"methods": "amc_plus"},
    "lora": {"methods": "amc_plus", "value.backbone": BACKBONE, "plus.pooling": "sum"},
    "solver": {"methods": "auto", "concurrency": 64},
    "amc": {"methods": "amc", "value.backbone": BACKBONE},
    "paper": {"methods": "amc", "value.backbone": BACKBONE, **AS_IN_THE_PAPER},
}


@dataclasses.dataclass(frozen=True)
class Study:
    """The parts of the study, each with a folder of its own.

    Attributes:
      demonstrations: The training goals on which the agent imitates a planner.
      goals, samples: The values learn from so many attempts at so many training goals. 0 is all.
      test_goals: 0 is all.
    """

    model: str
    folder: Path
    dtype: str = "auto"
    demonstrations: int = 40
    goals: int = 0
    samples: int = 12
    test_goals: int = 0
    seeds: int = 3

    def keys(self, policy: Any = None) -> dict[str, Any]:
        return ENV | {
            "policy.local": policy or self.folder / "agent" / "imitation",
            "policy.dtype": self.dtype,
            "policy.max_tokens": 32,
            "value.dtype": self.dtype,
            "search.particles": PARTICLES,
            "concurrency": 16,
            "seeds": self.seeds,
            "evaluate.limit": self.test_goals or len(ShortCraft(EnvSettings()).tasks("test")),
        }

    def remembering(self) -> dict[str, Any]:
        """Returns the keys of the same agent, which then writes no reply twice."""
        keys = self.keys()
        own = {name: keys[f"policy.{name}"] for name in ("dtype", "max_tokens")}
        own["folder"] = str(keys.pop("policy.local"))
        os.environ[remembering.SETTINGS] = json.dumps(own)
        return keys | {"policy.function": "benchmarks.quality.remembering:act"}

    def run(self, part: str) -> None:
        folder = self.folder / part
        if part == "agent":
            plans = {"collect.samples": 1, "collect.limit": self.demonstrations}
            amc_jax.collect(ENV | plans, folder)
            amc_jax.tune(self.keys(self.model) | IMITATION, folder)
        elif part == "collect":
            attempts = {"collect.samples": self.samples, "collect.limit": self.goals}
            amc_jax.collect(self.keys() | attempts, folder)
        elif part == "table":
            print(self.table())
        else:
            keys = {key: self.model if v is BACKBONE else v for key, v in ROWS[part].items()}
            keys = self.remembering() | keys
            if keys["methods"].startswith("amc"):
                keys["train.data"] = RunFolder(self.folder / "collect").trajectories
                amc_jax.train(keys, folder)
            amc_jax.evaluate(keys, folder)

    def table(self) -> str:
        runs = {name: RunFolder(self.folder / name) for name in ROWS}
        scores = {name: summary.tables_of(runs[name])[ROWS[name]["methods"]] for name in ROWS}
        pool, cells = Pool.of(runs["best_of_n"]), []
        for name, run in runs.items():
            about = summary.summarise(run)["methods"][ROWS[name]["methods"]]
            rivals = pool.table(PARTICLES, self.seeds), scores["linear"]
            gains = (tables.gain_text(summary.paired_gain(scores[name], one)) for one in rivals)
            costs = f"{about['tokens']:,.0f}", f"{about['training_calls']:,}"
            cells.append(
                [name, f"{about['score']:.3f}", *gains, pool.worth(about["score"]), *costs]
            )
        header = "row,solved,over Best-of-15,over linear,plain attempts,tokens,training calls"
        curve = pool.curve().mean(0)
        lines = [
            tabulate(cells, header.split(","), "github", disable_numparse=True),
            "Best-of-N: " + ", ".join(f"{n}: {s:.3f}" for n, s in enumerate(curve, 1)),
        ]
        for model in sorted(self.folder.glob("*/value*")):
            history = progress.read_history(model)
            kept = history["validations"][history["best"]]["update"]
            ranks = advice.in_words(history["report"])
            lines.append(f"{model.parent.name} is the model of update {kept}, and ranks {ranks}")
        return "\n".join(lines)


@dataclasses.dataclass(frozen=True)
class Pool:
    """The plain attempts of all seeds: for each goal, whether each of them won."""

    wins: dict[str, list[bool]]

    @classmethod
    def of(cls, run: RunFolder) -> "Pool":
        wins: dict[str, list[bool]] = {}
        for (_, _, goal), episode in summary.read_episodes(run).items():
            wins.setdefault(goal, []).extend(reward > 0 for reward in episode["rewards"])
        return cls(wins)

    def curve(self) -> np.ndarray:
        """[goals, attempts] The chance that the best of the first 1, 2, ... wins, in any order."""
        wins = np.array(list(self.wins.values()))
        count = wins.shape[1]
        return 1 - stats.hypergeom.pmf(0, count, wins.sum(1)[:, None], np.arange(1, count + 1))

    def table(self, attempts: int, seeds: int) -> summary.Table:
        chances = zip(self.wins, self.curve()[:, attempts - 1], strict=True)
        return {(seed, goal): {"score": p} for goal, p in chances for seed in range(seeds)}

    def worth(self, score: float) -> str:
        """Returns the fewest plain attempts that score as much."""
        curve = self.curve().mean(0)
        enough = np.flatnonzero(curve >= score - 1e-9)
        return str(enough[0] + 1) if len(enough) else f"over {len(curve)}"


if __name__ == "__main__":
    parts = ("agent", "collect", *ROWS, "table")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help="the folder or hub id of SmolLM2-135M-Instruct")
    parser.add_argument("--parts", nargs="+", default=parts, choices=parts)
    parser.add_argument("--dtype", default="auto", choices=("auto", "float32", "bfloat16"))
    parser.add_argument("--workdir", type=Path, default=Path("runs/study"))
    options = parser.parse_args()
    logging.basicConfig(format="%(asctime)s %(message)s", force=True)
    logging.getLogger("amc_jax").setLevel(logging.INFO)
    print(machine(), flush=True)
    for part in options.parts:
        Study(options.model, options.workdir, options.dtype).run(part)
