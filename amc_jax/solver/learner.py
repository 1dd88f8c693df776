"""Learns from the tasks so far, and makes the plan for the next one."""

import collections
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from amc_jax.solver.check import Check
from amc_jax.solver.model import Models, PendingFit
from amc_jax.solver.plan import Plan
from amc_jax.solver.thresholds import THRESHOLDS
from amc_jax.store.branches import Branch, Lesson, branches_in, walks_in

Loader = Callable[[], dict[str, Any]]  # Gives an episode's whole record.

_NO_GIVING_UP = "; it gives no attempt up, since going on has won more for its cost"
_NO_FORKS = "; it does not fork, since fresh attempts have won more for their cost"
_NO_WINS = "; it only retries on every other task, until some attempt does better than another"
_NO_VALUE = "; your value is left out, since it has not foretold the wins"


class Finished(NamedTuple):
    """A task that has ended, as the learner sees it.

    `notes` is the `auto` part of the episode's record. `observed` branches are known already.
    """

    name: str
    notes: dict[str, Any]
    load: Loader
    observed: int = 0


class Learner:
    """What the tasks so far have taught the solver.

    Its state follows from the stored notes of each task, in order, so a resume rebuilds it.
    """

    def __init__(self, models: Models, logged: Iterable[Lesson] = (), value: str | None = None):
        """`value` names the user's own, if there is one."""
        self.tasks = 0
        self._models = models
        self._value = value
        self._check = Check()
        self._lessons = {str(number): lesson for number, lesson in enumerate(logged)}
        self._failed_costs = collections.deque[float](maxlen=THRESHOLDS.remembered_tasks)
        self._fitted, self._unfitted = 0, len(self._lessons)  # Counts of lessons.
        self._fit: PendingFit | None = None
        self._is_replayable = True
        self._refit_if_due()

    def absorb(self, finished: Finished | None) -> None:
        """Takes in the next task, or None if it failed."""
        self.tasks += 1
        if finished is not None:
            name, notes, load, observed = finished
            self._is_replayable = notes.get("replayable", True)
            self._unfitted += bool(observed)
            self.observe(name, branches_in(notes), observed, lambda: walks_in(load(), self._value))

    def observe(self, name: str, branches: Sequence[Branch], first: int, lesson: Lesson) -> None:
        """Takes in an episode's branches from the `first` on. Its lesson replaces any earlier."""
        self._check.observe(branches, first)
        whole = (one for one in branches[first:] if one.is_attempt and not one.is_cut)
        self._failed_costs += (one.cost for one in whole if one.cost and not one.won)
        self._unfitted += not first
        self._lessons.pop(name, None)
        self._lessons[name] = lesson
        self._refit_if_due()

    def planner(self, index: int, wait: bool) -> Callable[[], Plan]:
        """Fixes all that the plan for a task depends on. Calling the result may fit a model."""
        check, fit = self._check, self._fit if self._is_replayable else None
        is_control = (index + 1) % THRESHOLDS.control_every == 0
        gives_up = not check.going_on.beats(check.giving_up)
        fork_share = THRESHOLDS.fork_share
        if check.forking.beats(check.starting_afresh) and not is_control:
            fork_share = 1
        if check.starting_afresh.beats(check.forking) and not is_control:
            fork_share = 0
        attempt_cost = sum(self._failed_costs) / max(len(self._failed_costs), 1)

        def plan() -> Plan:
            model = self._models.made(fit, wait) if fit else None
            # With no win to show for it, a value may be what keeps the wins away.
            if self._value and fit and not model and index % 2:
                return Plan(gives_up=False, fork_share=0, reasons=_NO_WINS)
            is_trusted = not (model and self._value and model.trust < THRESHOLDS.least_trust)
            lacking = {_NO_GIVING_UP: gives_up, _NO_FORKS: fork_share, _NO_VALUE: is_trusted}
            reasons = "".join(reason for reason, is_there in lacking.items() if not is_there)
            asks_value = is_trusted or is_control
            return Plan(model, gives_up, is_control, fork_share, asks_value, attempt_cost, reasons)

        return plan

    def _refit_if_due(self) -> None:
        while len(self._lessons) > THRESHOLDS.remembered_tasks:
            del self._lessons[next(iter(self._lessons))]
        due = THRESHOLDS.growth * min(self._fitted, THRESHOLDS.half_life)
        if self._unfitted >= due and len(self._lessons) >= THRESHOLDS.least_tasks:
            self._fitted, self._unfitted = self._fitted + self._unfitted, 0
            name = f"{self.tasks:09}-{self._fitted:09}"
            self._fit = PendingFit(name, tuple(self._lessons.values()))
