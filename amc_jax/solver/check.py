"""Checks the search against plain retrying, by the wins that each has had for its cost.

The search differs from retrying in two ways, and each has a comparison of its own. A comparison
counts only what came after the search had a choice, since early wins are those of easy tasks.
"""

import dataclasses
from collections.abc import Sequence

from scipy import special

from amc_jax.solver.thresholds import THRESHOLDS
from amc_jax.store.branches import Branch


@dataclasses.dataclass
class Returns:
    """The wins and the cost of one way to go on. The older ones have faded."""

    wins: float = 0.0
    cost: float = 0.0

    def add(self, won: bool, cost: float) -> None:
        self.wins, self.cost = self.wins + won, self.cost + cost

    def beats(self, other: "Returns") -> bool:
        """Whether it surely wins more often for its cost.

        If both won equally often, each win would fall to this side with its share of the cost.
        """
        if not (self.cost and other.cost):
            return False
        share = self.cost / (self.cost + other.cost)
        chance_of_less = special.betainc(self.wins + 1 / 2, other.wins + 1 / 2, share)
        return bool(self.wins and 1 - chance_of_less > THRESHOLDS.sure)


class Check:
    """What giving up and forking have brought, beside what retrying did in their place.

    Attributes:
      going_on: Of branches after the point where the search would have given them up.
      giving_up: Of the search's own choices, once it has come to such a point on a task.
      forking, starting_afresh: Of each kind of branch, from a task's first fork on.
    """

    def __init__(self) -> None:
        self.going_on, self.giving_up = Returns(), Returns()
        self.forking, self.starting_afresh = Returns(), Returns()

    def observe(self, branches: Sequence[Branch], first: int = 0) -> None:
        """Takes in one task's branches from the `first` on."""
        if not first:
            for returns in vars(self).values():
                returns.wins *= 0.5 ** (1 / THRESHOLDS.half_life)
                returns.cost *= 0.5 ** (1 / THRESHOLDS.half_life)
        has_given_up = has_forked = False
        for index, branch in enumerate(branches):
            has_forked |= branch.parent is not None
            if index >= first and not branch.is_round:
                is_late = branch.late_cost > 0
                self.going_on.add(branch.won and is_late, branch.late_cost)
                chosen = branch.won and not is_late, branch.cost - branch.late_cost
                if has_given_up:
                    self.giving_up.add(*chosen)
                if has_forked:
                    (self.starting_afresh if branch.is_attempt else self.forking).add(*chosen)
            has_given_up |= branch.is_cut or branch.late_cost > 0
