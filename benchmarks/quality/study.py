"""Steering against retrying, with a real language model as the agent. It resumes if stopped.

After `agent`, the other parts may run side by side, but `paper` needs what `steering` collects.
`grpo` runs only if it is named.
"""

import argparse
import dataclasses
import json
import logging
import os
from pathlib import Path
from typing import Any

import numpy as np
from tabulate import tabulate

import amc_jax
from amc_jax.envs.suite import EnvSettings
from amc_jax.policies.local.chat_format import ChatFormat
from amc_jax.policies.local.source import Source
from amc_jax.report import summary, tables
from amc_jax.search.settings import beta_for
from amc_jax.store import records
from amc_jax.store.folder import RunFolder
from amc_jax.store.log import read_log
from amc_jax.training import progress
from benchmarks.environments.short_craft import ShortCraft
from benchmarks.measuring import machine
from benchmarks.quality import remembering

DEMONSTRATIONS, TRAINING_GOALS, TEST_GOALS, SEEDS = 40, 48, 24, 2
IMITATION = {"tune.epochs": 4, "tune.learning_rate": 1e-3, "tune.row_tokens": 256}
RATES, TRIAL_ROUNDS, ROUNDS = (1e-4, 3e-4, 1e-3), 3, 12
# The paper's rate of 1e-5 is for thousands of updates, and this study has about a hundred.
LORA_RATE = 3e-4
ENV = {"env.name": "benchmarks.environments.short_craft:ShortCraft", "search.max_steps": 8}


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
        return keys | {"policy.function": "benchmarks.quality.remembering:act"}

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

    def paper(self) -> None:
        """The paper's recipe for TextCraft: the best of 8 samples, and the defaults of `train`."""
        folder, paper = self.folder / "paper", self.remembering()
        paper |= {"methods": "amc", "value.backbone": self.model, "train.samples": 8}
        paper |= {"train.data": RunFolder(self.folder / "steering").trajectories}
        (model,) = amc_jax.train(paper, folder)
        chosen = beta_for(amc_jax.ValueModel.load(model).confidence or 0)
        amc_jax.sweep(paper | {"sweep.beta": [chosen]}, folder)

    def solver(self) -> None:
        keys = {"methods": "auto", "concurrency": 64}
        amc_jax.evaluate(self.remembering() | keys, self.folder / "solver")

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
        runs = [RunFolder(self.folder / name) for name in ("steering", "paper", "solver")]
        if (self.folder / "rates.json").exists():
            runs.append(RunFolder(self.folder / f"grpo-{self.best_rate():g}"))
        rows = {label: t for run in runs for label, t in summary.tables_of(run).items()}
        about = {k: v for run in runs for k, v in summary.summarise(run)["methods"].items()}
        loops = self.retry_loops()
        cells = []
        for label, table in rows.items():
            tokens = about[label]["tokens"]
            rivals = {limit: loop.at(tokens) for limit, loop in loops.items()}
            limit = max(rivals, key=lambda limit: mean_score(rivals[limit]))
            cells.append(
                [
                    label,
                    f"{about[label]['score']:.3f}",
                    f"{tokens:,.0f}",
                    tables.gain_text(summary.paired_gain(table, rows["best_of_n"])),
                    tables.gain_text(summary.paired_gain(table, rivals[limit])),
                    limit,
                    f"{about[label]['training_calls']:,}",
                ]
            )
        header = "method,solved,tokens,over Best-of-15,over retrying,its limit,training calls"
        print(tabulate(cells, header.split(","), "github", disable_numparse=True))
        for limit, loop in loops.items():
            solved = mean_score(loop.at(about["best_of_n"]["tokens"]))
            print(f"At Best-of-15's tokens, retrying with {limit} steps solves {solved:.3f}.")
        (lora,) = (label for label in rows if label.startswith("amc_plus["))
        gain = summary.paired_gain(rows[lora], rows["amc_plus"])
        print("LoRA over the linear model:", tables.gain_text(gain))
        for model in sorted(self.folder.glob("*/value*")):
            print(model.name, "ranks", progress.read_history(model)["report"]["ranking_interval"])

    def retry_loops(self) -> dict[int, "RetryLoop"]:
        """By step limit. Attempts of 16 steps are those of 24, cut short."""
        chat = ChatFormat(Source.find(self.model, config_only=True))
        prompt = ShortCraft(EnvSettings()).system_prompt("")

        def tokens(attempt: amc_jax.Trajectory) -> int:
            """Each call counts its whole prompt and its reply."""
            messages = attempt.messages(prompt)
            ends = (i + 1 for i, message in enumerate(messages) if message["role"] == "assistant")
            return sum(len(chat.turn(messages[:end], {}).tokens) for end in ends)

        episodes = list(
            read_log(RunFolder(self.folder / "rivals").episodes, records.EPISODE_VERSION)
        )
        loops = {}
        for row, limit in (("retry", 8), ("retry_longer", 16), ("retry_longer", 24)):
            attempts = {
                (e["seed"], str(e["task"])): [
                    (tokens(cut := attempt.until(limit)), cut.total_reward)
                    for attempt in in_order_played(e)
                ]
                for e in episodes
                if e["row"] == row
            }
            loops[limit] = RetryLoop(attempts)
        return loops


@dataclasses.dataclass(frozen=True)
class RetryLoop:
    """For each seed and task, the tokens and the reward of each attempt."""

    attempts: dict[tuple[int, str], list[tuple[int, float]]]

    def at(self, tokens: float) -> summary.Table:
        """Its scores for so many tokens a task. Between two counts of attempts, it mixes them."""
        counts = range(max(map(len, self.attempts.values())) + 1)
        curves = {
            key: [self._after(tried[:n]) for n in counts] for key, tried in self.attempts.items()
        }
        costs = np.mean(list(curves.values()), 0)[:, 0]
        if tokens > costs[-1]:
            print(f"A retry loop runs out of attempts at {costs[-1]:,.0f} of {tokens:,.0f} tokens.")
        return {
            key: {"score": float(np.interp(tokens, costs, np.array(curve)[:, 1]))}
            for key, curve in curves.items()
        }

    @staticmethod
    def _after(tried: list[tuple[int, float]]) -> tuple[int, float]:
        spent = 0
        for tokens, reward in tried:
            spent += tokens
            if reward:
                return spent, reward
        return spent, 0.0


def in_order_played(episode: dict[str, Any]) -> list[amc_jax.Trajectory]:
    """A result lists the best attempt first. A retry loop ends on its win."""
    attempts = records.result_from(episode, episode["task"]).trajectories
    return sorted(attempts, key=lambda attempt: attempt.total_reward)


def mean_score(table: summary.Table) -> float:
    return float(np.mean([figures["score"] for figures in table.values()]))


if __name__ == "__main__":
    parts = ("agent", "steering", "paper", "solver", "rivals", "table")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help="the folder or hub id of SmolLM2-135M-Instruct")
    parser.add_argument("--parts", nargs="+", default=parts, choices=(*parts, "grpo"))
    parser.add_argument("--dtype", default="float32", choices=("float32", "bfloat16"))
    parser.add_argument("--workdir", type=Path, default=Path("runs/study"))
    options = parser.parse_args()
    logging.basicConfig(format="%(asctime)s %(message)s", force=True)
    logging.getLogger("amc_jax").setLevel(logging.INFO)
    print(machine(), flush=True)
    for part in options.parts:
        getattr(Study(options.model, options.workdir, options.dtype), part)()
