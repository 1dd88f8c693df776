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

    def fade(self, kept: float) -> None:
        self.wins, self.cost = kept * self.wins, kept * self.cost

    def beats(self, other: "Returns", times: float = 1) -> bool:
        """Whether it surely wins more than so many `times` as often for its cost.

        If both won equally often, each win would fall to this side with its share of the cost.
        """
        if not (self.wins and self.cost and other.cost):
            return False
        share = times * self.cost / (times * self.cost + other.cost)
        chance = 1 - float(special.betainc(self.wins + 0.5, other.wins + 0.5, share))
        return chance > THRESHOLDS.sure


class GivingUpCheck:
    """A comparison of what followed the first doubt on each task: going on, or starting afresh.

    Earlier wins are those of easy tasks, and would flatter going on. So do the many restarts at
    hopeless tasks. The next attempt alone is the fair match, though it has few wins to go by.
    """

    def __init__(self) -> None:
        self._going_on, self._first_attempts = Returns(), Returns()
        self._next_attempts, self._restarts = Returns(), Returns()
        self._spared, self._given_up = Returns(), Returns()  # Their cost is in calls.

    def observe(self, rounds: Sequence[Round], first: int) -> None:
        """Takes in one task's rounds from the `first` on."""
        if not first:
            for returns in vars(self).values():
                returns.fade(1 - 1 / THRESHOLDS.remembered_tasks)
        doubted = next((n for n, one in enumerate(rounds) if one.is_doubted), len(rounds))
        for number, one in enumerate(rounds[first:], first):
            if one.is_steered:
                break
            until_doubted = one.won and not one.is_doubted, one.cost - one.late_cost
            if number == 0:
                self._first_attempts.add(*until_doubted)
            if number == doubted:
                self._going_on.add(one.won, one.late_cost)
            if number == doubted + 1:
                self._next_attempts.add(*until_doubted)
            if number > doubted:
                self._restarts.add(*until_doubted)
            if one.is_doubted:
                (self._given_up if one.is_cut else self._spared).add(one.won, one.calls)

    @property
    def shows_a_clear_gain(self) -> bool:
        return self._restarts.beats(self._going_on, THRESHOLDS.clear_gain)

    def allows_giving_up(self, index: int, opens_a_share: bool) -> bool:
        """Returns whether a task may give up. `opens_a_share` is as in `Learner.planner`."""
        if opens_a_share:
            return not self._going_on.beats(self._first_attempts)
        # Starts are cheap in tokens, so they could use up every task's calls and never lose.
        is_on_trial = index % 2 == 0 and not self._spared.beats(self._given_up)
        has_lost = all(map(self._going_on.beats, (self._next_attempts, self._restarts)))
        return (self._restarts.wins > 0 or is_on_trial) and not has_lost
