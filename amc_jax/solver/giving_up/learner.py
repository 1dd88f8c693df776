"""Learns from the tasks so far whether, and by what, to give up attempts at the next one."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import NamedTuple

from amc_jax.solver.giving_up.check import GivingUpCheck
from amc_jax.solver.model import Models, PendingFit, Refits, TrainingGroup
from amc_jax.solver.plan import Kind, Plan
from amc_jax.solver.progress import LoadEpisode, PlainAttempt, RoundsSoFar
from amc_jax.solver.thresholds import THRESHOLDS
from amc_jax.store import records
from amc_jax.store.rounds import rounds_in


class GivingUpDraft(NamedTuple):
    """All that decides how one task's attempts are given up. Fields are as in `Plan`."""

    fit: PendingFit | None
    gives_up: bool
    growth: float
    is_proven: bool

    def applied_to(self, plan: Plan, wait: bool) -> Plan:
        if plan.kind is Kind.UNFORKABLE:
            return plan
        # The model that steers learns from whole attempts, and a pause judges it by them.
        is_spared = plan.kind is Kind.PAUSED or (plan.kind is Kind.BY_MODEL and not self.is_proven)
        return dataclasses.replace(
            plan,
            prospects=self.fit.model(wait) if self.fit else None,
            gives_up=self.gives_up and not is_spared,
            growth=self.growth,
            is_proven=self.is_proven,
        )


class GivingUpLearner:
    """A model of an attempt's prospects, and the check of giving up against real outcomes."""

    def __init__(self, models: Models, logged: Mapping[str, TrainingGroup]) -> None:
        self._refits = Refits(models, THRESHOLDS.recent_tasks)
        self.forget = self._refits.forget
        self._check = GivingUpCheck()
        self._rise = self._rise_if_doubling = 0.0
        for task, group in logged.items():
            self._refits.add(f"logged {task}", functools.partial(_whole_attempts, group))
        self._refits.schedule(self._refits.added)

    def observe(self, progress: RoundsSoFar) -> None:
        self._check.observe(progress.rounds, progress.first)
        if attempts := [one for one in progress.rounds[progress.first :] if one.first_cost]:
            for one in attempts:
                self._rise += one.cost - one.calls * one.first_cost
                self._rise_if_doubling += one.first_cost * one.calls * (one.calls - 1) / 2
            self._refits.add(progress.episode, progress.attempts)
            self._refits.schedule(self._refits.added)

    def draft(self, index: int, opens_a_share: bool) -> GivingUpDraft:
        return GivingUpDraft(
            self._refits.newest,
            self._check.allows_giving_up(index, opens_a_share),
            max(self._rise / (self._rise_if_doubling or 1), 0),
            self._check.shows_a_clear_gain,
        )


def attempts_in(load: LoadEpisode) -> list[PlainAttempt]:
    """Returns the plain attempts of a stored episode."""
    notes = (record := load())["auto"]
    trajectories = records.result_from(record, records.task_of(record)).trajectories
    plain = (one for one in rounds_in(notes) if not one.is_steered)
    pairs = zip(notes["attempts"], plain, strict=True)
    return [PlainAttempt(trajectories[index], one.is_cut) for index, one in pairs]


def _whole_attempts(group: TrainingGroup) -> list[PlainAttempt]:
    return [PlainAttempt(trajectory) for trajectory in group()]
