"""What a solver tells of itself: its approach, tasks and bill, and what holds it back."""

import collections
import threading
from typing import Any

from amc_jax.policies.paid import Usage
from amc_jax.report import spending
from amc_jax.search.step_limit import Cuts
from amc_jax.store.records import EpisodeRecord
from amc_jax.util import reporting

SOLVED, UNSOLVED, FAILED, PENDING = STATES = "solved", "unsolved", "failed", "pending"


class Status:
    """What a solver reports about itself. Threads may share it."""

    def __init__(self, max_steps: int) -> None:
        self._max_steps = max_steps
        self._cuts, self._has_advised = Cuts(), False
        self._lock = threading.Lock()
        self.clear()

    def clear(self) -> None:
        self.approach = "retrying, since no task has been tried"
        self._final: collections.Counter[str] = collections.Counter()
        self._final_usage: Any = collections.Counter()
        self._open: dict[str, tuple[str, Usage]] = {}

    def __str__(self) -> str:
        with self._lock:
            tally = self._tally()
        return ". ".join(filter(None, [self.approach, tally, self._advice]))

    def track(self, episode: str, state: str, usage: Usage) -> None:
        """Notes an episode with no final result. Its `usage` may go on growing."""
        with self._lock:
            self._open[episode] = state, usage

    def remember(self, episode: str, record: EpisodeRecord) -> None:
        """Counts a stored record, which must be given only once."""
        self.approach, usage = record["auto"]["approach"], record["usage"]
        state = SOLVED if record["auto"]["solved"] else UNSOLVED
        with self._lock:
            self._open[episode] = PENDING if record.get("out_of_budget") else state, usage
            if not record.get("incomplete"):
                del self._open[episode]
                self._final[state] += 1
                self._final_usage.update(usage)

    def add(self, record: EpisodeRecord, is_new: bool) -> None:
        """Notes a result that is returned. A new one may bring a warning."""
        self.approach = record["auto"]["approach"]
        if not is_new:
            return
        if (max_reward := record["auto"]["max_reward"]) is None:
            reporting.warn(
                "The environment has no max_reward, so every task takes all its attempts. "
                "Pass Solver(..., max_reward=1.0) if that is the score of a solved task.",
            )
        with self._lock:
            self._cuts += Cuts.of(record, self._max_steps, max_reward)
            advice = "" if self._has_advised else self._advice
            self._has_advised |= bool(advice)
        if advice:
            reporting.warn(advice)

    def _tally(self) -> str:
        counts, usage, unfinished = (
            self._final.copy(),
            self._final_usage.copy(),
            collections.Counter[str](),
        )
        for state, growing in self._open.values():
            counts[state] += 1
            usage.update(so_far := dict[str, Any](growing))
            unfinished.update(so_far if state in (FAILED, PENDING) else {})
        states = ", ".join(f"{counts[state]:,} {state}" for state in STATES if counts[state])
        bill = spending.in_words(spending.split(usage, unfinished))
        return states and f"Tasks: {states}. Spent: {bill}"

    @property
    def _advice(self) -> str:
        return self._cuts.advice("max_steps", self._max_steps)
