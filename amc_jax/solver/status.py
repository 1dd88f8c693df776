"""What a solver tells of itself: its approach, its gain, and what holds it back."""

import threading
from typing import Any

from amc_jax.report import retry_estimate
from amc_jax.report.retry_estimate import Spending
from amc_jax.search.step_limit import Cuts
from amc_jax.util import reporting


class Status:
    """What a solver reports about itself. Threads may share it."""

    def __init__(self, max_steps: int) -> None:
        self._max_steps = max_steps
        self._approach = "retrying, since no task has been tried"
        self._spendings: dict[str, Spending] = {}  # By episode, the newest last.
        self._cuts, self._has_advised = Cuts(), False
        self._lock = threading.Lock()

    def __str__(self) -> str:
        with self._lock:
            spendings = list(self._spendings.values())
        gain = retry_estimate.in_words(retry_estimate.estimate(spendings))
        return ". ".join(filter(None, [self._approach, gain, self._advice]))

    def remember(self, episode: str, record: dict[str, Any]) -> None:
        if spending := Spending.of(record):
            with self._lock:
                self._spendings[episode] = spending
                if len(self._spendings) > retry_estimate.MOST_TASKS:
                    del self._spendings[next(iter(self._spendings))]

    def add(self, episode: str, record: dict[str, Any], is_new: bool) -> None:
        """For each result that is returned. A new one may bring a warning."""
        self._approach = record["auto"]["approach"]
        if not is_new:
            return
        self.remember(episode, record)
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

    @property
    def _advice(self) -> str:
        return self._cuts.advice("max_steps", self._max_steps)
