"""Learns from the tasks so far whether the next one is retried or steered."""

import collections
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from amc_jax.solver.efficiency import SteeringMonitor
from amc_jax.solver.model import Model, Models, PendingFit, Refits, TrainingGroup
from amc_jax.solver.plan import Kind, Plan
from amc_jax.solver.progress import Finished, LoadEpisode, RoundsSoFar, RunningMean
from amc_jax.solver.thresholds import THRESHOLDS
from amc_jax.store import records
from amc_jax.trajectory import Trajectory

_DROPPED = "; your value is left out, since it solved less than retrying"


class SteeringDraft(NamedTuple):
    """All that decides whether one task is steered.

    Attributes:
      barred: Why the environment is never steered, if it is not.
      bar: The z-score of held-out skill at which a model steers.
      factor: How many tokens of retrying a steered token seems worth.
      control_every: One task in so many is only retried.
    """

    task: int
    fit: PendingFit | None
    informative_tasks: int
    barred: Kind | None
    paused_until: int | None
    by_value: bool
    is_value_dropped: bool
    dense: bool
    plain: int
    bar: float
    factor: float
    control_every: int

    def applied_to(self, plan: Plan, wait: bool) -> Plan:
        needs_a_model = not (self.barred or self.by_value)
        model = self.fit.model(wait) if self.fit and needs_a_model else None
        is_control = (self.task + 1) % self.control_every == 0
        kind, approach = (self.barred, "") if self.barred else self._decision(model, is_control)
        return dataclasses.replace(
            plan,
            kind=kind,
            approach=(approach or kind.value) + _DROPPED * self.is_value_dropped,
            model=model,
            dense=self.dense,
            plain=self.plain,
            is_control=is_control,
            tests_value=self.is_value_dropped,
        )

    def _decision(self, model: Model | None, is_control: bool) -> tuple[Kind, str]:
        # A z-score that is looked at after every fit proves nothing, so the words claim little.
        z = model.checkpoint.card.evidence if model else 0.0
        worth = f"a steered token seems worth {self.factor:.1f} tokens of retrying"
        if self.paused_until is not None and not self.by_value:
            why = f"until task {self.paused_until}, since steering solved less than retrying"
            return Kind.PAUSED, f"retrying {why}"
        if is_control and (self.by_value or z >= self.bar or self.dense):
            why = f"as on one task in {self.control_every}, to check that steering does better"
            return Kind.CONTROL, f"retrying, {why}"
        if self.by_value:
            return Kind.BY_VALUE, f"steering by your value, with which {worth}"
        if not model:
            why = f"{THRESHOLDS.least_tasks} tasks have had both better and worse attempts"
            why = "a model is ready" if self.fit else f"{why} ({self.informative_tasks} so far)"
            return Kind.LEARNING, f"retrying, until {why}"
        if z < self.bar:
            why = f"the model shows too little skill on held-out tasks (z = {z:.1f})"
            return Kind.DOUBTING, f"retrying, since {why}"
        why = f"the model looks worth trying on held-out tasks (z = {z:.1f})"
        return Kind.BY_MODEL, f"steering, since {why} and {worth}"


