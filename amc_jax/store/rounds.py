"""A solver's rounds on one task, as the notes of its episode keep them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple


class Round(NamedTuple):
    """One plain attempt, or one steered search with several particles.

    Attributes:
      cost: As in `Bill.cost`. It is 0 in the records of releases that counted only calls.
      by_stall: Of a plain attempt: at index n, what it spent while its longest stall was n steps.
      is_cut: Whether it was a plain attempt that was ended for stalling.
      by_value: Whether the user's own value steered it.
      hit_limit: Whether it was a plain attempt that the step limit ended.
    """

    particles: int
    calls: int
    best_reward: float
    won: bool = False
    cost: float = 0.0
    by_stall: Sequence[float] = ()
    is_cut: bool = False
    by_value: bool = False
    hit_limit: bool = False

    @property
    def is_steered(self) -> bool:
        return self.particles > 1

    def has_stalled(self, steps: int) -> bool:
        return len(self.by_stall) + self.is_cut > steps

    def cost_after_stalling(self, steps: int) -> float:
        return sum(self.by_stall[steps:])


def as_notes(rounds: Sequence[Round]) -> dict[str, Any]:
    return {
        "rounds": [(one.particles, one.calls, one.best_reward) for one in rounds],
        "costs": [
            (one.cost, one.by_stall, one.is_cut, one.by_value, one.hit_limit) for one in rounds
        ],
    }


def rounds_in(notes: Mapping[str, Any]) -> list[Round]:
    outcomes = notes["rounds"]
    costs = notes.get("costs", [()] * len(outcomes))
    wins = [notes["solved"] and number == len(outcomes) - 1 for number in range(len(outcomes))]
    return [
        Round(particles, calls, best_reward, won, *cost)
        for (particles, calls, best_reward), won, cost in zip(outcomes, wins, costs, strict=True)
    ]
