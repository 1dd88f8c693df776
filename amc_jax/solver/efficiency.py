"""How many tokens of plain retrying one steered token is worth, judged by real outcomes.

Steering gets only the tasks whose first attempt failed, so its success rate alone says little.
Tasks are taken to differ in difficulty as a beta distribution does. Retried tasks show that
distribution, and steered tasks then show how much faster they improve on their first attempt.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from amc_jax.solver.thresholds import THRESHOLDS
from amc_jax.store.rounds import Round

_FACTORS = np.array([0.05, 0.2, 0.5, 0.75, 1.33, 2.0, 3.0, 5.0])
_PRIOR = np.array([0.08, 0.06, 0.06, 0.1, 0.25, 0.25, 0.12, 0.08])
_AFTER_A_CHANGE = np.array([0.4, 0.15, 0.1, 0.15, 0.05, 0.05, 0.05, 0.05])
_MEANS = special.expit(np.linspace(-6, 2, 17))[:, None, None]
_A = np.geomspace(0.05, 20, 8)[:, None]
_B = _A * (1 - _MEANS) / _MEANS
# The chances, for each task, that steering's worth or the tasks' difficulty has just changed.
_FACTOR_DRIFT, _DIFFICULTY_DRIFT = 0.02, 0.001


class RoundOutcome(NamedTuple):
    """One round after the first attempt, with its cost in failed plain attempts."""

    steered: bool
    cost: float
    improved: bool


class Efficiency:
    """What a steered token is worth in tokens of retrying.

    A posterior on a grid: [mean chance of improving, its spread over tasks, factor].
    """

    def __init__(self) -> None:
        self._belief = np.ones_like(_B) / _B.size * _PRIOR

    @property
    def factor(self) -> float:
        return float(np.exp(self._belief.sum((0, 1)) @ np.log(_FACTORS)))

    @property
    def chance_of_harm(self) -> float:
        return float(self._belief[..., _FACTORS < 1].sum())

    def observe(self, outcomes: Sequence[RoundOutcome], first: int = 0) -> None:
        """Takes in one task's rounds from the `first` on, up to the first that improved."""
        last = next((i for i, outcome in enumerate(outcomes) if outcome.improved), len(outcomes))
        if not (news := outcomes[first : last + 1]):
            return
        worth = [
            cost * (_FACTORS if steered else np.ones_like(_FACTORS))
            for steered, cost, _ in outcomes
        ]
        spent = np.cumsum([np.zeros_like(_FACTORS), *worth], 0)
        likelihood = _unimproved(spent[last])
        if last < len(outcomes):
            likelihood -= _unimproved(spent[last + 1])
        belief = self._belief * (likelihood / (_unimproved(spent[first]) + 1e-300) + 1e-3)
        belief /= belief.sum()
        self._belief = belief + _DIFFICULTY_DRIFT * (belief.mean((0, 1)) - belief)
        if any(outcome.steered for outcome in news):
            self._drift(_FACTOR_DRIFT, _AFTER_A_CHANGE)

    def start_afresh(self) -> None:
        """Forgets what is known about steering, and nothing about the tasks."""
        self._drift(1.0, _PRIOR)

    def _drift(self, share: float, factors: np.ndarray) -> None:
        self._belief += share * (self._belief.sum(-1, keepdims=True) * factors - self._belief)


def _unimproved(attempts: np.ndarray) -> np.ndarray:
    return np.exp(special.betaln(_A, _B + attempts) - special.betaln(_A, _B))


class SteeringMonitor:
    """A watch on whether steering beats retrying: by the user's value if `by_value`, or our own.

    Attributes:
      paused_until: The task at which the pause after a loss may end. None if there is no pause.
    """

    def __init__(self, by_value: bool) -> None:
        self.paused_until: int | None = None
        self._by_value = by_value
        self._efficiency = Efficiency()
        self._next_pause = THRESHOLDS.first_pause
        self._agreement, self._rankings = 0.0, 0

    @property
    def factor(self) -> float:
        return self._efficiency.factor

    @property
    def has_lost(self) -> bool:
        return self._next_pause > THRESHOLDS.first_pause

    @property
    def has_ranked_well(self) -> bool:
        """Whether the value ranked the attempts of the pause well."""
        return self._agreement >= THRESHOLDS.good_agreement * (self._rankings + 1)

    def observe(
        self, rounds: Sequence[Round], first: int, shares: Sequence[float], now: int
    ) -> None:
        """Takes in one task's rounds, from the `first` on. `now` counts the finished tasks."""
        outcomes = []
        for one, cost in zip(rounds[1:], shares[1:], strict=True):
            if one.is_steered and one.by_value != self._by_value:
                break
            start = rounds[0].best_reward
            is_better = one.best_reward > start and not math.isclose(one.best_reward, start)
            outcomes.append(RoundOutcome(one.is_steered, cost, one.won or is_better))
        self._efficiency.observe(outcomes, max(first - 1, 0))
        if self.paused_until is not None:
            return
        if self._efficiency.chance_of_harm > THRESHOLDS.harmful:
            self.paused_until, self._next_pause = now + self._next_pause, 2 * self._next_pause
            self._agreement, self._rankings = 0.0, 0
        elif outcomes and outcomes[-1].steered and outcomes[-1].improved:
            self._next_pause = max(THRESHOLDS.first_pause, self._next_pause - 1)

    def rank(self, agreement: float | None) -> None:
        if agreement is not None:
            self._agreement, self._rankings = self._agreement + agreement, self._rankings + 1

    def resume(self) -> None:
        self.paused_until = None
        self._efficiency.start_afresh()
