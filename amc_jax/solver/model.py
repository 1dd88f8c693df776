"""Keeps the solver's fits. They are a cache: if one cannot be made, saved or read, tasks go on."""

import collections
import contextlib
import dataclasses
import shutil
import threading
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from amc_jax.protocols import derive_seed
from amc_jax.solver.giving_up.fitting import fit as fit_prospects
from amc_jax.solver.thresholds import THRESHOLDS
from amc_jax.training.linear import fitting
from amc_jax.training.linear.pairs import has_pairs
from amc_jax.trajectory import Trajectory
from amc_jax.util import reporting
from amc_jax.value import checkpoint
from amc_jax.value.linear.model import LinearCheckpoint

TrainingGroup = Callable[[], Sequence[Trajectory]]  # Loads better and worse attempts at one task.


def groups_from(trajectories: Iterable[Trajectory]) -> dict[str, TrainingGroup]:
    """Groups trajectories by task, in an order of which the last few hundred are a fair sample."""
    by_task = collections.defaultdict(list)
    for trajectory in trajectories:
        by_task[str(trajectory.task)].append(trajectory)
    ordered = sorted(by_task, key=derive_seed)
    return {task: by_task[task].copy for task in ordered if has_pairs(by_task[task])}


class Model(NamedTuple):
    """A fitted linear model, with the name of its folder."""

    name: str
    checkpoint: LinearCheckpoint


@dataclasses.dataclass
class PendingFit:
    """A fit that is due. It is made when a task first needs it, and then lets go of its `tasks`."""

    models: "Models"
    name: str
    tasks: Sequence[Any]
    result: Model | None = None

    def model(self, wait: bool) -> Model | None:
        return self.models.made(self, wait)


class Refits:
    """A model's training data, and the schedule by which it is fitted again as that grows.

    Attributes:
      data: The newest entries, in order.
      added: How many there have ever been.
    """

    def __init__(self, models: "Models", capacity: int) -> None:
        self._models, self._capacity = models, capacity
        self.added = 0
        self.forget()

    def forget(self) -> None:
        self.data: dict[str, Any] = {}
        self.newest: PendingFit | None = None
        self._fitted = self._unfitted = 0

    def add(self, key: str, entry: Any) -> None:
        self.data.pop(key, None)
        self.data[key] = entry
        self.added, self._unfitted = self.added + 1, self._unfitted + 1
        if len(self.data) > self._capacity:
            del self.data[next(iter(self.data))]

    def schedule(self, number: int) -> None:
        """Schedules a fit if one is due. Its folder is named by `number`, which only grows."""
        due = min(THRESHOLDS.growth * self._fitted, self._capacity)
        if self._unfitted >= due and len(self.data) >= THRESHOLDS.least_tasks:
            self.newest = PendingFit(self._models, f"{number:09}", tuple(self.data.values()))
            self._fitted, self._unfitted = self._fitted + self._unfitted, 0


class Models:
    """The fits of one linear model. It makes one at a time, and keeps the newest in a folder."""

    def __init__(
        self,
        fit: Callable[[Sequence[Any]], LinearCheckpoint | None],
        folder: Path | None,
        suffix: str,
        in_use: Callable[[], Container[str]],
    ) -> None:
        self._fit = fit
        self._folder = folder
        self._suffix = suffix
        self._in_use = in_use
        self._newest: Model | None = None
        self._fitting = threading.Lock()

    def made(self, fit: PendingFit, wait: bool) -> Model | None:
        """Returns the fit's model, or the newest that is ready if it may not `wait` for another."""
        if not fit.tasks:
            return fit.result
        if not self._fitting.acquire(blocking=wait):
            return self._newest or next(filter(None, map(self.named, self._stored()[::-1])), None)
        try:
            if fit.tasks:
                name = fit.name + self._suffix
                fit.result = self._newest = self.named(name) or self._fitted(name, fit)
                fit.tasks = ()
            return fit.result
        finally:
            self._fitting.release()

    def named(self, name: str) -> Model | None:
        if (newest := self._newest) and newest.name == name:
            return newest
        with _warning_if_it_fails("read"):
            if self._folder and (self._folder / name / checkpoint.CARD).exists():
                return Model(name, LinearCheckpoint.read(self._folder / name))
        return None

    def _fitted(self, name: str, fit: PendingFit) -> Model | None:
        model = self._newest
        with _warning_if_it_fails("fitted"):
            fitted = self._fit(fit.tasks)
            model = Model(name, fitted) if fitted else None
            if model and self._folder:
                with _warning_if_it_fails("saved"):
                    model.checkpoint.save(self._folder / name)
                    for older in self._stored()[: -THRESHOLDS.kept_fits]:
                        if older != name and older not in self._in_use():
                            shutil.rmtree(self._folder / older, ignore_errors=True)
        return model

    def _stored(self) -> list[str]:
        return sorted(path.name for path in self._folder.glob("[0-9]*")) if self._folder else []


class Fits(NamedTuple):
    """A solver's two models: the value that steers, and the prospects by which it gives up."""

    values: Models
    prospects: Models

    @classmethod
    def kept_in(
        cls, folder: Path | None, suffix: str = "", in_use: Callable[[], Container[str]] = set
    ) -> "Fits":
        """Opens a folder's fits. `suffix` marks those of other logs, and `in_use` ones stay."""
        return cls(
            Models(_fit_value, folder, suffix, in_use),
            Models(fit_prospects, folder and folder / "prospects", suffix, in_use),
        )


def _fit_value(tasks: Sequence[Sequence[TrainingGroup]]) -> LinearCheckpoint | None:
    """All of a task's episodes are one entry, so that no task is on both sides of a fold."""
    loaded, steps = [], 0
    for groups in reversed(tasks):
        if steps < THRESHOLDS.fitted_steps:
            loaded.append([trajectory for group in groups for trajectory in group()])
            steps += sum(len(trajectory.steps) for trajectory in loaded[-1])
    # Real outcomes will judge it, and the solver's thresholds are set for plain phrases.
    fitted = fitting.fit(loaded[::-1], cautious=False, reads_overlap=False)
    return fitted.model if fitted else None


@contextlib.contextmanager
def _warning_if_it_fails(done: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        reporting.warn(f"A value model could not be {done}, and the tasks go on: {error!r:.300}")
