"""One fit of the linear model. It is made when first needed, and kept in the run folder."""

import collections
import shutil
import threading
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from amc_jax.protocols import derive_seed
from amc_jax.training import linear
from amc_jax.training.pairs import has_pairs
from amc_jax.trajectory import Trajectory
from amc_jax.value import checkpoint
from amc_jax.value.linear import LinearCheckpoint

TrainingGroup = Callable[
    [], Sequence[Trajectory]
]  # Loads one task's better and worse trajectories.

_MAX_STEPS = 60_000
_KEPT_FITS = 4


def groups_from(trajectories: Iterable[Trajectory]) -> list[TrainingGroup]:
    by_task = collections.defaultdict(list)
    for trajectory in trajectories:
        by_task[str(trajectory.task)].append(trajectory)
    ordered = sorted(by_task, key=derive_seed)  # Only the last few hundred are kept.
    return [by_task[task].copy for task in ordered if has_pairs(by_task[task])]


class Fit:
    def __init__(self, lessons: Sequence[TrainingGroup], folder: Path | None) -> None:
        self._lessons = lessons
        self._folder = folder
        self._model: LinearCheckpoint | None = None
        self._lock = threading.Lock()

    def model(self) -> LinearCheckpoint | None:
        with self._lock:
            if self._lessons:
                stored = self._folder and (self._folder / checkpoint.CARD).exists()
                self._model = (
                    LinearCheckpoint.read(self._folder) if self._folder and stored else self._fit()
                )
                self._lessons = ()
            return self._model

    def _fit(self) -> LinearCheckpoint | None:
        tasks, steps = [], 0
        for lesson in reversed(self._lessons):
            if steps < _MAX_STEPS:
                tasks.append(lesson())
                steps += sum(len(trajectory.steps) for trajectory in tasks[-1])
        fitted = linear.fit(tasks[::-1], cautious=False)  # Real outcomes will judge it.
        if fitted and self._folder:
            fitted.model.save(self._folder)
            for older in sorted(self._folder.parent.iterdir())[:-_KEPT_FITS]:
                shutil.rmtree(older, ignore_errors=True)
        return fitted.model if fitted else None
