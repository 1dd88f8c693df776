"""Keeps the solver's fits. They are a cache: if one cannot be made, saved or read, tasks go on."""

import collections
import contextlib
import dataclasses
import shutil
import threading
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from amc_jax.protocols import derive_seed
from amc_jax.solver import fitting
from amc_jax.solver.prospects import BIAS_AND_TRUST, QUANTILES, Scale, earned
from amc_jax.solver.values import GivenValue
from amc_jax.store.branches import Lesson, Walk
from amc_jax.trajectory import Trajectory
from amc_jax.util import reporting
from amc_jax.util.content import digest_of
from amc_jax.value import checkpoint
from amc_jax.value.linear.model import LinearCheckpoint


def lessons_from(trajectories: Iterable[Trajectory]) -> list[Lesson]:
    """By task, in an order of which the last few hundred are a fair sample."""
    by_task = collections.defaultdict(list)
    for trajectory in trajectories:
        by_task[str(trajectory.task)].append(Walk(trajectory))
    return [by_task[task].copy for task in sorted(by_task, key=derive_seed)]


class Model(NamedTuple):
    """A fit, with the name of its folder."""

    name: str
    checkpoint: LinearCheckpoint

    @property
    def scale(self) -> Scale:
        return Scale(self.checkpoint.weights.get(QUANTILES))

    @property
    def trust(self) -> float:
        """The weight of a score's log-odds."""
        return float(self.checkpoint.weights[BIAS_AND_TRUST][1])


@dataclasses.dataclass
class PendingFit:
    """A fit that is due. It is made when a task first needs it, and then lets go of its lessons."""

    name: str
    lessons: Sequence[Lesson]
    model: Model | None = None


class Models:
    """The solver's fits. It makes one at a time, and keeps the newest in a folder."""

    def __init__(
        self,
        folder: Path | None,
        max_steps: int,
        logs: str = "",
        value: GivenValue | None = None,
        in_use: Callable[[], Container[str]] = set,
    ) -> None:
        """`logs` is a digest, and tells apart the fits to other logs. Those `in_use` are kept."""
        self._folder = folder
        self._max_steps = max_steps
        self._suffix = "-" + digest_of([logs, value.name if value else ""])[:8]
        self._value = value
        self._in_use = in_use
        self._newest: Model | None = None
        self._fitting = threading.Lock()

    def made(self, fit: PendingFit, wait: bool) -> Model | None:
        """Unless it may `wait` for another task's fit, it gives the newest model that is ready."""
        if not fit.lessons:
            return fit.model
        if not self._fitting.acquire(blocking=wait):
            return self._newest or next(filter(None, map(self.named, self._stored()[::-1])), None)
        try:
            if fit.lessons:
                name = fit.name + self._suffix
                fit.model = self._newest = self.named(name) or self._fitted(name, fit)
                fit.lessons = ()
            return fit.model
        finally:
            self._fitting.release()

    def named(self, name: str) -> Model | None:
        if (newest := self._newest) and newest.name == name:
            return newest
        with _warning_if_it_fails("read"):
            if name in self._stored() and self._folder:
                return Model(name, LinearCheckpoint.read(self._folder / name))
        return None

    def _fitted(self, name: str, fit: PendingFit) -> Model | None:
        model = self._newest
        with _warning_if_it_fails("fitted"):
            tasks = [[self._scored(walk) for walk in load()] for load in fit.lessons]
            fitted = fitting.fit(
                tasks, self._max_steps, bool(self._value and self._value.are_log_odds)
            )
            model = Model(name, fitted) if fitted else None
            if fitted and self._folder:
                with _warning_if_it_fails("saved"):
                    fitted.save(self._folder / name)
                    for older in self._stored():
                        if older < name and older not in self._in_use():
                            shutil.rmtree(self._folder / older, ignore_errors=True)
        return model

    def _scored(self, walk: Walk) -> Walk:
        return walk if self._value else walk._replace(scores=earned(walk.trajectory.steps))

    def _stored(self) -> list[str]:
        cards = self._folder.glob(f"*{self._suffix}/{checkpoint.CARD}") if self._folder else ()
        return sorted(card.parent.name for card in cards)


@contextlib.contextmanager
def _warning_if_it_fails(done: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        reporting.warn(f"A value model could not be {done}, and the tasks go on: {error!r:.300}")
