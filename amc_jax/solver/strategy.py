"""Decides, from the tasks so far, whether the next one is retried or steered."""

import collections
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from amc_jax.solver import allowance
from amc_jax.solver.efficiency import SteeringMonitor
from amc_jax.solver.giving_up.fitting import Lesson
from amc_jax.solver.giving_up.learner import GivingUpLearner, attempts_in
from amc_jax.solver.model import Fits, Model, PendingFit, TrainingGroup
from amc_jax.solver.plan import GivingUp, Kind, Plan
from amc_jax.solver.thresholds import THRESHOLDS
from amc_jax.store import records
from amc_jax.store.rounds import Round, rounds_in

Loader = Callable[[], dict[str, Any]]  # Gives an episode's whole record.

_DROPPED = "; your value is left out, since it solved less than retrying"


class Finished(NamedTuple):
    """A task that has ended, as the learner sees it.

    `notes` is the `auto` part of the episode's record. `observed` rounds are known already.
    """

    task: str
    episode: str
    notes: dict[str, Any]
    load: Loader
    observed: int = 0

    @property
    def group(self) -> TrainingGroup:
        load = self.load
        return lambda: records.training_group_in(load())


class RoundsSoFar(NamedTuple):
    """An episode's rounds, which are new from the `first` on. `value` names the one it had."""

    episode: str
    rounds: Sequence[Round]
    first: int
    value: str | None
    lesson: Lesson


@dataclasses.dataclass
class _Mean:
    """A running mean of roughly the last thousand numbers."""

    total: float = 0.0
    count: float = 0.0

    def add(self, number: float, count: float = 1) -> None:
        self.total, self.count = 0.999 * self.total + number, 0.999 * self.count + count

    @property
    def value(self) -> float | None:
        return self.total / self.count if self.count else None


