"""Runs one seed of one case, and keeps its results in a file, so that a stopped run resumes."""

import asyncio
import contextlib
import dataclasses
import hashlib
import json
import warnings
from pathlib import Path
from typing import Any

import amc_jax
from amc_jax.protocols import derive_seed
from amc_jax.util import files, process
from benchmarks.quality.suite import retrying
from benchmarks.quality.suite.cases import CASES, LIMIT_FACTORS, Case, Profile
from benchmarks.quality.suite.chain import Chain
from benchmarks.quality.suite.methods import METHODS, Trial
from benchmarks.quality.suite.retrying import Outcome
from benchmarks.quality.suite.variants import PLAIN, VARIANTS


@dataclasses.dataclass(frozen=True)
class Study:
    """`tasks` is for each seed."""

    split: str
    seeds: int
    tasks: int
    attempts: tuple[int, ...]
    methods: tuple[str, ...]
    variants: tuple[str, ...] = tuple(VARIANTS)
    steer_held_out: bool = False


@dataclasses.dataclass(frozen=True)
class Results:
    """The results of one seed and variant.

    `outcomes` are by method and attempts. `curves` are the rival's.
    """

    profile: Profile
    outcomes: dict[tuple[str, int], Outcome]
    curves: retrying.Curves


def folder_for_this_code(workdir: Path) -> Path:
    """Results of other code are never taken for this code's."""
    suite = Path(__file__).parent
    roots = Path(amc_jax.__file__).parent, suite.parents[1] / "environments", suite
    sources = (path.read_bytes() for root in roots for path in sorted(root.rglob("*.py")))
    return workdir / hashlib.sha256(b"".join(sources)).hexdigest()[:12]


def run(study: Study, folder: Path, name: str, seed: int) -> dict[str, Results]:
    """By variant."""
    path = folder / f"{name}-{seed}-{derive_seed(dataclasses.replace(study, seeds=0)):x}.json"
    if not path.exists():
        with process.rare_collections(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The step limit")  # The tables show what it costs.
            files.write_json(path, _measure(study, CASES[name], seed))
    return {
        variant: Results(
            Profile(*profile),
            {tuple(key): Outcome(*outcome) for key, outcome in outcomes},
            {limit: [Outcome(*point) for point in points] for limit, points in curves},
        )
        for variant, (profile, outcomes, curves) in json.loads(path.read_text()).items()
    }


def _measure(study: Study, case: Case, seed: int) -> dict[str, Any]:
    game, agent = case.open()
    with contextlib.closing(game):
        chains = ((name, Chain(game, agent, VARIANTS[name])) for name in study.variants)
        return {
            name: _measure_variant(study, Trial(case, chain, study.split, seed, study.tasks), name)
            for name, chain in chains
        }


def _measure_variant(study: Study, trial: Trial, variant: str) -> tuple[Any, ...]:
    case, work = trial.case, (trial.chain, trial.tasks, trial.seed)
    runs = [
        (name, attempts)
        for name, method in METHODS.items()
        if name in study.methods and (method.every_variant or variant == PLAIN)
        if study.steer_held_out or not (case.held_out and method.steers)
        for attempts in (study.attempts if method.every_budget else study.attempts[-1:])
    ]
    outcomes = {(name, n): asyncio.run(trial.run(METHODS[name], n)) for name, n in runs}
    curves = [
        (limit, retrying.curve(*work, limit, list(outcomes.values())))
        for limit in (factor * case.limit for factor in LIMIT_FACTORS)
    ]
    profile = retrying.profile(*work, case.limit, case.like.tries)
    return profile, list(outcomes.items()), curves
