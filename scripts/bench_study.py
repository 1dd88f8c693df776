"""Steering against GRPO, with a real language model as the agent. It resumes if stopped.

After `agent`, the parts `steering` and `grpo` may run side by side.
"""

import argparse
import collections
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
import remembering
from amc_jax.envs.suite import EnvSettings
from amc_jax.policies.local.source import Source
from amc_jax.report import summary, tables
from amc_jax.search.settings import beta_for
from amc_jax.store import records
from amc_jax.store.folder import RunFolder
from amc_jax.store.log import read_log
from amc_jax.training import progress
from environments.short_craft import ShortCraft
from measuring import machine

DEMONSTRATIONS, TRAINING_GOALS, TEST_GOALS, SEEDS = 40, 48, 24, 2
IMITATION = {"tune.epochs": 4, "tune.learning_rate": 1e-3, "tune.row_tokens": 256}
RATES, TRIAL_ROUNDS, ROUNDS = (1e-4, 3e-4, 1e-3), 3, 12
# The paper's rate of 1e-5 is for thousands of updates, and this study has about a hundred.
LORA_RATE = 3e-4
ENV = {"env.name": "environments.short_craft:ShortCraft", "search.max_steps": 8}


@dataclasses.dataclass(frozen=True)
class Study:
    model: str
    folder: Path
    dtype: str

    def keys(self, policy: Any = None) -> dict[str, Any]:
        return ENV | {
            "policy.local": policy or self.folder / "agent" / "imitation",
            "policy.dtype": self.dtype,
            "policy.max_tokens": 32,
            "value.dtype": self.dtype,
            "policy.cache_mb": 3072,
            "value.cache_mb": 3072,
            "concurrency": 16,
            "seeds": SEEDS,
            "evaluate.limit": TEST_GOALS,
        }

    def remembering(self) -> dict[str, Any]:
        """The same agent, for the methods that are compared."""
        keys = self.keys()
        own = {name: keys[f"policy.{name}"] for name in ("dtype", "max_tokens", "cache_mb")}
        own["folder"] = str(keys.pop("policy.local"))
        os.environ[remembering.SETTINGS] = json.dumps(own)
        return keys | {"policy.function": "remembering:act"}

    @property
    def training_goals(self) -> dict[str, Any]:
        """None of them was demonstrated."""
        goals = ShortCraft(EnvSettings()).tasks("train")[DEMONSTRATIONS:]
        return {"tasks": goals[:TRAINING_GOALS]}

    def agent(self) -> None:
        folder = self.folder / "agent"
        amc_jax.collect(ENV | {"collect.samples": 1, "collect.limit": DEMONSTRATIONS}, folder)
        adapter = amc_jax.tune(self.keys(self.model) | IMITATION, folder)
        print(f"Single attempts solve {self.validated(adapter):.3f} of the validation goals.")

    def validated(self, adapter: Path) -> float:
        """The share of two attempts at each validation goal that succeed."""
        folder = RunFolder(adapter.parent / "validation")
        keys = {"methods": "best_of_n", "search.particles": 2, "search.stop_early": False}
        keys |= {"evaluate.split": "validation"}
        amc_jax.evaluate(self.keys(adapter) | keys, folder.path)
        return float(np.mean([e["rewards"] for e in summary.read_episodes(folder).values()]))

    def steering(self) -> None:
        folder, keys = self.folder / "steering", self.keys()
        amc_jax.collect(keys | self.training_goals | {"collect.samples": 12}, folder)
        keys = self.remembering()
        amc_jax.train(keys | {"methods": "amc_plus"}, folder)
        amc_jax.evaluate(keys | {"methods": "best_of_n,single,retry,amc_plus"}, folder)
        lora = {"sweep.backbone": self.model, "train.learning_rate": LORA_RATE, "train.epochs": 2}
        amc_jax.sweep(keys | lora | {"methods": "amc_plus"}, folder)
        # The paper's recipe for TextCraft: the best of 8 samples, and the defaults of `train`.
        paper = keys | {"methods": "amc", "value.backbone": self.model, "train.samples": 8}
        (model,) = amc_jax.train(paper, folder)
        chosen = beta_for(amc_jax.ValueModel.load(model).confidence or 0)
        amc_jax.sweep(paper | {"sweep.beta": [chosen]}, folder)
        amc_jax.evaluate(keys | {"methods": "auto", "concurrency": 64}, folder)

    def rivals(self) -> None:
        """Retry loops with more attempts than any method's tokens buy."""
        keys = {"methods": "retry,retry_longer", "search.particles": 18, "concurrency": 64}
        amc_jax.evaluate(self.remembering() | keys, self.folder / "rivals")

    def grpo(self) -> None:
        """Each rate gets a short trial, and the best on validation goals goes on."""
        folder = self.reinforce(self.best_rate(), ROUNDS).parent
        amc_jax.evaluate(self.keys() | {"methods": "grpo,grpo_best_of_n"}, folder)

    def best_rate(self) -> float:
        note = self.folder / "rates.json"
        if not note.exists():
            scores = [self.validated(self.reinforce(rate, TRIAL_ROUNDS)) for rate in RATES]
            note.write_text(json.dumps(scores))
        return RATES[int(np.argmax(json.loads(note.read_text())))]

    def reinforce(self, rate: float, rounds: int) -> Path:
        keys = {"tune.objective": "grpo", "tune.learning_rate": rate, "tune.rounds": rounds}
        keys |= self.training_goals | {"tune.row_tokens": 512}
        return amc_jax.tune(self.keys() | keys, self.folder / f"grpo-{rate:g}")

    def table(self) -> None:
        steering, grpo = self.folder / "steering", self.folder / f"grpo-{self.best_rate():g}"
        runs = RunFolder(steering), RunFolder(grpo)
        rows = {label: t for run in runs for label, t in summary.tables_of(run).items()}
        about = {k: v for run in runs for k, v in summary.summarise(run)["methods"].items()}
        seconds = {
            m: json.loads((steering / f"{m}_seconds.json").read_text()) for m in ("amc", "amc_plus")
        }
        seconds |= dict.fromkeys(
            ("grpo", "grpo_best_of_n"), Source.find(str(grpo / "grpo")).card.seconds
        )
        cells = [
            [
                label,
                solved_text([figures["score"] for figures in table.values()]),
                tables.gain_text(summary.paired_gain(table, rows["best_of_n"]))
                * (label != "best_of_n"),
                f"{about[label]['policy_calls']:.0f}",
                f"{about[label]['training_calls']:,}",
                f"{seconds.get(label, 0):,.1f} s",
            ]
            for label, table in rows.items()
        ]
        header = "method", "solved", "over Best-of-15", "calls", "training calls", "training"
        print(tabulate(cells, header, "github", disable_numparse=True))
        for label, other in (("grpo", "single"), ("amc_plus", "grpo_best_of_n")):
            print(
                f"{label} over {other}:",
                tables.gain_text(summary.paired_gain(rows[label], rows[other])),
            )
        print(
            "GRPO's trials:",
            dict(zip(RATES, json.loads((self.folder / "rates.json").read_text()), strict=True)),
        )
        passes = collections.defaultdict(list)
        for number, played in enumerate(progress.read_history(grpo / "grpo")["rounds"]):
            passes[number * len(played["tasks"]) // TRAINING_GOALS].append(played["reward"])
        print(
            "Its reward in each pass over the training goals:",
            *(f"{np.mean(r):.3f}" for r in passes.values()),
        )
        for names in (["steering", "repeat"], ["repeat"]):
            self.compare([RunFolder(self.folder / name) for name in names])

    def compare(self, runs: list[RunFolder]) -> None:
        print(*(run.path.name for run in runs), end=":\n")
        rows: dict[str, summary.Table] = {}
        for label in ("best_of_n", "amc_plus"):
            rows[label] = {
                (seed, task): figures
                for seed, run in enumerate(runs)
                for (_, task), figures in summary.tables_of(run)[label].items()
            }
            episodes = [
                e
                for run in runs
                for e in read_log(run.episodes, records.EPISODE_VERSION)
                if e["row"] == label
            ]
            calls = sum(e["policy_calls"] for e in episodes)
            score = np.mean([figures["score"] for figures in rows[label].values()])
            repeats = 1 - sum(len(e["tree"]["nodes"]) - 1 for e in episodes) / calls
            print(f"  {label}: {score:.3f} in {calls / len(episodes):.0f} calls,", end=" ")
            print(f"of which {repeats:.0%} repeat another particle's whole history")
        print("  gain:", tables.gain_text(summary.paired_gain(rows["amc_plus"], rows["best_of_n"])))


def solved_text(scores: list[float]) -> str:
    low, high = stats.binomtest(round(sum(scores)), len(scores)).proportion_ci(method="wilson")
    return f"{np.mean(scores):.3f} [{low:.2f}, {high:.2f}]"


if __name__ == "__main__":
    parts = ("agent", "steering", "rivals", "grpo", "table")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help="the folder or hub id of SmolLM2-135M-Instruct")
    parser.add_argument("--parts", nargs="+", default=parts, choices=parts)
    parser.add_argument("--dtype", default="float32", choices=("float32", "bfloat16"))
    parser.add_argument("--workdir", type=Path, default=Path("runs/study"))
    options = parser.parse_args()
    logging.basicConfig(format="%(asctime)s %(message)s", force=True)
    logging.getLogger("amc_jax").setLevel(logging.INFO)
    print(machine(), flush=True)
    for part in options.parts:
        getattr(Study(options.model, options.workdir, options.dtype), part)()
