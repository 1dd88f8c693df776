"""Decides, from the tasks so far, whether the next one is retried or steered."""

import collections
import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from amc_jax.solver.efficiency import Efficiency, RoundOutcome
from amc_jax.solver.model import Fit, Model, Models, TrainingGroup
from amc_jax.solver.plan import Kind, Plan, RoundSummary
from amc_jax.solver.thresholds import THRESHOLDS


class Finished(NamedTuple):
    """`notes` is the `auto` part of the episode's record."""

    task: str
    notes: dict[str, Any]
    group: TrainingGroup


@dataclasses.dataclass
class _Mean:
    """Of roughly the last thousand."""

    total: float = 0.0
    count: float = 0.0

    def add(self, number: float) -> None:
        self.total, self.count = 0.999 * self.total + number, 0.999 * self.count + 1

    @property
    def value(self) -> float | None:
        return self.total / self.count if self.count else None


@dataclasses.dataclass
class _Pause:
    """After steering has lost. Attempts made meanwhile show whether the model is to blame."""

    end: int
    agreements: list[float] = dataclasses.field(default_factory=list)
    groups: list[tuple[str, TrainingGroup]] = dataclasses.field(default_factory=list)


class Learner:
    """Its state follows from the stored notes of each task, in order, so a resume rebuilds it."""

    def __init__(self, models: Models, logged: Mapping[str, TrainingGroup] | None = None) -> None:
        self.tasks = 0
        self._models = models
        self._efficiency = Efficiency()
        self._groups: dict[str, tuple[TrainingGroup, ...]] = {}  # By task, the newest last.
        self._unfitted = 0
        self._fit: Fit | None = None
        self._pause: _Pause | None = None
        self._next_pause = THRESHOLDS.first_pause
        self._attempt_calls, self._particle_calls = _Mean(), _Mean()
        self._successes: dict[int, _Mean] = collections.defaultdict(_Mean)
        self._dense, self._replayable = False, True
        for task, group in (logged or {}).items():
            self._remember(task, group)
        self._refit_if_due()

    def absorb(self, finished: Finished | None) -> None:
        """Takes in the next task, or None if it failed."""
        self.tasks += 1
        if finished is None:
            return
        notes = finished.notes
        self._dense |= notes["dense"]
        self._replayable = notes.get("kind") != Kind.UNFORKABLE.name
        self._count([RoundSummary(*summary) for summary in notes["rounds"]], notes["solved"])
        if notes["lesson"]:
            self._remember(finished.task, finished.group)
        if self._pause:
            self._wait(self._pause, finished)
        elif self._efficiency.chance_of_harm > THRESHOLDS.harmful:
            self._pause = _Pause(self.tasks + self._next_pause)
            self._next_pause *= 2
        elif self._efficiency.chance_of_harm < THRESHOLDS.safe:
            self._next_pause = max(THRESHOLDS.first_pause, self._next_pause - 1)
        if not self._pause:
            self._refit_if_due()

    def planner(self, index: int, wait: bool) -> Callable[[], Plan]:
        """Fixes all that the plan for a task depends on. Calling the result may fit a model."""
        fit, informative, pause = self._fit, len(self._groups), self._pause
        is_needed, bar, factor = self._replayable, self._bar(), self._efficiency.factor
        is_safe = self._efficiency.chance_of_harm < THRESHOLDS.safe
        every = THRESHOLDS.control_every_once_safe if is_safe else THRESHOLDS.control_every
        base = Plan(
            dense=self._dense,
            plain=self._plain_attempts(),
            attempt_calls=self._attempt_calls.value,
            particle_calls=self._particle_calls.value,
        )

        # A z-score that is looked at after every fit proves nothing, so the words claim little.
        def decide(model: Model | None) -> tuple[Kind, str]:
            z = model.checkpoint.card.evidence if model else 0.0
            if pause:
                why = f"until task {pause.end}, since steering solved less than retrying"
                return Kind.PAUSED, f"retrying {why}"
            if index % every == every - 1 and (z >= bar or base.dense):
                why = f"as on one task in {every}, to check that steering does better"
                return Kind.CONTROL, f"retrying, {why}"
            if not model:
                why = f"{THRESHOLDS.least_tasks} tasks have had both better and worse attempts"
                why = "a model is ready" if fit else f"{why} ({informative} so far)"
                return Kind.LEARNING, f"retrying, until {why}"
            if z < bar:
                why = f"the model shows too little skill on held-out tasks (z = {z:.1f})"
                return Kind.DOUBTING, f"retrying, since {why}"
            return Kind.BY_MODEL, (
                f"steering, since the model looks worth trying on held-out tasks (z = {z:.1f}) and "
                f"a steered call seems worth {factor:.1f} calls of retrying"
            )

        def plan() -> Plan:
            model = self._models.made(fit, wait) if fit and is_needed else None
            kind, approach = decide(model)
            return dataclasses.replace(base, kind=kind, approach=approach, model=model)

        return plan

    def _bar(self) -> float:
        if self._dense or self._next_pause > THRESHOLDS.first_pause:
            return THRESHOLDS.high_bar
        rising = THRESHOLDS.bar_per_root_task * math.sqrt(len(self._groups))
        return min(max(THRESHOLDS.low_bar, rising), THRESHOLDS.high_bar)

    def _plain_attempts(self) -> int:
        plain = 1
        while self._successes[plain].total > THRESHOLDS.easy * (self._successes[plain].count + 4):
            plain += 1
        return plain

    def _count(self, rounds: list[RoundSummary], solved: bool) -> None:
        outcomes = []
        for number, (particles, calls, best_reward) in enumerate(rounds):
            won, is_steered = solved and number == len(rounds) - 1, particles > 1
            if not won:
                (self._particle_calls if is_steered else self._attempt_calls).add(calls / particles)
            if all(earlier.particles == 1 for earlier in rounds[: number + 1]):
                self._successes[number].add(won)
            if number:
                attempt_calls = max(self._attempt_calls.value or 1, rounds[0].calls)
                cost = max(particles, calls / attempt_calls) if is_steered else 1
                first = rounds[0].best_reward
                improved = won or (best_reward > first and not math.isclose(best_reward, first))
                outcomes.append(RoundOutcome(is_steered, cost, improved))
        if outcomes:
            self._efficiency.observe(outcomes)

    def _remember(self, task: str, group: TrainingGroup) -> None:
        self._groups[task] = (*self._groups.pop(task, ()), group)[-THRESHOLDS.episodes_per_task :]
        self._unfitted += 1
        if len(self._groups) > THRESHOLDS.remembered_tasks:
            del self._groups[next(iter(self._groups))]

    def _wait(self, pause: _Pause, finished: Finished) -> None:
        if finished.notes["lesson"]:
            pause.groups.append((finished.task, finished.group))
            del pause.groups[: -THRESHOLDS.remembered_tasks]
        if finished.notes["agreement"] is not None:
            pause.agreements.append(finished.notes["agreement"])
        if self.tasks < pause.end:
            return
        self._pause = None
        self._efficiency.start_afresh()
        if sum(pause.agreements) < THRESHOLDS.good_agreement * (len(pause.agreements) + 1):
            self._groups, self._fit, self._unfitted = {}, None, 0  # The older ones no longer hold.
            for task, group in pause.groups:
                self._remember(task, group)

    def _refit_if_due(self) -> None:
        is_full = len(self._groups) == THRESHOLDS.remembered_tasks
        growth = THRESHOLDS.growth_when_full if is_full else THRESHOLDS.growth
        fitted = sum(map(len, self._groups.values())) - self._unfitted
        if len(self._groups) >= THRESHOLDS.least_tasks and self._unfitted >= growth * fitted:
            self._fit, self._unfitted = Fit(f"{self.tasks:09}", tuple(self._groups.values())), 0
