"""What the solver's learners are told of a task."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

from amc_jax.store import records
from amc_jax.store.rounds import Round
from amc_jax.trajectory import Trajectory

LoadEpisode = Callable[[], records.EpisodeRecord]


class PlainAttempt(NamedTuple):
    """An attempt that was not steered, and whether it was given up."""

    trajectory: Trajectory
    is_cut: bool = False


LoadAttempts = Callable[[], Sequence[PlainAttempt]]  # Of one episode, the oldest first.


class RoundsSoFar(NamedTuple):
    """An episode's rounds, which are new from the `first` on. `value` names the one it had."""

    episode: str
    rounds: Sequence[Round]
    first: int
    value: str | None
    attempts: LoadAttempts


class Finished(NamedTuple):
    """A task that has ended. So many of its rounds as are `observed` are known already."""

    task: str
    episode: str
    notes: records.SolverNotes
    load: LoadEpisode
    observed: int = 0


@dataclasses.dataclass
class RunningMean:
    """A mean of roughly the last thousand numbers."""

    total: float = 0.0
    count: float = 0.0

    def add(self, number: float, count: float = 1) -> None:
        self.total, self.count = 0.999 * self.total + number, 0.999 * self.count + count

    @property
    def value(self) -> float | None:
        return self.total / self.count if self.count else None
