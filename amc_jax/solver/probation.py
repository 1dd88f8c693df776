"""Keeps a value in use only while real outcomes show that it beats retrying."""

import math
from collections.abc import Sequence

from amc_jax.solver.efficiency import Efficiency, RoundOutcome
from amc_jax.solver.stalls import share_of
from amc_jax.solver.thresholds import THRESHOLDS
from amc_jax.store.rounds import Round


class Probation:
    """Of the user's value if `by_value`, or else of the solver's own.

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
        """On the attempts that were made during the pause."""
        return self._agreement >= THRESHOLDS.good_agreement * (self._rankings + 1)

    def observe(self, rounds: Sequence[Round], first: int, attempt_cost: float, now: int) -> None:
        """Takes in one task's rounds, from the `first` on. `now` counts the finished tasks."""
        outcomes = []
        for one in rounds[1:]:
            if one.is_steered and one.by_value != self._by_value:
                break
            start = rounds[0].best_reward
            is_better = one.best_reward > start and not math.isclose(one.best_reward, start)
            cost = one.cost / attempt_cost if one.is_steered and one.cost else share_of(one)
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