class SteeringLearner:
    """A value model of the tasks so far, and the check of steering against real outcomes."""

    def __init__(
        self,
        models: Models,
        logged: Mapping[str, TrainingGroup],
        value: str | None,
        on_change: Callable[[], None],
    ) -> None:
        """It calls `on_change` when it finds that the earlier tasks no longer hold."""
        self._refits = Refits(models, THRESHOLDS.remembered_tasks)
        self._value, self._on_change = value, on_change
        self._own, self._given = SteeringMonitor(by_value=False), SteeringMonitor(by_value=True)
        self._since_pause: list[tuple[str, TrainingGroup]] = []
        self._repetition = RunningMean()
        self._successes: dict[int, RunningMean] = collections.defaultdict(RunningMean)
        self._dense = False
        self._barred: Kind | None = None
        for task, group in logged.items():
            self._remember(task, group)
        self._refits.schedule(0)

    @property
    def is_paused(self) -> bool:
        return self._own.paused_until is not None

    def observe(self, progress: RoundsSoFar, shares: Sequence[float], now: int) -> None:
        """Takes in new rounds, whose costs in attempts are `shares`, after `now` tasks."""
        rounds, first = progress.rounds, progress.first
        for number, one in enumerate(rounds[first:], first):
            if not any(earlier.is_steered for earlier in rounds[: number + 1]):
                self._successes[int(sum(shares[:number]))].add(one.won, shares[number])
        self._own.observe(rounds, first, shares, now)
        if progress.value is not None and progress.value == self._value:
            self._given.observe(rounds, first, shares, now)

    def absorb(self, finished: Finished, was_paused: bool, now: int) -> None:
        notes, group = finished.notes, functools.partial(_training_group, finished.load)
        self._dense |= notes["dense"]
        bars = (Kind.UNFORKABLE,) if self._value else (Kind.UNFORKABLE, Kind.UNINVITED)
        self._barred = next((kind for kind in bars if kind.name == notes["kind"]), None)
        if notes["repetition"] is not None:
            self._repetition.add(notes["repetition"])
        if notes["lesson"]:
            self._remember(finished.task, group)
        if was_paused:
            if notes["lesson"]:
                self._since_pause.append((finished.task, group))
                del self._since_pause[: -THRESHOLDS.remembered_tasks]
            self._review_model(notes["agreement"], now)
        if notes.get("value") == self._value:
            self._review_value(notes.get("value_agreement"), now)
        if not self.is_paused:
            self._refits.schedule(now)

    def draft(self, index: int) -> SteeringDraft:
        is_dropped = self._given.paused_until is not None
        by_value = self._value is not None and not is_dropped
        factor = (self._given if by_value else self._own).factor
        # Particles that repeat each other leave little to choose from, so it takes more skill.
        variety = max(1 - (self._repetition.value or 0), 0.1)
        has_a_rival = self._dense or self._own.has_lost
        return SteeringDraft(
            task=index,
            fit=self._refits.newest,
            informative_tasks=len(self._refits.data),
            barred=self._barred,
            paused_until=self._own.paused_until,
            by_value=by_value,
            is_value_dropped=is_dropped,
            dense=self._dense,
            plain=self._plain_attempts(),
            bar=max(THRESHOLDS.bar + has_a_rival, THRESHOLDS.bar / variety**2),
            factor=factor,
            control_every=THRESHOLDS.control_every * max(1, round(factor)),  # Each forgoes that.
        )

    def _plain_attempts(self) -> int:
        plain = 1
        while self._successes[plain].total > THRESHOLDS.easy * (self._successes[plain].count + 4):
            plain += 1
        return plain

    def _remember(self, task: str, group: TrainingGroup) -> None:
        groups = (*self._refits.data.get(task, ()), group)
        self._refits.add(task, groups[-THRESHOLDS.episodes_per_task :])

    def _review_model(self, agreement: float | None, now: int) -> None:
        """Ends a pause that is over. Its attempts show whether the model was to blame."""
        self._own.rank(agreement)
        if now < (self._own.paused_until or 0):
            return
        self._own.resume()
        newer, self._since_pause = self._since_pause, []
        if not self._own.has_ranked_well:
            self._refits.forget()
            self._on_change()
            for task, group in newer:
                self._remember(task, group)

    def _review_value(self, agreement: float | None, now: int) -> None:
        """Takes the user's value back once it ranks attempts well. It cannot be fitted again."""
        given = self._given
        if given.paused_until is not None:
            given.rank(agreement)
            if now >= given.paused_until and given.has_ranked_well:
                given.resume()


def _training_group(load: LoadEpisode) -> list[Trajectory]:
    return records.training_group_in(load())
