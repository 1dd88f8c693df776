"""What plain retrying would have solved for the tokens that a solver spent.

A plain attempt that ran its course is one that retrying would have made too, so its outcome is
known. The rest is filled in at random, many times over, from the attempts that are known: the end
of each cut attempt, and the attempts that steering or a budget replaced.
"""

import functools
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from amc_jax.store.budget import Bill
from amc_jax.store.rounds import SPENT, Round, rounds_in

MOST_TASKS = 1000  # The newest are used.
_LEAST_TASKS, _LEAST_EXAMPLES = 20, 5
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


class _TooFewExamples(Exception):
    """A lack of plain attempts from which to estimate retrying."""


def estimate(spendings: Iterable[Spending | None]) -> dict[str, Any] | None:
    """Counts of tasks, with a 95% interval for retrying's. None while it is too early."""
    # Sorted, so that the draws do not depend on the order in which tasks ended.
    tasks = sorted([task for task in spendings if task and task.plain][-MOST_TASKS:])
    if len(tasks) < _LEAST_TASKS:
        return None
    try:
        draws = _Retrying(tasks).solved_for(sum(task.cost for task in tasks))
    except _TooFewExamples:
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
        self._whole = [one for one in self._attempts(0, None) if not one.is_cut]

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
        chance = None
        for index in needed:
            plain = self._tasks[index].plain
            one = plain[min(number, len(plain) - 1)]  # An attempt costs about what its last did.
            won[:, index], cost[:, index] = one.won, one.cost
            if one.is_cut:
                late_win, rest = self._late_ends
                won[:, index] = self._rng.random(_DRAWS) < late_win
                cost[:, index] += rest
            if number >= len(plain):
                chance = self._chance(number) if chance is None else chance
                won[:, index] = self._rng.random(_DRAWS) < chance
                cost[:, index] *= np.where(won[:, index], self._cost_of_a_win, 1)
        return won, cost

    @functools.cached_property
    def _late_ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The chance and the cost of the rest of a cut attempt, from doubted ones that went on.

        Only a task's first counts. Later ones are mostly at hopeless tasks, and would flatter us.
        """
        firsts = (next((r for r in task.plain if r.is_doubted), None) for task in self._tasks)
        if len(examples := [one for one in firsts if one and not one.is_cut]) < _LEAST_EXAMPLES:
            raise _TooFewExamples
        costs = np.array([one.late_cost for one in examples])
        return self._share(examples), self._rng.dirichlet(np.ones(len(costs)), _DRAWS) @ costs

    def _chance(self, number: int) -> np.ndarray:
        """Of a win after so many failures. Near attempts are counted together."""
        first = 2 ** (number.bit_length() - 1)
        while len(examples := self._attempts(first, 2 * number + 1)) < _LEAST_EXAMPLES:
            if not (first := first // 2):
                raise _TooFewExamples
        late_wins = sum(self._late_ends[0] for one in examples if one.is_cut)
        return self._share(examples) + late_wins / len(examples)

    def _attempts(self, first: int, last: int | None) -> list[Round]:
        return [one for task in self._tasks for one in task.plain[first:last]]

    def _share(self, examples: Sequence[Round]) -> np.ndarray:
        wins = sum(one.won for one in examples)
        return self._rng.beta(wins + 0.5, len(examples) - wins + 0.5, _DRAWS)

    @functools.cached_property
    def _cost_of_a_win(self) -> float:
        """As a share of a failure's."""
        won, failed = ([r.cost for r in self._whole if r.won == side] for side in (True, False))
        return float(np.mean(won) / np.mean(failed)) if won and any(failed) else 1.0
