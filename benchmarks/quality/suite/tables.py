"""The suite's results as gains over the rival, and as tables."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from tabulate import tabulate

from amc_jax.report.tables import gain_text
from amc_jax.util import intervals
from benchmarks.quality.suite.cases import CASES, Profile
from benchmarks.quality.suite.methods import METHODS
from benchmarks.quality.suite.results import Results, Study
from benchmarks.quality.suite.retrying import solved_for

ByCase = Mapping[str, Sequence[Results]]  # A case has one result for each seed.

_GAINS = {
    "The ceiling: steering with a nearly true value": {
        "Solver's search": "true_value",
        "best-first search": "best_first",
    },
    "The check: a method that only retries must not gain": {
        "the product's retry loop": "only_retrying",
        "with other random numbers": "redrawn",
    },
}
_SOLVERS = {
    "Solver at the longest limit, against the best retry loop at equal tokens": "solver",
    "solve_all, with the tokens of so many attempts at the usual limit": "solve_all",
    "The paper's setting: the usual limit is a rule of the task": "solver_fixed",
}


class Comparison(NamedTuple):
    """`solved` and `rival` have a share for each seed. `limit` is the rival's."""

    solved: np.ndarray
    rival: np.ndarray
    limit: int
    spent: float


def compare(seeds: Sequence[Results], method: str, attempts: int, cost: str) -> Comparison:
    """The rival spends what the method spent in each seed, at the limit that does best over all."""
    outcomes = [seed.outcomes[method, attempts] for seed in seeds]
    spent = [getattr(outcome, cost) for outcome in outcomes]
    limits = sorted(seeds[0].curves)[: 1 if METHODS[method].keeps_limit else None]
    rivals = {
        limit: np.array(
            [solved_for(s.curves[limit], cost, bill) for s, bill in zip(seeds, spent, strict=True)]
        )
        for limit in limits
    }
    best = max(limits, key=lambda limit: rivals[limit].mean())
    return Comparison(np.array([o.solved for o in outcomes]), rivals[best], best, np.mean(spent))


def gain(comparisons: Sequence[Comparison]) -> dict[str, float]:
    """Seeds share no task, order or random number, so an interval over them covers all three."""
    by_seed = np.mean([one.solved - one.rival for one in comparisons], 0)
    mean, margin = by_seed.mean(), intervals.margin(by_seed)
    return {"mean": mean, "low": mean - margin, "high": mean + margin}


def as_text(study: Study, results: ByCase) -> str:
    parts = [
        f"Every agent is a stand-in. {study.seeds} seeds, each with {study.tasks} {study.split} "
        "tasks of its own. Gains are in the share of tasks solved, with 95% intervals over seeds.",
        _table("The agents at the usual limit, beside real ones", list(_profiles(results))),
    ]
    for title, method in _SOLVERS.items():
        parts.append(_table(title, list(_solver_rows(study, results, method))))
    for title, columns in _GAINS.items():
        parts.append(_table(title, list(_gain_rows(study, results, columns))))
    return "\n\n".join(filter(None, parts))


def _table(title: str, rows: list[dict[str, Any]]) -> str:
    return f"{title}\n\n{tabulate(rows, 'keys', 'github', disable_numparse=True)}" * bool(rows)


def _groups(study: Study, results: ByCase, method: str) -> Iterator[tuple[dict[str, Any], ByCase]]:
    """A row's first cells, and its cases: each by itself, and then all together."""
    for attempts in study.attempts:
        run = {n: seeds for n, seeds in results.items() if (method, attempts) in seeds[0].outcomes}
        for name, seeds in run.items():
            yield {"attempts": attempts, "environment": name}, {name: seeds}
        if len(run) > 1:
            yield {"attempts": attempts, "environment": "mean"}, run


def _compared(cases: ByCase, method: str, attempts: int, cost: str = "tokens") -> list[Comparison]:
    return [compare(seeds, method, attempts, cost) for seeds in cases.values()]


def _solver_rows(study: Study, results: ByCase, method: str) -> Iterator[dict[str, Any]]:
    for row, cases in _groups(study, results, method):
        full = _compared(cases, method, row["attempts"])
        yield row | {
            "tokens": f"{np.mean([one.spent for one in full]):,.0f}",
            "Solver": f"{np.mean([one.solved for one in full]):.3f}",
            "rival": f"{np.mean([one.rival for one in full]):.3f}",
            "its limit": full[0].limit if len(full) == 1 else "",
            "gain": gain_text(gain(full)),
            "with cached tokens at a tenth": gain_text(
                gain(_compared(cases, method, row["attempts"], "discounted"))
            ),
        }


def _gain_rows(study: Study, results: ByCase, columns: dict[str, str]) -> Iterator[dict[str, Any]]:
    if run := {name: method for name, method in columns.items() if method in study.methods}:
        for row, cases in _groups(study, results, next(iter(run.values()))):
            yield row | {
                name: gain_text(gain(_compared(cases, method, row["attempts"])))
                for name, method in run.items()
            }


def _profiles(results: ByCase) -> Iterator[dict[str, Any]]:
    for real in dict.fromkeys(CASES[name].like for name in results):
        yield _profile_row(real._replace(name=f"Real: {real.name}"))
        for name, seeds in results.items():
            if CASES[name].like == real:
                figures = np.mean([seed.profile[2:] for seed in seeds], 0)
                label = name + " (held out)" * CASES[name].held_out
                yield _profile_row(Profile(label, real.tries, *figures))


def _profile_row(profile: Profile) -> dict[str, Any]:
    def shown(figure: float | None, style: str = ".0%") -> str:
        return "" if figure is None else format(figure, style)

    sometimes = None if profile.always is None else 1 - profile.always - profile.never
    return {
        "agent": profile.name,
        "tries": profile.tries,
        "always": shown(profile.always),
        "sometimes": shown(sometimes),
        "never": shown(profile.never),
        "one try": f"{profile.one_try:.2f}",
        "all tries": f"{1 - profile.never:.2f}",
        "median steps": shown(profile.median_steps, ".0f"),
        "same first 3 actions": shown(profile.same_start),
    }
