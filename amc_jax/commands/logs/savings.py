"""Logged attempts, replayed under plain retrying and under one shared budget.

The budget's rule is the solver's. It sees only the attempts that it has drawn so far, so each
attempt is held out until it is paid for. A task whose logged attempts run out gets no more.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from amc_jax.solver.batch import priority

TRIES = 2  # Of the retry loop that it is compared with.
_ORDERS, _RESAMPLES = 200, 200
_MOST_DRAWS = 50_000  # Many tasks need fewer orders.


class Attempt(NamedTuple):
    """The outcome and the cost of one logged attempt."""

    won: bool
    cost: float


class Figures(NamedTuple):
    """What a shared budget saves over retrying.

    Attributes:
      solved, cost: Of retrying, for each task on average.
      gain: The share of tasks that the shared budget solves more, at retrying's cost.
      cost_share: What it costs to solve as many, as a share of retrying's cost.
      retry_share: The same, with first attempts left out on both sides.
    """

    solved: float
    cost: float
    gain: float
    cost_share: float
    retry_share: float


class Replay(NamedTuple):
    """The figures of a replay. `low` and `high` are the ends of 95% intervals over tasks."""

    mean: Figures
    low: Figures
    high: Figures


def replay(tasks: Sequence[Sequence[Attempt]]) -> Replay | None:
    """Returns what a shared budget saves, or None if no task fails twice and has a third try."""
    rng = np.random.default_rng(0)
    shuffler = None if is_from_a_retry_loop(tasks) else rng
    orders = max(1, min(_ORDERS, _MOST_DRAWS // len(tasks))) if shuffler else 1
    # Ties go to a random task, and never depend on an outcome.
    draws = sorted(
        (order, rank, number, rng.random(), won, cost, index)
        for index, task in enumerate(tasks)
        for order in range(orders)
        for rank, number, won, cost in _draws(task, shuffler)
    )
    order, _, number, _, won, cost, task = map(np.array, zip(*draws, strict=True))
    if number.max() < TRIES:
        return None
    starts, is_first, is_retried = np.searchsorted(order, order), number == 0, number < TRIES

    def figures(counts: np.ndarray) -> Figures:
        weights = (counts / len(tasks))[task]
        wins, costs = weights * won, weights * cost
        solved, spent = ((column * is_retried).sum() / orders for column in (wins, costs))
        first = (costs * is_first).sum() / orders
        # Every order gets the same budget, and a win counts once its attempt is paid for in full.
        totals, drawn = np.cumsum(costs), np.flatnonzero(weights)
        budgets = totals - (totals - costs)[starts]
        by_budget = drawn[np.argsort(budgets[drawn])]
        budgets, curve = budgets[by_budget], np.cumsum(wins[by_budget]) / orders
        needed = budgets[min(np.searchsorted(curve, solved - 1e-9), len(curve) - 1)]
        retry_share = max(0, needed - first) / (spent - first) if spent > first else 1.0
        gain = np.interp(spent, budgets, curve) - solved
        return Figures(solved, spent, float(gain), needed / spent, retry_share)

    resampled = rng.multinomial(len(tasks), np.ones(len(tasks)) / len(tasks), _RESAMPLES)
    low, high = np.quantile(list(map(figures, resampled)), [0.025, 0.975], axis=0)
    return Replay(figures(np.ones(len(tasks))), Figures(*low), Figures(*high))


def is_from_a_retry_loop(tasks: Sequence[Sequence[Attempt]]) -> bool:
    """Returns whether the attempts seem to stop at a win, so that they must not be shuffled."""
    wins = [sum(attempt.won for attempt in task) for task in tasks]
    return max(wins) <= 1 and len(set(map(len, tasks))) > 1


def _draws(
    task: Sequence[Attempt], rng: np.random.Generator | None
) -> list[tuple[float, int, bool, float]]:
    """(priority, number, won, cost) up to the first win. A priority never falls, as in a queue."""
    order = [task[i] for i in rng.permutation(len(task))] if rng else sorted(task, key=_is_won)
    draws, rank, spent = [], 0.0, 0.0
    for number, (won, cost) in enumerate(order):
        rank, spent = max(rank, priority(number, spent)), spent + cost
        draws.append((rank, number, won, cost))
        if won:
            break
    return draws


def _is_won(attempt: Attempt) -> bool:
    return attempt.won
