"""A solver's branches on one task, as the notes of its episode keep them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from amc_jax.store import records
from amc_jax.trajectory import Trajectory

BEGAN_IN_ROUNDS = "began_in_rounds"  # Marks a task that a release with rounds left unfinished.
_SHORTEST_OLD_STALL = 5  # Version 1 ended an attempt after no fewer steps that showed nothing new.


class Branch(NamedTuple):
    """One run of calls: a fresh attempt, or a fork that goes on from a state of an earlier branch.

    Attributes:
      number: Its place among the task's branches. One that was lost leaves a gap.
      cost: As in `Bill.cost`. It is 0 in the records of releases that counted only calls.
      is_cut: Whether the search gave it up.
      late_cost: What it cost after the search would have given it up, if it went on all the same.
      parent, start: Of a fork: the number of the branch that it left, and the steps it inherits.
      scores: A user's value's, after each of its own calls that did not end it.
      replay_seconds: What a fork took to get to its start.
      is_round: Whether it was a round of several particles, as version 1 had them.
    """

    number: int
    calls: int
    cost: float = 0.0
    won: bool = False
    is_cut: bool = False
    late_cost: float = 0.0
    parent: int | None = None
    start: int = 0
    scores: Sequence[float | None] = ()
    replay_seconds: float = 0.0
    is_round: bool = False

    @property
    def is_attempt(self) -> bool:
        return self.parent is None and not self.is_round

    def record(self) -> dict[str, Any]:
        defaults = self._field_defaults
        return {k: v for k, v in self._asdict().items() if k not in defaults or v != defaults[k]}

    @classmethod
    def of_round(cls, number: int, particles: int, calls: int, won: bool, costs: Any) -> "Branch":
        """From version 1, whose `costs` may be missing."""
        cost, by_stall, is_cut, *_ = costs or (0.0, (), False)
        late_cost = 0.0 if is_cut else sum(by_stall[_SHORTEST_OLD_STALL:])
        return cls(number, calls, cost, won, is_cut, late_cost, is_round=particles > 1)


class Walk(NamedTuple):
    """A trajectory to learn from. Its own calls begin at `start`. `scores` are for all steps."""

    trajectory: Trajectory
    start: int = 0
    scores: Sequence[float | None] = ()
    is_cut: bool = False


Lesson = Callable[[], Sequence[Walk]]  # Loads what was tried at one task.


def branches_in(notes: Mapping[str, Any]) -> list[Branch]:
    if "branches" in notes:
        return [Branch(**record) for record in notes["branches"]]
    rounds = notes["rounds"]
    costs = notes.get("costs", [()] * len(rounds))
    last = len(rounds) - 1
    return [
        Branch.of_round(n, particles, calls, notes["solved"] and n == last, costs[n])
        for n, (particles, calls, _) in enumerate(rounds)
    ]


def count_rounds(episodes: Iterable[Mapping[str, Any]]) -> tuple[int, int]:
    """How many episodes a release with rounds ended, and how many it only began."""
    notes = [episode.get("auto", {}) for episode in episodes]
    return sum("rounds" in one for one in notes), sum(BEGAN_IN_ROUNDS in one for one in notes)


def walks_in(record: dict[str, Any], value: str | None) -> list[Walk]:
    """Those of an episode. Scores are left out, unless they are from the `value` of that name."""
    notes = record["auto"]
    if "branches" not in notes:
        return [Walk(trajectory) for trajectory in records.training_group_in(record)]
    branches = branches_in(notes)
    if notes.get("value") != value:
        branches = [branch._replace(scores=()) for branch in branches]
    oldest_first = records.trajectories_in(record)[::-1]  # The last may be one that a cap ended.
    return walks_of(branches, oldest_first[: len(branches)])


def walks_of(branches: Sequence[Branch], trajectories: Sequence[Trajectory]) -> list[Walk]:
    walks: dict[int | None, Walk] = {}
    for branch, trajectory in zip(branches, trajectories, strict=True):
        inherited = [*walks[branch.parent].scores, *[None] * branch.start] if branch.start else []
        scores = (*inherited[: branch.start], *branch.scores)
        walks[branch.number] = Walk(trajectory, branch.start, scores, branch.is_cut)
    return list(walks.values())
