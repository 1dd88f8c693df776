"""What plain retrying would have solved for the tokens that a solver spent.

A plain attempt that ran its course is one that retrying would have made too, so its outcome is
known. The rest is filled in at random, many times over, by the chances of `difficulty.py`: the end
of each attempt that was given up, and the attempts that steering or a budget replaced.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from amc_jax.report import difficulty
from amc_jax.store.budget import Bill
from amc_jax.store.rounds import SPENT, Round, rounds_in

MOST_TASKS = 1000  # The newest are used.
_LEAST_TASKS = 20
_DRAWS = 400
_MOST_ATTEMPTS = 200
_TOO_EARLY = "It is too early to tell what plain retrying would have solved for the same tokens"


class Spending(NamedTuple):
    """What a solver spent on one task. `plain` has the attempts before its first steered round."""

    solved: bool
    cost: float
    plain: Sequence[Round]

    @classmethod
    def of(cls, episode: Mapping[str, Any]) -> "Spending | None":
        """None for an episode with no full score to reach, or whose rounds have no costs."""
        notes = episode.get("auto", {})
        if not (notes.get(SPENT) or notes.get("costs")) or notes["max_reward"] is None:
            return None
        plain = itertools.takewhile(lambda one: not one.is_steered, rounds_in(notes))
        return cls(notes["solved"], Bill.of(episode["usage"]).cost, tuple(plain))


class _NoFailureSeen(Exception):
    """A lack of any failed attempt that ran its course, which would show what one costs."""


def estimate(spendings: Iterable[Spending | None]) -> dict[str, Any] | None:
    """Counts of tasks, with a 95% interval for retrying's. None while it is too early."""
    # Sorted, so that the draws do not depend on the order in which tasks ended.
    tasks = sorted([task for task in spendings if task and task.plain][-MOST_TASKS:])
    if len(tasks) < _LEAST_TASKS:
        return None
    try:
        draws = _Retrying(tasks).solved_for(sum(task.cost for task in tasks))
    except _NoFailureSeen:
        return None
    low, middle, high = np.quantile(draws, [0.025, 0.5, 0.975]).tolist()
    solved = sum(task.solved for task in tasks)
    return {"tasks": len(tasks), "solved": solved, "retrying": middle, "low": low, "high": high}


def in_words(found: Mapping[str, Any] | None) -> str:
    if found is None:
        return _TOO_EARLY
    ours = f"It solved {found['solved']:,} of the last {found['tasks']:,} tasks"
    if found["high"] - found["low"] < 0.5 and abs(found["retrying"] - found["solved"]) < 0.5:
        return f"{ours}, as plain retrying would have for the same tokens"
    return (
        f"{ours}. For the same tokens, plain retrying would have solved about "
        f"{found['retrying']:,.0f} (95% interval: {found['low']:,.0f} to {found['high']:,.0f})"
    )


class _Retrying:
    """A simulated retry loop.

    Plays all first attempts, then all second ones, and so on. Arrays are [draws, tasks].
    """

    def __init__(self, tasks: Sequence[Spending]) -> None:
        self._tasks = tasks
        self._rng = np.random.default_rng(0)
        self._attempts = [one for task in tasks for one in task.plain]

    def solved_for(self, budget: float) -> np.ndarray:
        unsolved = np.ones((_DRAWS, len(self._tasks)), bool)
        solved, left = np.zeros(_DRAWS), np.full(_DRAWS, budget)
        for number in range(_MOST_ATTEMPTS):
            if not (unsolved.any(1) & (left > 1e-6 * budget)).any():
                break
            won, cost = self._attempt(number, np.flatnonzero(unsolved.any(0)).tolist())
            spent = (cost * unsolved).sum(1)
            # The last of the budget gives one more attempt to a share of the tasks.
            solved += (won & unsolved).sum(1) * np.clip(left / np.maximum(spent, 1e-9), 0, 1)
            left, unsolved = left - spent, unsolved & ~won
        return solved

    def _attempt(self, number: int, needed: list[int]) -> tuple[np.ndarray, np.ndarray]:
        won = np.zeros((_DRAWS, len(self._tasks)), bool)
        cost = np.zeros(won.shape)
        for index in needed:
            plain = self._tasks[index].plain
            one = plain[min(number, len(plain) - 1)]  # An attempt costs about what its last did.
            if number >= len(plain):
                won[:, index] = self._rng.random(_DRAWS) < self._whole_chances[:, index]
                failure = one.cost + (self._rest_of_a_failure if one.is_cut else 0)
                cost[:, index] = failure * np.where(won[:, index], self._cost_of_a_win, 1)
            elif one.is_cut:
                won[:, index] = self._rng.random(_DRAWS) < self._chances.late[:, index]
                rest = np.where(won[:, index], self._rest_of_a_win, self._rest_of_a_failure)
                cost[:, index] = one.cost + rest
            else:
                won[:, index], cost[:, index] = one.won, one.cost
        return won, cost

    @functools.cached_property
    def _chances(self) -> difficulty.Chances:
        return difficulty.draw_chances([task.plain for task in self._tasks], _DRAWS, self._rng)

    @functools.cached_property
    def _whole_chances(self) -> np.ndarray:
        """Of a win by an attempt that runs its course."""
        early, late = self._chances
        doubted = [one.is_doubted for one in self._attempts if one.is_doubted or not one.won]
        return early + (1 - early) * np.mean(doubted) * late

    @functools.cached_property
    def _failure(self) -> np.ndarray:
        """What a failed attempt costs."""
        if (cost := self._mean(lambda one: not one.won and one.cost)) is None:
            raise _NoFailureSeen
        return cost

    @functools.cached_property
    def _rest_of_a_failure(self) -> np.ndarray:
        """What it costs after it is doubted."""
        rest = self._mean(lambda one: not one.won and one.late_cost)
        return self._failure if rest is None else rest

    @functools.cached_property
    def _rest_of_a_win(self) -> np.ndarray:
        rest = self._mean(lambda one: one.won and one.late_cost)
        return self._rest_of_a_failure * self._cost_of_a_win if rest is None else rest

    @functools.cached_property
    def _cost_of_a_win(self) -> float:
        """As a share of a failure's."""
        wins = [one.cost for one in self._attempts if one.won]
        return float(np.mean(wins) / self._failure.mean()) if wins else 1.0

    def _mean(self, cost_of: Callable[[Round], float]) -> np.ndarray | None:
        """Draws of a mean cost of attempts that ran their course, leaving out costs of 0.

        Each task counts once, however many attempts it had.
        """
        whole = ([cost_of(one) for one in task.plain if not one.is_cut] for task in self._tasks)
        means = [np.mean([*filter(None, costs)]) for costs in whole if any(costs)]
        return self._rng.dirichlet(np.ones(len(means)), _DRAWS) @ means if means else None
