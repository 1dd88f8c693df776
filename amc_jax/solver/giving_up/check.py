"""Checks giving up against going on, by the wins that each has had for its cost."""

import dataclasses
from collections.abc import Sequence

from scipy import special

from amc_jax.solver.thresholds import THRESHOLDS
from amc_jax.store.rounds import Round


@dataclasses.dataclass
class Returns:
    """The wins and the cost of one way to go on."""

    wins: float = 0.0
    cost: float = 0.0

    def add(self, won: bool, cost: float) -> None:
        self.wins, self.cost = self.wins + won, self.cost + cost

    def beats(self, other: "Returns") -> bool:
        """Whether it surely wins more often for its cost.

        If both won equally often, each win would fall to this side with its share of the cost.
        """
        if not (self.wins and self.cost and other.cost):
            return False
        share = self.cost / (self.cost + other.cost)
        return 1 - special.betainc(self.wins + 0.5, other.wins + 0.5, share) > THRESHOLDS.sure


class GivingUpCheck:
    """A comparison of what followed the first doubt on each task: going on, or the next attempt.

    Earlier wins are those of easy tasks, and later attempts those of hopeless ones. Either would
    tilt the comparison.
    """

    def __init__(self) -> None:
        self._going_on, self._next_attempts, self._first_attempts = Returns(), Returns(), Returns()
        self._has_restart_won = False

    def observe(self, rounds: Sequence[Round], first: int) -> None:
        """Takes in one task's rounds from the `first` on."""
        if not first:
            kept = 1 - 1 / THRESHOLDS.remembered_tasks
            for returns in self._going_on, self._next_attempts, self._first_attempts:
                returns.wins, returns.cost = kept * returns.wins, kept * returns.cost
        doubted = next((n for n, one in enumerate(rounds) if one.is_doubted), len(rounds))
        for number, one in enumerate(rounds[first:], first):
            if one.is_steered:
                break
            won_early, early_cost = one.won and not one.is_doubted, one.cost - one.late_cost
            if number == 0:
                self._first_attempts.add(won_early, early_cost)
            if number == doubted:
                self._going_on.add(one.won, one.late_cost)
            if number == doubted + 1:
                self._next_attempts.add(won_early, early_cost)
            self._has_restart_won |= won_early and number > doubted

    def allows_giving_up(self, index: int, opens_a_share: bool) -> bool:
        """Until starting afresh has won, only on every other task.

        A first attempt `opens_a_share` of a budget that other tasks' first attempts could have.
        """
        if opens_a_share:
            return not self._going_on.beats(self._first_attempts)
        is_its_turn = self._has_restart_won or index % 2 == 0
        return is_its_turn and not self._going_on.beats(self._next_attempts)
