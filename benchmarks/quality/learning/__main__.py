"""Trains ours and the authors' recipe on the same attempts, and scores both against the truth.

Each training has one core to itself, and is timed in CPU seconds with its loading and compiling.
Results are kept in the folder, so a run resumes. Delete the files of what should be run again.
"""

import argparse
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from tabulate import tabulate

from amc_jax.training import metrics
from amc_jax.training.examples import Example
from amc_jax.util import files, intervals
from benchmarks import measuring
from benchmarks.quality.learning import data, ours, rival
from benchmarks.quality.learning.games import GAMES, Game


class Truth:
    """The true values of one game's scored states."""

    def __init__(self, game: Game, split: str) -> None:
        states = data.scored_states(game, split)
        self._values = data.true_values(game, states)
        self._tasks = np.unique([state.task for state in states], return_inverse=True)[1]
        self._examples = [
            Example(state, len(state.steps), value, state.total_reward)
            for state, value in zip(states, self._values, strict=True)
        ]

    def explained(self, point: data.Point) -> np.ndarray:
        """For each task. Their mean is the share of the true value's variance that is explained."""
        errors = np.bincount(self._tasks, (point.values - self._values) ** 2)
        return 1 - errors / np.bincount(self._tasks).mean() / self._values.var()

    def ranking(self, point: data.Point) -> np.ndarray:
        """For each task, the share of its pairs of states that are in the true order."""
        shares = metrics.shares_right(self._examples, np.array(point.values))
        return np.array(list(metrics.mean_by(0, shares).values()))


def kept(path: Path, function: Callable[..., Any], *arguments: Any) -> Any:
    """The function's result from a new process, so that nothing is compiled or loaded already."""
    if not path.exists():
        files.write_atomically(path, json.dumps(measuring.in_new_process(function, *arguments)))
    return json.loads(path.read_text())


def with_margin(by_task: np.ndarray) -> str:
    return f"{by_task.mean():+.3f} ± {intervals.margin(list(by_task)):.3f}"


def compare(name: str, backbone: Path, options: argparse.Namespace) -> None:
    game, split, stem = GAMES[name](), options.split, f"{options.folder}/{name}-{options.split}"
    truth, model = Truth(game, split), Path(f"{stem}-model")

    def curve(label: str, *call: Any) -> list[data.Point]:
        return [data.Point(*point) for point in kept(Path(f"{stem}-{label}.json"), *call)]

    own = curve("ours", ours.train, game, backbone, split, model)
    (linear,) = curve("linear", ours.linear, game, split)
    rivals = {
        f"authors' recipe at {rate:g}": curve(
            f"rival-{rate:g}-{options.dtype}",
            rival.train,
            game,
            backbone,
            split,
            rate,
            options.dtype,
        )
        for rate in options.rates
    }
    rows = [
        (label, p.seconds, truth.explained(p).mean(), truth.ranking(p).mean())
        for label, points in {"ours": own, "linear model": [linear], **rivals}.items()
        for p in points
    ]
    header = name, "CPU seconds", "variance explained", "pairs in order"
    print("\n" + tabulate(rows, header, floatfmt=("", ".0f", ".3f", ".3f")))
    pairs = {"LoRA over its head": (own[-2], own[0]), "Over the linear model": (own[-1], linear)}
    for what, (one, other) in pairs.items():
        explained, ranking = (f(one) - f(other) for f in (truth.explained, truth.ranking))
        print(f"{what}: {with_margin(explained)} explained, {with_margin(ranking)} in order.")
    if rivals:
        end = max(
            (points[-1] for points in rivals.values()), key=lambda p: truth.explained(p).mean()
        )
        level = (p for p in own if truth.explained(p).mean() >= truth.explained(end).mean())
        reached = next((f"{p.seconds / end.seconds:.3f} of its time" for p in level), "never")
        print(
            f"Over the best rival: {with_margin(truth.explained(own[-1]) - truth.explained(end))}."
        )
        print(f"Its error is reached in {reached}. All takes {own[-1].seconds / end.seconds:.2f}.")
    for n in options.particles:
        call = ours.search, game, model, split, n, Path(f"{stem}-search-{n}")
        found = kept(Path(f"{stem}-search-{n}.json"), *call)
        gains = (
            "{} {mean:+.3f} [{low:+.3f}, {high:+.3f}]".format(label, **found[label]["gain"])
            for label in ("amc", "uniform")
        )
        print(f"Best-of-{n} scores {found['best_of_n']['score']:.3f}. Over it: {', '.join(gains)}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--games", nargs="+", choices=GAMES, default=list(GAMES))
    parser.add_argument("--backbone", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    parser.add_argument("--layers", type=int, default=4)
    parser.add_argument("--split", choices=("validation", "test"), default="test")
    parser.add_argument("--rates", nargs="*", type=float, default=rival.RATES, help="the rival's")
    parser.add_argument("--dtype", default="bfloat16", help="the rival's; take the quicker one")
    parser.add_argument("--particles", nargs="*", type=int, default=(4, 15))
    parser.add_argument("--folder", type=Path, default=Path("runs/learning"))
    options = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    print(f"{measuring.machine()}. Every agent is a scripted stand-in.")
    cut = options.folder / f"backbone-{options.layers}"
    for name in options.games:
        compare(name, data.first_layers(options.backbone, options.layers, cut), options)


if __name__ == "__main__":
    main()
