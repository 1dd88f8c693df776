"""Learns from the tasks so far, and plans the next one."""

import functools
from collections.abc import Callable, Mapping
from typing import Protocol

from amc_jax.solver import allowance
from amc_jax.solver.giving_up.learner import GivingUpLearner, attempts_in
from amc_jax.solver.model import Fits, TrainingGroup
from amc_jax.solver.plan import Plan
from amc_jax.solver.progress import Finished, RoundsSoFar, RunningMean
from amc_jax.solver.steering import SteeringLearner
from amc_jax.store.rounds import rounds_in


class PlanDraft(Protocol):
    """One learner's part of a plan, fixed at one moment but for a fit that may be pending."""

    def applied_to(self, plan: Plan, wait: bool) -> Plan:
        """Returns the plan with that part. Only if told to does it `wait` for another's fit."""


class Learner:
    """What the tasks so far have taught the solver about costs, steering and giving up.

    Its state follows from the stored notes of each task, in order, so a resume rebuilds it.
    """

    def __init__(
        self,
        fits: Fits,
        logged: Mapping[str, TrainingGroup] | None = None,
        value: str | None = None,
    ) -> None:
        """`value` names the user's own, if there is one."""
        self.tasks = 0
        self._giving_up = GivingUpLearner(fits.prospects, logged or {})
        self._steering = SteeringLearner(fits.values, logged or {}, value, self._giving_up.forget)
        self._attempt_cost, self._particle_share = RunningMean(), RunningMean()
        self._longest_win = 0

    def absorb(self, finished: Finished | None) -> None:
        """Takes in the next task, or None if it failed."""
        self.tasks += 1
        if finished is None:
            return
        notes, attempts = finished.notes, functools.partial(attempts_in, finished.load)
        was_paused, rounds = self._steering.is_paused, rounds_in(notes)
        self.observe(
            RoundsSoFar(finished.episode, rounds, finished.observed, notes.get("value"), attempts)
        )
        self._steering.absorb(finished, was_paused, self.tasks)

    def observe(self, progress: RoundsSoFar) -> None:
        """Takes in the new rounds of a task that may still be running."""
        rounds, first = progress.rounds, progress.first
        if not rounds[first:]:
            return
        shares = allowance.shares(rounds, allowance.attempt_cost(rounds, self._attempt_cost.value))
        for one, share in zip(rounds[first:], shares[first:], strict=True):
            if one.won:
                self._longest_win = max(self._longest_win, one.calls // one.particles)
            elif one.cost and one.is_steered:
                self._particle_share.add(share / one.particles)
            elif one.cost and not one.is_cut:
                self._attempt_cost.add(one.cost)
        self._giving_up.observe(progress)
        self._steering.observe(progress, shares, self.tasks)

    def planner(self, index: int, wait: bool, opens_a_share: bool = False) -> Callable[[], Plan]:
        """Returns a function that makes a task's plan from what is known now. It may fit a model.

        A first attempt `opens_a_share` of a budget that other tasks' first attempts could have.
        """
        plan = Plan(
            attempt_cost=self._attempt_cost.value,
            particle_share=self._particle_share.value,
            longest_win=self._longest_win,
        )
        drafts = self._steering.draft(index), self._giving_up.draft(index, opens_a_share)
        return functools.partial(_completed, plan, drafts, wait)


def _completed(plan: Plan, drafts: tuple[PlanDraft, ...], wait: bool) -> Plan:
    for draft in drafts:
        plan = draft.applied_to(plan, wait)
    return plan
