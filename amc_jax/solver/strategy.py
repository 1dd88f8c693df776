"""Decides, from the tasks so far, whether the next one is retried or steered."""

import collections
import dataclasses
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from amc_jax.solver.efficiency import Efficiency, RoundOutcome
from amc_jax.solver.model import Fit, TrainingGroup
from amc_jax.solver.rounds import Plan

_LEAST_LESSONS = 5
_REMEMBERED_LESSONS = 400  # This bounds the cost of a fit, however many tasks there have been.
_GROWTH = 0.2  # Fit once the lessons have grown by this share.
# A model steers once the z-score of its held-out skill passes a bar. The bar rises with the data,
# since chance gets more tries at it. It is high where steering has failed, or rewards can steer.
_LOW_BAR, _HIGH_BAR, _BAR_PER_ROOT_LESSON = 1.3, 2.2, 0.36
# One task in so many is only retried, to keep the comparison alive.
_CONTROLS, _CONTROLS_ONCE_SAFE = 10, 20
_SAFE, _HARM_TO_STOP = 0.15, 0.55  # Chances that steering does worse than retrying.
_FIRST_PAUSE = 8
_GOOD_AGREEMENT = 0.2
_EASY = 0.25  # While an attempt succeeds this often, a round of several would waste calls.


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
    lessons: int = 0


class Learner:
    """Its state follows from the stored notes of each task, in order, so a resume rebuilds it."""

    def __init__(self, models: Path | None, earlier: Sequence[TrainingGroup] = ()) -> None:
        """`models` is the folder for its fits. `earlier` lessons come from logs."""
        self.tasks = 0
        self._models = models
        self._efficiency = Efficiency()
        self._lessons = collections.deque(earlier, _REMEMBERED_LESSONS)
        self._unfitted = len(self._lessons)
        self._refit: Fit | None = None
        self._pause: _Pause | None = None
        self._next_pause = _FIRST_PAUSE
        self._attempt_calls, self._particle_calls = _Mean(), _Mean()
        self._successes: dict[int, _Mean] = collections.defaultdict(_Mean)
        self._dense = False
        self._refit_if_due()

    def absorb(self, notes: dict[str, Any] | None, lesson: TrainingGroup) -> None:
        """Takes in the next task: the `auto` part of its record, or None if it failed."""
        self.tasks += 1
        if notes is None:
            return
        self._dense |= notes["dense"]
        self._count(notes)
        if notes["lesson"]:
            self._lessons.append(lesson)
            self._unfitted += 1
        if self._pause:
            self._wait(self._pause, notes)
        elif self._efficiency.chance_of_harm > _HARM_TO_STOP:
            self._pause = _Pause(self.tasks + self._next_pause)
            self._next_pause *= 2
        elif self._efficiency.chance_of_harm < _SAFE:
            self._next_pause = max(_FIRST_PAUSE, self._next_pause - 1)
        if not self._pause:
            self._refit_if_due()

    def planner(self, index: int) -> Callable[[], Plan]:
        """Fixes all that the plan for a task depends on. Calling the result may fit a model."""
        refit, lessons, pause = self._refit, len(self._lessons), self._pause
        factor = self._efficiency.factor
        bar = min(max(_LOW_BAR, _BAR_PER_ROOT_LESSON * math.sqrt(lessons)), _HIGH_BAR)
        if self._dense or self._next_pause > _FIRST_PAUSE:
            bar = _HIGH_BAR
        every = _CONTROLS_ONCE_SAFE if self._efficiency.chance_of_harm < _SAFE else _CONTROLS
        plain = 1
        while self._successes[plain].total > _EASY * (self._successes[plain].count + 4):
            plain += 1
        base = Plan(
            "",
            dense=self._dense,
            plain=plain,
            attempt_calls=self._attempt_calls.value,
            particle_calls=self._particle_calls.value,
        )

        def plan() -> Plan:
            model = refit.model() if refit else None
            z = model.card.evidence if model else 0.0
            is_control = index % every == every - 1
            changes: dict[str, Any] = {}
            if pause:
                why = f"retrying until task {pause.end}, since steering solved less than retrying"
            elif is_control and (z >= bar or base.dense):
                why = f"retrying, as on one task in {every}, to check that steering does better"
            elif z < bar:
                changes = {"by_reward": True}
                why = (
                    f"retrying, since the model has yet to beat chance on new tasks (z = {z:.1f})"
                    if model
                    else f"retrying, until {_LEAST_LESSONS} tasks have had both better and worse "
                    f"attempts ({lessons} so far)"
                )
            else:
                changes = {"by_model": True}
                why = (
                    f"steering, since the model beats chance on new tasks (z = {z:.1f}) and "
                    f"a steered call seems worth {factor:.1f} calls of retrying"
                )
            return dataclasses.replace(base, approach=why, model=model, **changes)

        return plan

    def _count(self, notes: dict[str, Any]) -> None:
        rounds, efforts = notes["rounds"], []
        for number, (particles, calls, reward) in enumerate(rounds):
            won = notes["solved"] and number == len(rounds) - 1
            if not won:
                (self._attempt_calls if particles == 1 else self._particle_calls).add(
                    calls / particles
                )
            if all(size == 1 for size, _, _ in rounds[: number + 1]):
                self._successes[number].add(won)
            if number:
                cost = (
                    max(particles, calls / (self._attempt_calls.value or 1)) if particles > 1 else 1
                )
                efforts.append(RoundOutcome(particles > 1, cost, reward > rounds[0][2] + 1e-9))
        if efforts:
            self._efficiency.observe(efforts)

    def _wait(self, pause: _Pause, notes: dict[str, Any]) -> None:
        pause.lessons += bool(notes["lesson"])
        if notes["agreement"] is not None:
            pause.agreements.append(notes["agreement"])
        if self.tasks < pause.end:
            return
        self._pause = None
        self._efficiency.start_afresh()
        if sum(pause.agreements) < _GOOD_AGREEMENT * (len(pause.agreements) + 1):
            while len(self._lessons) > pause.lessons:  # The older ones no longer hold.
                self._lessons.popleft()
            self._refit, self._unfitted = None, len(self._lessons)

    def _refit_if_due(self) -> None:
        count = len(self._lessons)
        growth = 0.5 if count == _REMEMBERED_LESSONS else _GROWTH
        if count >= _LEAST_LESSONS and self._unfitted >= growth * (count - self._unfitted):
            folder = self._models and self._models / f"{self.tasks:09}"
            self._refit, self._unfitted = Fit(tuple(self._lessons), folder), 0
