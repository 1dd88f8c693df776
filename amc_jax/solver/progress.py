"""The branches that have ended on one task: their budget, their result, and their notes."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from amc_jax.agents.workspace import kept_files
from amc_jax.errors import CopyError, TaskError
from amc_jax.search.result import COUNTS, Result
from amc_jax.solver.branch import Traits
from amc_jax.store import records
from amc_jax.store.branches import Branch, Lesson, walks_of
from amc_jax.training.linear.pairs import has_pairs
from amc_jax.trajectory import Scoring, Trajectory


class Played(NamedTuple):
    """A branch that has ended. `lineage` is as in `Origin`."""

    branch: Branch
    result: Result
    lineage: Sequence[int] = ()

    def note(self, traits: Traits) -> dict[str, Any]:
        kept = {"branch": self.branch.record(), "lineage": self.lineage}
        return traits._asdict() | kept | {"result": records.result_record(self.result)}

    @classmethod
    def of(cls, note: dict[str, Any], number: int, task: Any) -> tuple["Played", Traits]:
        """It also reads the note of a plain attempt from a release that searched in rounds."""
        result, scoring = records.result_from(note["result"], task), Scoring(*note["scoring"])
        if "branch" in note:
            branch = Branch(**note["branch"])
        else:
            won = scoring.solves(result.best)
            branch = Branch.of_round(number, 1, result.policy_calls, won, note.get("costs"))
        size = note.get("opening_size", len(result.best.instruction))
        played = cls(branch, result, note.get("lineage", ()))
        return played, Traits(scoring, note["replayable"], size)


@dataclasses.dataclass
class Progress:
    """What has been done on one task.

    Attributes:
      played: By number.
      begun, attempts_begun: Branches of any kind, and fresh attempts. The lost ones count too.
      failures, lost_calls: Of the branches that were lost.
      ran_out: Whether the account's cap has ended the task.
      broken_off: The branch that was running then.
    """

    task: Any
    max_steps: int
    traits: Traits = Traits()
    played: dict[int, Played] = dataclasses.field(default_factory=dict)
    begun: int = 0
    attempts_begun: int = 0
    failures: list[TaskError] = dataclasses.field(default_factory=list)
    lost_calls: int = 0
    ran_out: bool = False
    broken_off: Result | None = None
    solved: bool = False

    @property
    def branches(self) -> list[Branch]:
        return [one.branch for one in self.played.values()]

    @property
    def results(self) -> list[Result]:
        ended = [one.result for one in self.played.values()]
        return [*ended, self.broken_off] if self.broken_off else ended

    @property
    def has_an_end(self) -> bool:
        """Whether some branch has run its course."""
        return not all(one.branch.is_cut for one in self.played.values())

    @property
    def stops_short(self) -> bool:
        """Whether the search would give up every branch, though those that went on had an end."""
        return all(
            branch.is_cut or (branch.late_cost and result.best.done)
            for branch, result, _ in self.played.values()
        )

    def lesson(self) -> Lesson:
        """What it can teach while it is still open."""
        trajectories = [one.result.best for one in self.played.values()]
        return functools.partial(walks_of, self.branches, trajectories)

    def count(self, is_attempt: bool) -> None:
        self.begun, self.attempts_begun = self.begun + 1, self.attempts_begun + is_attempt

    def add(self, played: Played) -> None:
        self.played[played.branch.number] = played
        self.count(played.branch.is_attempt)
        self.solved |= played.branch.won
        if played.result.files:
            for beaten in {one.files for one in self.results if one.files} - {
                self.result_so_far().files
            }:
                kept_files.discard(beaten)

    def used(self, attempt_cost: float, *running: Branch) -> float:
        """How many of the task's `attempts` are gone.

        A whole attempt counts as one, and so does a branch that was lost. Any other counts by its
        cost, against that of a usual attempt or the task's dearest, and at least by its calls.
        """
        branches = [*self.branches, *running]
        unit = max([attempt_cost, *(one.cost for one in branches)]) or 1
        whole = [one.is_attempt and not one.is_cut for one in branches]
        parts = (max(one.cost / unit, one.calls / self.max_steps) for one in branches)
        shares = (1 if is_whole else part for is_whole, part in zip(whole, parts, strict=True))
        return len(self.failures) + sum(shares)

    def result(self) -> Result:
        """All branches as one, the newest first. It raises if each was lost or given up."""
        if self.failures and not (self.has_an_end or self.ran_out):
            raise self.failures[0]
        return self.result_so_far()

    def result_so_far(self) -> Result:
        if not (results := self.results):
            empty = Trajectory(self.task, "")
            return Result(empty, [empty], np.ones(1))
        trajectories, scoring = [one.best for one in reversed(results)], self.traits.scoring
        top = max(map(scoring.rank, trajectories))
        # Of equals, one that ran its course is the better answer.
        ended = [t for t in trajectories if t.done or len(t.steps) >= self.max_steps]
        best = scoring.best([t for t in ended if scoring.rank(t) == top] or trajectories)
        weights = np.array([scoring.rank(t) == top for t in trajectories], float)
        counts: Any = {name: sum(getattr(one, name) for one in results) for name in COUNTS}
        counts["policy_calls"] += self.lost_calls
        failures = tuple(f.traceback if isinstance(f, CopyError) else str(f) for f in self.failures)
        files = next(one.files for one in results if one.best is best)
        weights /= weights.sum()
        return Result(best, trajectories, weights, failures=failures, files=files, **counts)

    def notes(self) -> dict[str, Any]:
        """For the episode's record. `lesson` has the trajectories that `train` may learn from."""
        scoring, trajectories = self.traits.scoring, self.result().trajectories
        # Beside a finished attempt below 0, an unfinished one would teach a model to stall.
        misleads = any(
            t.total_reward < 0 or (scoring.solves(t) and t.total_reward <= 0) for t in trajectories
        )
        lesson = {
            trajectory.steps: index
            for index, trajectory in enumerate(trajectories)
            if not misleads or scoring.is_scored(trajectory)
        }.values()
        return {
            "branches": [branch.record() for branch in self.branches],
            "solved": self.solved,
            "max_reward": scoring.max_reward,
            "replayable": self.traits.replayable,
            "lesson": list(lesson) if has_pairs([trajectories[i] for i in lesson]) else [],
        }
