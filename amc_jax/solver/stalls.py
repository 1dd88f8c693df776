"""When an attempt stalls, whether it pays better to let it go on or to start a new one.

A stall is a run of steps that show nothing new. It may be a loop, or just a task with few things
to say, so only outcomes can tell. New attempts count only at tasks where one has stalled, since
quick wins at easy tasks say nothing about those.
"""

from collections.abc import Sequence
from typing import NamedTuple

from amc_jax.solver.thresholds import THRESHOLDS
from amc_jax.store.rounds import Round


class Returns(NamedTuple):
    """For one patience: the wins and costs of attempts before such a stall, and after it.

    Attributes:
      loops: How many of them stalled, and then ran into the step limit.
    """

    wins_before: float = 0.0
    cost_before: float = 0.0
    wins_after: float = 0.0
    cost_after: float = 0.0
    loops: float = 0.0

    @property
    def favour_cutting(self) -> bool:
        """Each side gets some credit, so the one that has had little is tried next.

        While every stalled attempt has come to an end of its own, only real wins speak for cutting.
        """
        wins_before = self.wins_before + 0.5 * bool(self.loops)
        return wins_before * self.cost_after > (self.wins_after + 1) * self.cost_before


Stalls = tuple[Returns, ...]  # For each of `THRESHOLDS.patiences`.
NO_STALLS: Stalls = (Returns(),) * len(THRESHOLDS.patiences)


def with_rounds(stalls: Stalls, rounds: Sequence[Round], first: int = 0) -> Stalls:
    """Adds one task's rounds, from the `first` on."""

    def added(returns: Returns, patience: int) -> Returns:
        has_stalled = False
        for number, one in enumerate(rounds):
            after = one.cost_after_stalling(patience)
            if (has_stalled or after) and number >= first and not one.is_steered:
                more = Returns(
                    wins_before=one.won and not after,
                    cost_before=one.cost - after,
                    wins_after=one.won and after > 0,
                    cost_after=after,
                    loops=one.hit_limit and not one.won and after > 0,
                )
                returns = Returns(*map(sum, zip(returns, more, strict=True)))
            has_stalled |= one.has_stalled(patience)
        return returns

    return tuple(map(added, stalls, THRESHOLDS.patiences))


def share_of(one: Round) -> float:
    """How many of a task's `attempts` it uses up, at the least."""
    return THRESHOLDS.cut_share if one.is_cut else one.particles


def patience_of(stalls: Stalls) -> int | None:
    """The shortest stall at which cutting pays, if there is one."""
    pairs = zip(stalls, THRESHOLDS.patiences, strict=True)
    return next((patience for returns, patience in pairs if returns.favour_cutting), None)
