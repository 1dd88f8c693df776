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
from benchmarks.quality.suite.retrying import frontiers
from benchmarks.quality.suite.variants import PLAIN

ByCase = Mapping[str, Sequence[Results]]  # A case has one result for each seed.


class Comparison(NamedTuple):
    """A method beside its rival.

    Attributes:
      solved, rival: A share for each seed, at equal tokens.
      token_share: Its tokens, over those with which the rival solves as many in the mean of seeds.
    """

    solved: np.ndarray
    rival: np.ndarray
    spent: float
    token_share: float


def compare(seeds: Sequence[Results], method: str, attempts: int) -> Comparison:
    """Where the rival never solves as many, all the tokens that it spent count as enough."""
    solved, _, spent = np.array([seed.outcomes[method, attempts] for seed in seeds]).T
    limits = sorted(seeds[0].curves)[: 1 if METHODS[method].keeps_limit else None]
    best = frontiers([{limit: seed.curves[limit] for limit in limits} for seed in seeds])
    rival = np.array([np.interp(bill, *own.T) for bill, own in zip(spent, best, strict=True)])
    tokens, shares = np.mean(best, 0).T
    rising = np.diff(shares, prepend=-1) > 0
    needed = np.interp(solved.mean(), shares[rising], tokens[rising], right=tokens[-1])
    return Comparison(solved, rival, spent.mean(), spent.mean() / needed if needed else np.inf)


def gain(comparisons: Sequence[Comparison]) -> dict[str, float]:
    """Seeds share no task, order or random number, so an interval over them covers all three."""
    by_seed = np.mean([one.solved - one.rival for one in comparisons], 0)
    mean, margin = by_seed.mean(), intervals.margin(by_seed)
    return {"mean": mean, "low": mean - margin, "high": mean + margin}


def as_text(study: Study, results: Mapping[str, Sequence[Mapping[str, Results]]]) -> str:
    """`results` are by case, seed and variant."""
    parts = [
        f"Every agent is a stand-in. {study.seeds} seeds, each with {study.tasks} {study.split} "
        "tasks of its own. Gains are in the share of tasks solved, with 95% intervals over seeds. "
        "In parentheses are the tokens, as a share of those with which the rival solves as many."
    ]
    for variant in study.variants:
        cases = {name: [seed[variant] for seed in seeds] for name, seeds in results.items()}
        if variant == PLAIN:
            parts.append(_table("The agents at the usual limit", list(_profiles(cases))))
        for attempts in study.attempts:
            if rows := list(_gain_rows(cases, attempts)):
                parts.append(_table(f"Agents: {variant}. Attempts: {attempts}", rows))
    return "\n\n".join(parts)


def _table(title: str, rows: list[dict[str, Any]]) -> str:
    return f"{title}\n\n{tabulate(rows, 'keys', 'github', disable_numparse=True)}"


def _gain_rows(results: ByCase, attempts: int) -> Iterator[dict[str, Any]]:
    """Each case by itself, and then the means of the suite and of what is held out."""
    groups = {name: [name] for name in results}
    for label, is_held_out in ("mean", False), ("mean, held out", True):
        groups[label] = [name for name in results if CASES[name].held_out == is_held_out]
    for label, names in groups.items():
        row = {}
        for method in METHODS:
            if names and (method, attempts) in results[names[0]][0].outcomes:
                found = [compare(results[name], method, attempts) for name in names]
                share = np.mean([one.token_share for one in found])
                row[method] = f"{gain_text(gain(found))} ({share:.2f})"
                if method == "solver":
                    row["its score"] = f"{np.mean([one.solved for one in found]):.3f}"
                    row["its tokens"] = f"{np.mean([one.spent for one in found]):,.0f}"
        if row:
            yield {"environment": label} | row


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
