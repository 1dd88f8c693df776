"""Score against cost, with stand-ins that err afresh at each step. It resumes if stopped."""

import argparse
import contextlib
import dataclasses
import functools
import logging
import random
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tabulate import tabulate

import amc_jax
from amc_jax.commands.demo import demo
from amc_jax.config import loading
from amc_jax.envs.registry import open_suite
from amc_jax.report import summary, tables
from amc_jax.store.folder import RunFolder
from benchmarks.measuring import machine, seconds

SEEDS = range(3)
FIRST_TASKS = 120


@dataclasses.dataclass(frozen=True)
class Study:
    """Only the environment, and how much of it is run, differ. No method's setting does.

    Attributes:
      collected: Tasks and samples. At 20 steps each, they take at most 15,000 calls.
      parts: Which of the functions below to run.
    """

    keys: dict[str, Any]
    collected: tuple[int, int] = (62, 12)
    test_tasks: int = 60
    parts: tuple[str, ...] = ("trained", "online")
    in_order: bool = False


def game(path: str, **options: Any) -> Study:
    return Study({"env.name": f"benchmarks.environments.{path}"}, **options)


STUDIES = {
    "textcraft": Study({"env.name": "textcraft"}, (57, 13), parts=("trained", "online", "others")),
    "cooking": game("cooking:Cooking"),
    "babyai": game("babyai:BabyAI"),
    "lake": game("lake:Lake"),
    "commonsense": game("commonsense:Commonsense"),
    "strong_prior": Study({"env.name": "textcraft", "policy.skill": 0.7}, (57, 13)),
    "silent": game("synthetic:Silent", parts=("online",)),
    "silent_early": game("synthetic:SilentAndEarly", parts=("online",)),
    "reversing": game("synthetic:Reversing", parts=("online",), in_order=True),
    "sciworld": Study({"env.name": "sciworld", "concurrency": 2}, (60, 8), 40, ("slow",)),
}


class Bench:
    def __init__(self, study: Study, folder: Path, split: str) -> None:
        self.study, self.folder = study, folder
        with contextlib.closing(open_suite(loading.load(study.keys).env)) as suite:
            self.unseen = suite.tasks(split)
            self.seen = suite.tasks("train") + suite.tasks("validation") * (split == "test")
        self.test = self.unseen[: study.test_tasks]

    def trained(self, methods: str = "retry,best_of_n,amc_plus") -> None:
        """Each seed has its own collection and model."""
        limit, samples = self.study.collected
        keys = {"collect.limit": limit, "collect.samples": samples, "train.samples": 8}
        rows = self.run("trained", methods, self.test, keys)
        show(rows, "best_of_n")
        folders = [RunFolder(self.folder / f"trained-{seed}") for seed in SEEDS]
        plus = [summary.summarise(folder)["methods"]["amc_plus"] for folder in folders]
        for name in ("training_calls", "payback_tasks"):
            print(f"amc_plus, {name} by seed:", *(row[name] for row in plus))

    def others(self) -> None:
        self.trained("single,uniform,amc,uniform_plus,no_fork")

    def slow(self) -> None:
        """`auto` starts on the test tasks, where Best-of-N has paid for most of `retry`."""
        self.trained("retry,best_of_n,amc_plus,auto")

    def online(self) -> None:
        """From the first task, with no collection. TextCraft needs all its goals for this."""
        tasks = (self.unseen + self.seen)[:FIRST_TASKS]
        show(self.run("online", "retry,retry_longer,auto", tasks), "retry")

    def run(
        self, name: str, methods: str, tasks: list[Any], keys: Any = None
    ) -> dict[str, summary.Table]:
        rows: dict[str, summary.Table] = {}
        for seed in SEEDS:
            rng, folder = random.Random(seed), self.folder / f"{name}-{seed}"
            order = rng.sample(tasks, len(tasks))
            config = {
                "methods": methods,
                "seed": seed,
                "seeds": 1,
                **self.study.keys,
                **(keys or {}),
            }
            demo(config | {"tasks": tasks if self.study.in_order else order}, folder)
            for label, table in summary.tables_of(RunFolder(folder)).items():
                kept = {(seed, str(task)): table[0, str(task)] for task in tasks}
                rows[label] = rows.get(label, {}) | kept
        return rows


def show(rows: dict[str, summary.Table], baseline: str) -> None:
    def mean(table: summary.Table, name: str, seeds: Any = SEEDS) -> float:
        return float(np.mean([f[name] for (seed, _), f in table.items() if seed in seeds]))

    cells = [
        [
            label,
            f"{mean(table, 'score'):.3f}",
            " ".join(f"{mean(table, 'score', [seed]):.2f}" for seed in SEEDS),
            tables.gain_text(summary.paired_gain(table, rows[baseline])) * (label != baseline),
            f"{mean(table, 'policy_calls'):.0f}",
            f"{mean(table, 'tokens'):,.0f}",
        ]
        for label, table in rows.items()
    ]
    header = ["method", "score", "by seed", f"over {baseline}", "calls", "tokens"]
    print(tabulate(cells, header), flush=True)


def fitting(folder: Path) -> None:
    """Whole `train` commands on one collection. The first of each compiles; the second need not."""
    config = {"methods": "amc_plus", "collect.samples": 13}
    data = amc_jax.collect(config, folder / "fitting")
    with tempfile.TemporaryDirectory() as scratch:
        jax.config.update("jax_enable_compilation_cache", False)
        times = {
            backbone: [
                seconds(
                    functools.partial(
                        amc_jax.train,
                        config | {"train.data": data, "value.backbone": backbone},
                        f"{scratch}/{backbone}{n}",
                    )
                )
                for n in range(2)
            ]
            for backbone in ("linear", "scratch")
        }
    for name, ours, theirs in zip(("compiling", "compiled"), *times.values(), strict=True):
        print(f"{name}: linear {ours:.2f} s, scratch {theirs:.1f} s: {theirs / ours:.0f}x")


if __name__ == "__main__":
    names = [*STUDIES, "fitting"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", nargs="+", default=names, choices=names)
    parser.add_argument("--parts", nargs="+", choices=("trained", "online", "others", "slow"))
    parser.add_argument("--split", default="test", help="choose settings on validation")
    parser.add_argument("--workdir", type=Path, default=Path("runs/quality"))
    options = parser.parse_args()
    logging.basicConfig(format="%(message)s")
    print(machine())
    for name in options.studies:
        if name == "fitting":
            fitting(options.workdir)
            continue
        bench = Bench(STUDIES[name], options.workdir / name, options.split)
        for part in (p for p in bench.study.parts if p in (options.parts or [p])):
            print(f"\n{name}: {part}", flush=True)
            getattr(bench, part)()
