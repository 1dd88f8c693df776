"""Score against policy calls for every method, with scripted stand-ins. It resumes if stopped."""

import argparse
import contextlib
import logging
from pathlib import Path
from typing import Any
from unittest import mock

from tabulate import tabulate

import amc_jax
from amc_jax import files
from amc_jax.config import loading
from amc_jax.envs.sciworld.suite import SciWorldSuite
from amc_jax.report import page, summary, tables
from amc_jax.runs import api
from amc_jax.store.folder import RunFolder

SEARCH_ABLATIONS = {
    "no tempering (beta = 1)": {"plus.target_ess": None},
    "resample every 4 steps": {"plus.every": 4},
    "multinomial draws": {"plus.scheme": "multinomial"},
    "posterior mode": {"plus.mode": "posterior"},
    "no_fork without the value": {"methods": "no_fork", "search.candidate_beta": 1e9},
    "no_fork without votes": {"methods": "no_fork"},
}
TRAINING_ABLATIONS = {
    "BCE on outcomes, as many updates": {"plus.loss": "bce", "train.max_updates": 450},
}
# These differences are smaller than those between training seeds.
CLOSE_CALLS = {
    "amc_plus": {},
    "last-token pooling": {"plus.pooling": "last"},
    "every word in the vocabulary": {"value.min_word_share": 0},
}
# This part has no config key.
PATCHES = {"no_fork without votes": mock.patch("amc_jax.search.no_fork.VOTE_POWER", 0)}


def textcraft(folder: Path, keys: dict[str, Any]) -> None:
    config = loading.load("textcraft_small", keys | {"sweep.particles": "5,60"})
    amc_jax.collect(config, folder / "textcraft")
    amc_jax.sweep(loading.override(config, {"methods": "best_of_n"}), folder / "textcraft")
    others = [method for method in config.methods if method != "best_of_n"]
    amc_jax.sweep(
        loading.override(config, {"methods": others, "sweep.particles": 5}), folder / "textcraft"
    )
    show(folder / "textcraft")
    for label in ("amc_plus", "amc_plus[particles=5]"):
        compare(folder / "textcraft", label, "best_of_n[particles=60]")
    compare(folder / "textcraft", "no_fork", "single")


def ablations(folder: Path, keys: dict[str, Any]) -> None:
    """Each row takes one part away. It uses the trajectories and the model of `textcraft`."""
    main, rows = folder / "textcraft", []
    trained = {"evaluate.plus_checkpoint": main / "value_plus"}
    variants = {name: trained | change for name, change in SEARCH_ABLATIONS.items()}
    for index, (name, change) in enumerate((variants | TRAINING_ABLATIONS).items()):
        shared = {"methods": "amc_plus", "train.data": main / "trajectories.jsonl"}
        workdir = folder / f"ablation{index}"
        with PATCHES.get(name, contextlib.nullcontext()):
            results = api.demo(loading.load("textcraft_small", keys | shared | change), workdir)
        ((label, row),) = results["methods"].items()
        rows.append(
            [name, row["score"], gain(workdir, label, main, label), round(row["policy_calls"])]
        )
    print(tabulate(rows, ["change", "score", "difference [95%]", "calls"], floatfmt=".3f"))


def close_calls(folder: Path, keys: dict[str, Any]) -> None:
    """Always on validation goals, with three training seeds. It uses the data of `textcraft`."""
    keys = keys | {"methods": "amc_plus", "evaluate.split": "validation"}
    keys["train.data"] = folder / "textcraft" / "trajectories.jsonl"
    baseline = loading.load("textcraft_small", keys | {"methods": "best_of_n"})
    print(tables.as_text(api.evaluate(baseline, folder / "close_call_baseline")))
    for index, (name, change) in enumerate(CLOSE_CALLS.items()):
        scores = []
        for seed in range(3):
            config = loading.load("textcraft_small", keys | change | {"train.seed": seed})
            results = api.demo(config, folder / f"close_call{index}_{seed}")
            scores.append(f"{results['methods']['amc_plus']['score']:.3f}")
        print(f"{name}: {', '.join(scores)}", flush=True)


def strong_prior(folder: Path, keys: dict[str, Any]) -> None:
    """Few tasks have both wins and losses here, and Best-of-N is hard to beat. Do no harm."""
    keys = keys | {"policy.skill": 0.7}
    main = folder / "strong_prior"
    api.demo(loading.load("demo", keys | {"methods": "single,best_of_n,uniform,amc_plus"}), main)
    show(main)
    scarce = {"methods": "amc_plus", "collect.samples": 16}
    unhedged = {"plus.hedge": 0, "evaluate.plus_checkpoint": folder / "scarce" / "value_plus"}
    for name, changes in {"scarce": scarce, "scarce_unhedged": scarce | unhedged}.items():
        api.demo(loading.load("demo", keys | changes), folder / name)
        print(f"{name} over best_of_n: {gain(folder / name, 'amc_plus', main, 'best_of_n')}")


def sciworld(folder: Path, keys: dict[str, Any]) -> None:
    """The preset's own 24 variations were looked at while tuning, so this takes the next 40."""
    config = loading.load("sciworld_small", keys)
    with contextlib.closing(SciWorldSuite(config.env)) as suite:
        tasks = suite.tasks(config.evaluate.split)[24:64]
    api.demo(loading.override(config, {"tasks": tasks, "evaluate.limit": 0}), folder / "sciworld")
    show(folder / "sciworld")
    for baseline in ("amc", "uniform_plus"):
        compare(folder / "sciworld", "amc_plus", baseline)


def show(workdir: Path) -> None:
    folder = RunFolder(workdir)
    page.write_report(workdir)
    print(tables.as_text(summary.summarise(folder)))
    calls = sum(len(record["steps"]) for _, record in files.read_records(folder.trajectories))
    print(f"Collection took {calls:,} calls.")


def compare(workdir: Path, label: str, baseline: str) -> None:
    print(f"{label} over {baseline}: {gain(workdir, label, workdir, baseline)}")


def gain(workdir: Path, label: str, other_workdir: Path, baseline: str) -> str:
    ours, theirs = (summary.tables_of(RunFolder(path)) for path in (workdir, other_workdir))
    return tables.gain_text(summary.paired_gain(ours[label], theirs[baseline]))


if __name__ == "__main__":
    studies = {f.__name__: f for f in (textcraft, ablations, close_calls, strong_prior, sciworld)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", nargs="+", default=studies, choices=studies)
    parser.add_argument("--split", default="test", help="choose settings on validation")
    parser.add_argument("--workdir", type=Path, default=Path("runs/quality"))
    options = parser.parse_args()
    logging.basicConfig(format="%(message)s")
    for name in options.studies:
        print(f"\n{name}", flush=True)
        studies[name](options.workdir, {"evaluate.split": options.split, "seeds": 3})
