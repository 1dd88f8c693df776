"""Learns from the tasks so far whether, and by what, to give up attempts at the next one."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from amc_jax.solver.giving_up.check import GivingUpCheck
from amc_jax.solver.giving_up.fitting import Lesson, PlainAttempt
from amc_jax.solver.model import Models, PendingFit, TrainingGroup
from amc_jax.solver.plan import GivingUp, Kind
from amc_jax.solver.thresholds import THRESHOLDS
from amc_jax.store import records
from amc_jax.store.rounds import Round, rounds_in


class GivingUpLearner:
    """What the plain attempts so far have shown about giving up."""

    def __init__(self, models: Models, logged: Mapping[str, TrainingGroup]) -> None:
        self._models = models
        self._check = GivingUpCheck()
        self._lessons: dict[str, Lesson] = {  # By episode, the newest last.
            f"logged {task}": functools.partial(_whole_attempts, group)
            for task, group in logged.items()
        }
        self._fitted, self._unfitted, self._forgotten = 0, len(self._lessons), 0  # Of lessons.
        self._fit: PendingFit | None = None
        self._rise = self._rise_if_doubling = 0.0
        self._ends_pay = False
        self._refit_if_due()

    def observe(self, episode: str, rounds: Sequence[Round], first: int, lesson: Lesson) -> None:
        """Takes in an episode's rounds from the `first` on. Its lesson replaces any earlier one."""
        self._check.observe(rounds, first)
        if not (attempts := [one for one in rounds[first:] if one.first_cost]):
            return
        for one in attempts:
            self._rise += one.cost - one.calls * one.first_cost
            self._rise_if_doubling += one.first_cost * one.calls * (one.calls - 1) / 2
            self._ends_pay |= bool(one.best_reward) and not (one.won or one.is_cut)
        self._lessons.pop(episode, None)
        self._lessons[episode] = lesson
        self._unfitted += 1
        self._refit_if_due()

    def planner(self, index: int, wait: bool, opens_a_share: bool) -> Callable[[Kind], GivingUp]:
        """Fixes all that a plan depends on. Calling the result may fit a model."""
        fit, is_allowed = self._fit, self._check.allows_giving_up(index, opens_a_share)
        growth, ends_pay = max(self._rise / (self._rise_if_doubling or 1), 0), self._ends_pay
        is_proven = self._check.shows_a_clear_gain
        # The model that steers learns from whole attempts, and a pause judges it by them.
        spared = (Kind.PAUSED,) if is_proven else (Kind.PAUSED, Kind.BY_MODEL)

        def plan(kind: Kind) -> GivingUp:
            model = self._models.made(fit, wait) if fit else None
            return GivingUp(model, is_allowed and kind not in spared, growth, ends_pay, is_proven)

        return plan

    def forget(self) -> None:
        """Drops the model and what it was fitted to, for when the tasks have changed."""
        self._lessons, self._fit = {}, None
        self._forgotten += self._fitted + self._unfitted
        self._fitted = self._unfitted = 0

    def _refit_if_due(self) -> None:
        while len(self._lessons) > THRESHOLDS.recent_tasks:
            del self._lessons[next(iter(self._lessons))]
        due = min(2 * THRESHOLDS.growth * self._fitted, THRESHOLDS.recent_tasks)
        if self._unfitted >= due and len(self._lessons) >= THRESHOLDS.least_tasks:
            self._fitted, self._unfitted = self._fitted + self._unfitted, 0
            name = f"{self._forgotten + self._fitted:09}"
            self._fit = PendingFit(name, tuple(self._lessons.values()))


def attempts_in(load: Callable[[], dict[str, Any]]) -> list[PlainAttempt]:
    """The plain attempts of a stored episode."""
    notes = (record := load())["auto"]
    trajectories = records.result_from(record, records.task_of(record)).trajectories
    plain = (one for one in rounds_in(notes) if not one.is_steered)
    pairs = zip(notes["attempts"], plain, strict=True)
    return [PlainAttempt(trajectories[index], one.is_cut) for index, one in pairs]


def _whole_attempts(group: TrainingGroup) -> list[PlainAttempt]:
    return [PlainAttempt(trajectory) for trajectory in group()]
