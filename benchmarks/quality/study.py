"""Steering against retrying, with a real language model as the agent. It resumes if stopped.

After `agent`, `retrying` and `collect` may run side by side. So may all others but `table`, once
`collect` has ended.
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
from amc_jax.logs.reading import read_rollouts
from amc_jax.policies.local.chat_format import ChatFormat
from amc_jax.policies.local.source import Source
from amc_jax.report import summary, tables
from amc_jax.store import records
from amc_jax.store.folder import RunFolder
from amc_jax.store.log import read_log
from amc_jax.training import advice, progress
from amc_jax.training.settings import TrainSettings
from amc_jax.value.settings import ValueSettings
from amc_jax.value.text import Template
from benchmarks.environments.short_craft import ShortCraft
from benchmarks.measuring import machine
from benchmarks.quality import remembering
from benchmarks.quality.backbone_alone import BackboneAlone

DEMONSTRATIONS, SAMPLES, SEEDS = 40, 12, 3
IMITATION = {"tune.epochs": 4, "tune.learning_rate": 1e-3, "tune.row_tokens": 256}
RUNS = {  # By folder: what the table calls each of its rows.
    "retrying": {"single": "single", "retry": "retry", "best_of_n": "best_of_n"},
    "solver": {"auto": "auto"},
    "paper": {"amc": "amc"},
    "linear": {"amc_plus": "amc_plus"},
    "alone": {"amc_plus": "amc_plus, frozen backbone alone"},
    "stacked": {"amc_plus": "amc_plus, backbone on the linear model"},
}
ENV = {"env.name": "benchmarks.environments.short_craft:ShortCraft", "search.max_steps": 8}


@dataclasses.dataclass(frozen=True)
class Study:
    """The parts of the study, each with a folder of its own."""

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
            "evaluate.limit": len(ShortCraft(EnvSettings()).tasks("test")),
        }

    def remembering(self) -> dict[str, Any]:
        """The same agent, for the methods that are compared."""
        keys = self.keys()
        own = {name: keys[f"policy.{name}"] for name in ("dtype", "max_tokens", "cache_mb")}
        own["folder"] = str(keys.pop("policy.local"))
        os.environ[remembering.SETTINGS] = json.dumps(own)
        return keys | {"policy.function": "benchmarks.quality.remembering:act"}

    @property
    def data(self) -> Path:
        return RunFolder(self.folder / "collect").trajectories

    def agent(self) -> None:
        folder = self.folder / "agent"
        amc_jax.collect(ENV | {"collect.samples": 1, "collect.limit": DEMONSTRATIONS}, folder)
        amc_jax.tune(self.keys(self.model) | IMITATION, folder)

    def collect(self) -> None:
        amc_jax.collect(self.keys() | {"collect.samples": SAMPLES}, self.folder / "collect")

    def retrying(self) -> None:
        keys = {"methods": "best_of_n,single,retry"}
        amc_jax.evaluate(self.remembering() | keys, self.folder / "retrying")

    def solver(self) -> None:
        keys = {"methods": "auto", "concurrency": 64}
        amc_jax.evaluate(self.remembering() | keys, self.folder / "solver")

    def linear(self) -> None:
        self.train_and_evaluate("linear", {"methods": "amc_plus"})

    def stacked(self) -> None:
        self.train_and_evaluate("stacked", {"methods": "amc_plus", "value.backbone": self.model})

    def paper(self) -> None:
        """The paper's recipe for TextCraft: the best of 8 samples, mean pooling and beta 1."""
        keys = {"methods": "amc", "value.backbone": self.model, "train.samples": 8}
        keys |= {"train.keep": "best", "value.pooling": "mean", "search.beta": 1}
        self.train_and_evaluate("paper", keys)

    def alone(self) -> None:
        model = self.folder / "alone" / "value_plus"
        if not progress.is_finished(model):
            value = ValueSettings(self.model, lora_rank=0, dtype=self.dtype)
            template = Template(layout="append")
            BackboneAlone(read_rollouts(self.data), template, value, TrainSettings(), model).run()
        keys = {"methods": "amc_plus", "evaluate.plus_checkpoint": model}
        amc_jax.evaluate(self.remembering() | keys, model.parent)

    def train_and_evaluate(self, name: str, keys: dict[str, Any]) -> None:
        keys = self.remembering() | keys | {"train.data": self.data}
        amc_jax.train(keys, self.folder / name)
        amc_jax.evaluate(keys, self.folder / name)

    def table(self) -> None:
        rows, about = {}, {}
        for name, labels in RUNS.items():
            run = RunFolder(self.folder / name)
            scores, methods = summary.tables_of(run), summary.summarise(run)["methods"]
            for row, label in labels.items():
                rows[label], about[label] = scores[row], methods[row]
        loop = self.retry_loop()
        cells = [
            [
                label,
                f"{about[label]['score']:.3f}",
                f"{about[label]['tokens']:,.0f}",
                *(
                    tables.gain_text(summary.paired_gain(table, rival))
                    for rival in (
                        rows["best_of_n"],
                        loop.at(about[label]["tokens"]),
                        rows["amc_plus"],
                    )
                ),
                f"{about[label]['training_calls']:,}",
            ]
            for label, table in rows.items()
        ]
        header = "method,solved,tokens,over Best-of-15,over retrying,over amc_plus,training calls"
        print(tabulate(cells, header.split(","), "github", disable_numparse=True))
        for model in sorted(self.folder.glob("*/value*")):
            report = progress.read_history(model)["report"]
            print(model.parent.name, "ranks", advice.in_words(report))
            if "models" in report:
                print(advice.table_of_models(report))

    def retry_loop(self) -> "RetryLoop":
        chat = ChatFormat(Source.find(self.model, config_only=True))
        prompt = ShortCraft(EnvSettings()).system_prompt("")

        def tokens(attempt: amc_jax.Trajectory) -> int:
            """Each call counts its whole prompt and its reply."""
            messages = attempt.messages(prompt)
            ends = (i + 1 for i, message in enumerate(messages) if message["role"] == "assistant")
            return sum(len(chat.turn(messages[:end], {}).tokens) for end in ends)

        episodes = read_log(RunFolder(self.folder / "retrying").episodes, records.EPISODE_VERSION)
        return RetryLoop(
            {
                (e["seed"], str(e["task"])): [
                    (tokens(attempt), attempt.total_reward) for attempt in in_order_played(e)
                ]
                for e in episodes
                if e["row"] == "retry"
            }
        )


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


if __name__ == "__main__":
    parts = ("agent", "collect", *RUNS, "table")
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
