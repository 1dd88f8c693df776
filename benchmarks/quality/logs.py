"""Value models on real logs: how well each ranks held-out attempts, and what its pick earns."""

import argparse
import collections
import dataclasses
import random
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from tabulate import tabulate

import amc_jax
from amc_jax.config import loading
from amc_jax.config.variants import variants_of
from amc_jax.training.linear import trainer
from amc_jax.training.linear.pairs import has_pairs, pairs_in
from amc_jax.training.trainer import Trainer
from amc_jax.trajectory import Rollout, Trajectory, without_middle
from amc_jax.util import intervals
from amc_jax.value.text import Template
from benchmarks.measuring import machine

Tasks = list[list[Trajectory]]


def train(tasks: Tasks, keys: dict[str, Any], folder: Path) -> float:
    """As `amc-jax train` does for `amc_plus`. Returns the seconds, compilation included."""
    value, settings = variants_of(loading.load(keys | {"methods": "amc_plus"}))[0].recipe
    arguments = (
        [Rollout(t) for task in tasks for t in task],
        Template(layout="append"),
        value,
        settings,
        folder,
    )
    started = time.perf_counter()
    if value.backbone == "linear":
        trainer.train(*arguments)
    else:
        Trainer(*arguments).run()
    return time.perf_counter() - started


def judge(model: Any, task: list[Trajectory]) -> tuple[float, int, float]:
    """The pairs ranked rightly, all pairs, and the reward of the model's pick.

    It picks by each attempt's last state, with the reward hidden.
    """
    pairs = pairs_in([task], 10**6, with_ends=False)
    blind = {
        id(t): dataclasses.replace(
            t, steps=tuple(dataclasses.replace(s, reward=0.0) for s in t.steps)
        )
        for t in task
    }
    states = [blind[id(t)].until(n + 1) for t in pairs.trajectories for n in range(len(t.steps))]
    values, finals = np.split(model([*states, *blind.values()]), [len(states)])
    right = (np.sign((values[pairs.better] - values[pairs.worse]).round(6)) + 1) / 2
    return right.sum(), len(right), _mean_of_best(task, finals)


def _mean_of_best(task: list[Trajectory], scores: Any) -> float:
    best = np.isclose(scores, np.max(scores))
    return float(
        np.mean([t.total_reward for t, is_best in zip(task, best, strict=True) if is_best])
    )


def with_interval(values: Any) -> str:
    return f"{np.mean(values):.3f} ± {intervals.margin(values):.3f}"


def main(options: argparse.Namespace) -> None:
    by_task = collections.defaultdict(list)
    for trajectory in amc_jax.read_logs(options.files):
        steps = (
            dataclasses.replace(s, observation=without_middle(s.observation, options.max_chars))
            for s in trajectory.steps
        )
        by_task[trajectory.task].append(dataclasses.replace(trajectory, steps=tuple(steps)))
    tasks = list(by_task.values())
    random.Random(options.seed).shuffle(tasks)
    training = tasks[: options.train_tasks]
    held_out = list(filter(has_pairs, tasks[options.train_tasks :]))[: options.test_tasks]
    rows = []
    for backbone in options.backbones:
        keys = {"value.backbone": backbone}
        if backbone not in ("linear", "scratch"):  # What a CPU can do in minutes.
            keys |= {
                "train.learning_rate": 1e-3,
                "train.epochs": 1,
                "train.pairs_per_task": 4,
                "train.row_tokens": 1024,
            }
        with tempfile.TemporaryDirectory() as folder:
            taken = train(training, keys, Path(folder))
            model = amc_jax.ValueModel.load(folder, cache_mb=512)
            right, pairs, picked = np.array([judge(model, task) for task in held_out]).T
        pooled = f"{right.sum() / pairs.sum():.3f}"
        rows.append(
            [
                Path(backbone).name,
                pooled,
                with_interval(right / pairs),
                with_interval(picked),
                f"{taken:.1f}",
            ]
        )
    for name, score in {
        "a random pick": lambda t: 0,
        "the shortest": lambda t: -len(t.steps),
    }.items():
        picked = [_mean_of_best(task, list(map(score, task))) for task in held_out]
        rows.append([name, "", "", with_interval(picked), ""])
    print(f"{machine()}. {len(training)} training tasks; {len(held_out)} mixed ones held out.")
    header = "model", "pairs ranked rightly", "mean by task", "reward of its pick", "training, s"
    print(tabulate(rows, header, disable_numparse=True))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", help="as for `amc-jax logs`")
    parser.add_argument("--backbones", nargs="+", default=["linear", "scratch"], help="or folders")
    parser.add_argument("--train-tasks", type=int, default=20)
    parser.add_argument("--test-tasks", type=int, default=1000)
    parser.add_argument("--max-chars", type=int, default=10**6, help="of an observation")
    parser.add_argument("--seed", type=int, default=0, help="of the split")
    main(parser.parse_args())
