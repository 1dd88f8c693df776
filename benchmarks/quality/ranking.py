"""How well each value model ranks attempts at tasks that it has never seen.

The data are log files, or the attempts of one of the suite's scripted stand-ins.
"""

import argparse
import collections
import dataclasses
import logging
import random
import tempfile
import time
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from tabulate import tabulate

import amc_jax
from amc_jax.training import metrics
from amc_jax.training.linear import fitting
from amc_jax.training.linear.pairs import has_pairs, pairs_in
from amc_jax.training.probe.trainer import ProbeTrainer
from amc_jax.training.settings import TrainSettings
from amc_jax.trajectory import Rollout, Step, Trajectory
from amc_jax.util import intervals
from amc_jax.value.probe.model import StepReader
from amc_jax.value.settings import ValueSettings
from amc_jax.value.text import Template
from benchmarks.measuring import machine
from benchmarks.quality.backbone_alone import BackboneAlone
from benchmarks.quality.suite.cases import CASES
from benchmarks.quality.suite.chain import Chain

Tasks = list[list[Trajectory]]

ATTEMPTS = 12
DATA = CASES | {"synonyms": dataclasses.replace(CASES["orders"], game="orders:OrdersInOtherWords")}
TEMPLATE = Template(layout="append")


def played(name: str, split: str, count: int) -> Tasks:
    game, agent = DATA[name].open()
    chain, tasks = Chain(game, agent), []
    for task in game.tasks(split)[:count]:
        rng, attempts = random.Random(task), []
        for _ in range(ATTEMPTS):
            instruction, node = chain.start(task)
            attempt, env = Trajectory(task, instruction), game.make()
            env.reset(task)
            while not attempt.done and len(attempt.steps) < DATA[name].limit:
                reply = node.replies[choice := node.choose(rng.random())]
                action, node = reply.rpartition("Action: ")[2], node.after(choice)[1]
                observation, reward, done = env.step(action)
                attempt = attempt.then(Step(reply, action, observation, reward), done)
            attempts.append(attempt)
        tasks.append(attempts)
    return tasks


def splits(options: argparse.Namespace) -> list[tuple[Tasks, Tasks]]:
    """Training and test tasks. A log's tasks each get a turn at being tested."""
    if (name := options.data[0]) in DATA:
        test = played(name, options.split, options.test_tasks or options.tasks)
        return [(played(name, "train", options.tasks), test)]
    by_task = collections.defaultdict(list)
    for trajectory in amc_jax.read_logs(options.data):
        by_task[trajectory.task].append(trajectory)
    tasks = random.Random(0).sample(list(by_task.values()), min(len(by_task), options.tasks))
    folds = range(options.folds)
    return [
        ([t for i, t in enumerate(tasks) if i % len(folds) != n], tasks[n :: len(folds)])
        for n in folds
    ]


class RememberedFeatures:
    """Has the backbone read each text once, for all folds and models."""

    def __init__(self) -> None:
        self.seconds, self._known, self._features = 0.0, {}, StepReader.features

    def __call__(self, reader: StepReader, rows: Any, adapters: Any) -> list[np.ndarray]:
        started = time.perf_counter()
        new = reader.packer.rows(t for row in rows for t in row.texts if t not in self._known)
        for row, found in zip(new, self._features(reader, new, adapters), strict=True):
            self._known.update(zip(row.texts, found, strict=True))
        self.seconds += time.perf_counter() - started
        return [np.array([self._known[text] for text in row.texts]) for row in rows]


def train(model: str, tasks: Tasks, value: ValueSettings, folder: Path) -> None:
    if model in ("linear", "no overlap"):
        fitting.fit(tasks, reads_overlap=model == "linear").model.save(folder)
        return
    rollouts = [Rollout(attempt) for task in tasks for attempt in task]
    trainer = BackboneAlone if model == "alone" else ProbeTrainer
    history = trainer(rollouts, TEMPLATE, value, TrainSettings(), folder).run()
    print(model, {key: history.report[key] for key in ("kept", "features", "strength", "models")})


def share_right(model: amc_jax.ValueModel, task: list[Trajectory]) -> float:
    """Over steps, of the pairs of a better and a worse attempt that both go on from there."""
    pairs = pairs_in([task], 10**6, with_ends=False)
    states = [t.until(n + 1) for t in pairs.trajectories for n in range(len(t.steps))]
    values = model(states) + [state.total_reward for state in states]
    right = metrics.credit(values[pairs.better], values[pairs.worse], digits=9)
    return float(np.mean([right[pairs.step == step].mean() for step in np.unique(pairs.step)]))


def main(options: argparse.Namespace) -> None:
    shares, features = collections.defaultdict(list), RememberedFeatures()
    value = ValueSettings(options.backbone, dtype=options.dtype)
    for training, test in splits(options):
        for name in options.models:
            remembering = mock.patch.object(StepReader, "features", lambda *given: features(*given))
            with tempfile.TemporaryDirectory() as folder, remembering:
                train(name, training, value, Path(folder))
                model = amc_jax.ValueModel.load(folder, dtype=options.dtype)
                shares[name] += [share_right(model, task) for task in filter(has_pairs, test)]
    rows = [
        [
            name,
            in_points(found),
            in_points(np.subtract(found, shares["linear"]), "+"),
        ]
        for name, found in shares.items()
    ]
    print(f"{machine()}. {len(shares['linear'])} test tasks have better and worse attempts.")
    header = "model", "pairs ranked rightly, %", "over the linear model"
    print(tabulate(rows, header, disable_numparse=True))
    print(f"The backbone read the texts in {features.seconds:.0f} s.")


def in_points(shares: list[float], sign: str = "") -> str:
    return f"{100 * np.mean(shares):{sign}.1f} ± {100 * intervals.margin(list(shares)):.1f}"


if __name__ == "__main__":
    models = ("no overlap", "linear", "frozen", "alone")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="+", help=f"log files, or one of: {', '.join(DATA)}")
    parser.add_argument("--models", nargs="+", default=models[:3], choices=models)
    parser.add_argument("--backbone", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    parser.add_argument("--dtype", default="auto", choices=("auto", "float32", "bfloat16"))
    parser.add_argument("--tasks", type=int, default=160)
    parser.add_argument("--test-tasks", type=int, help="of a stand-in, if not as many")
    parser.add_argument("--split", default="test", choices=("validation", "test"))
    parser.add_argument("--folds", type=int, default=4, help="of a log's tasks")
    logging.basicConfig(format="%(asctime)s %(message)s")
    logging.getLogger("amc_jax").setLevel(logging.INFO)
    main(parser.parse_args())