class Learner:
    """What the tasks so far have taught the solver.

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
        self._models = fits.values
        self._giving_up = GivingUpLearner(fits.prospects, logged or {})
        self._value = value
        self._own, self._given = SteeringMonitor(by_value=False), SteeringMonitor(by_value=True)
        self._groups: dict[str, tuple[TrainingGroup, ...]] = {}  # By task, the newest last.
        self._since_pause: list[tuple[str, TrainingGroup]] = []
        self._fitted = self._unfitted = 0  # Counts of groups.
        self._fit: PendingFit | None = None
        self._attempt_cost, self._particle_share = _Mean(), _Mean()
        self._longest_win = 0
        self._repetition = _Mean()
        self._successes: dict[int, _Mean] = collections.defaultdict(_Mean)
        self._dense, self._replayable, self._may_fork = False, True, True
        for task, group in (logged or {}).items():
            self._remember(task, group)
        self._refit_if_due()

    def absorb(self, finished: Finished | None) -> None:
        """Takes in the next task, or None if it failed."""
        self.tasks += 1
        if finished is None:
            return
        notes, was_paused = finished.notes, self._own.paused_until is not None
        self._dense |= notes["dense"]
        self._replayable = notes.get("kind") != Kind.UNFORKABLE.name
        self._may_fork = notes.get("kind") != Kind.UNINVITED.name or self._value is not None
        lesson = functools.partial(attempts_in, finished.load)
        rounds, value = rounds_in(notes), notes.get("value")
        self.observe(RoundsSoFar(finished.episode, rounds, finished.observed, value, lesson))
        if notes.get("repetition") is not None:
            self._repetition.add(notes["repetition"])
        if notes["lesson"]:
            self._remember(finished.task, finished.group)
        if was_paused:
            self._review_model(finished)
        if notes.get("value") == self._value:
            self._review_value(notes.get("value_agreement"))
        if self._own.paused_until is None:
            self._refit_if_due()

    def observe(self, progress: RoundsSoFar) -> None:
        episode, rounds, first, value, lesson = progress
        if not rounds[first:]:
            return
        attempt_cost = allowance.attempt_cost(rounds, self._attempt_cost.value)
        shares = allowance.shares(rounds, attempt_cost)
        for number, one in enumerate(rounds[first:], first):
            if one.won:
                self._longest_win = max(self._longest_win, one.calls // one.particles)
            elif one.cost and one.is_steered:
                self._particle_share.add(shares[number] / one.particles)
            elif one.cost and not one.is_cut:
                self._attempt_cost.add(one.cost)
            if not any(earlier.is_steered for earlier in rounds[: number + 1]):
                self._successes[int(sum(shares[:number]))].add(one.won, shares[number])
        self._giving_up.observe(episode, rounds, first, lesson)
        self._own.observe(rounds, first, shares, self.tasks)
        if value is not None and value == self._value:
            self._given.observe(rounds, first, shares, self.tasks)

    def planner(self, index: int, wait: bool, opens_a_share: bool = False) -> Callable[[], Plan]:
        """Fixes all that the plan for a task depends on. Calling the result may fit a model.

        A first attempt `opens_a_share` of a budget that other tasks' first attempts could have.
        """
        giving_up = self._giving_up.planner(index, wait, opens_a_share)
        replayable, may_fork = self._replayable, self._may_fork
        fit, informative, paused_until = self._fit, len(self._groups), self._own.paused_until
        is_dropped = self._given.paused_until is not None
        by_value = self._value is not None and not is_dropped
        needs_a_model = replayable and may_fork and not by_value
        factor = (self._given if by_value else self._own).factor
        worth = f"a steered token seems worth {factor:.1f} tokens of retrying"
        bar = self._bar()
        every = THRESHOLDS.control_every * max(1, round(factor))  # A control forgoes that gain.
        is_control = index % every == every - 1
        base = Plan(
            dense=self._dense,
            plain=self._plain_attempts(),
            is_control=is_control,
            tests_value=is_dropped,
            attempt_cost=self._attempt_cost.value,
            particle_share=self._particle_share.value,
            longest_win=self._longest_win,
        )

        # A z-score that is looked at after every fit proves nothing, so the words claim little.
        def decide(model: Model | None) -> tuple[Kind, str]:
            z = model.checkpoint.card.evidence if model else 0.0
            if not may_fork:
                return Kind.UNINVITED, Kind.UNINVITED.value
            if paused_until is not None and not by_value:
                why = f"until task {paused_until}, since steering solved less than retrying"
                return Kind.PAUSED, f"retrying {why}"
            if is_control and (by_value or z >= bar or base.dense):
                why = f"as on one task in {every}, to check that steering does better"
                return Kind.CONTROL, f"retrying, {why}"
            if by_value:
                return Kind.BY_VALUE, f"steering by your value, with which {worth}"
            if not model:
                why = f"{THRESHOLDS.least_tasks} tasks have had both better and worse attempts"
                why = "a model is ready" if fit else f"{why} ({informative} so far)"
                return Kind.LEARNING, f"retrying, until {why}"
            if z < bar:
                why = f"the model shows too little skill on held-out tasks (z = {z:.1f})"
                return Kind.DOUBTING, f"retrying, since {why}"
            why = f"the model looks worth trying on held-out tasks (z = {z:.1f})"
            return Kind.BY_MODEL, f"steering, since {why} and {worth}"

        def plan() -> Plan:
            model = self._models.made(fit, wait) if fit and needs_a_model else None
            kind, approach = decide(model)
            approach += _DROPPED if is_dropped else ""
            rule = giving_up(kind) if replayable else GivingUp()
            return dataclasses.replace(
                base, kind=kind, approach=approach, model=model, giving_up=rule
            )

        return plan

    def _bar(self) -> float:
        """Particles that repeat each other leave little to choose from, so it takes more skill."""
        has_a_rival = self._dense or self._own.has_lost
        variety = max(1 - (self._repetition.value or 0), 0.1)
        return max(THRESHOLDS.bar + has_a_rival, THRESHOLDS.bar / variety**2)

    def _plain_attempts(self) -> int:
        plain = 1
        while self._successes[plain].total > THRESHOLDS.easy * (self._successes[plain].count + 4):
            plain += 1
        return plain

    def _remember(self, task: str, group: TrainingGroup) -> None:
        self._groups[task] = (*self._groups.pop(task, ()), group)[-THRESHOLDS.episodes_per_task :]
        self._unfitted += 1
        if len(self._groups) > THRESHOLDS.remembered_tasks:
            del self._groups[next(iter(self._groups))]

    def _review_model(self, finished: Finished) -> None:
        """The attempts of a pause show whether the model was to blame."""
        if finished.notes["lesson"]:
            self._since_pause.append((finished.task, finished.group))
            del self._since_pause[: -THRESHOLDS.remembered_tasks]
        self._own.rank(finished.notes["agreement"])
        if self.tasks < (self._own.paused_until or 0):
            return
        self._own.resume()
        newer, self._since_pause = self._since_pause, []
        if not self._own.has_ranked_well:
            self._groups, self._fit = {}, None  # The older ones no longer hold.
            self._fitted = self._unfitted = 0
            self._giving_up.forget()
            for task, group in newer:
                self._remember(task, group)

    def _review_value(self, agreement: float | None) -> None:
        """The user's value cannot be fitted again, so it stays out until it ranks attempts well."""
        given = self._given
        if given.paused_until is not None:
            given.rank(agreement)
            if self.tasks >= given.paused_until and given.has_ranked_well:
                given.resume()

    def _refit_if_due(self) -> None:
        due = min(THRESHOLDS.growth * self._fitted, THRESHOLDS.remembered_tasks)
        if self._unfitted >= due and len(self._groups) >= THRESHOLDS.least_tasks:
            self._fit = PendingFit(f"{self.tasks:09}", tuple(self._groups.values()))
            self._fitted, self._unfitted = self._fitted + self._unfitted, 0
