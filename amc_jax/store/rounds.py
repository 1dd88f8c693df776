"""A solver's rounds on one task, as the notes of its episode keep them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple


class Round(NamedTuple):
    """One plain attempt, or one steered search with several particles.

    An attempt is doubted from the step at which a fresh one promised more.

    Attributes:
      cost: As in `Bill.cost`. It is 0 if it was not recorded.
      first_cost, late_cost: Of a plain attempt: its first call, and those after it was doubted.
      is_cut: Whether it was a plain attempt that was given up.
      by_value: Whether the user's own value steered it.
      hit_limit: Whether it was a plain attempt that the step limit ended.
    """

    particles: int
    calls: int
    best_reward: float
    won: bool = False
    cost: float = 0.0
    first_cost: float = 0.0
    late_cost: float = 0.0
    is_cut: bool = False
    by_value: bool = False
    hit_limit: bool = False

    @property
    def is_steered(self) -> bool:
        return self.particles > 1

    @property
    def is_doubted(self) -> bool:
        return self.is_cut or self.late_cost > 0

    @property
    def spent(self) -> tuple[Any, ...]:
        """The fields from `cost` on."""
        return self[self._fields.index("cost") :]


def as_notes(rounds: Sequence[Round]) -> dict[str, Any]:
    return {
        "rounds": [(one.particles, one.calls, one.best_reward) for one in rounds],
        "spent": [one.spent for one in rounds],
    }


def rounds_in(notes: Mapping[str, Any]) -> list[Round]:
    outcomes, spent = notes["rounds"], notes["spent"]
    wins = [notes["solved"] and number == len(outcomes) - 1 for number in range(len(outcomes))]
    return [
        Round(particles, calls, best_reward, won, *rest)
        for (particles, calls, best_reward), won, rest in zip(outcomes, wins, spent, strict=True)
    ]
