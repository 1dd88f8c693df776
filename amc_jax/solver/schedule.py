"""Feeds finished tasks to the learner, and gives each new task its plan."""

import asyncio
import concurrent.futures
import logging
import threading
from collections.abc import Awaitable, Callable

from amc_jax.solver.learner import Learner
from amc_jax.solver.plan import Kind, Plan
from amc_jax.solver.progress import Finished, LoadEpisode, RoundsSoFar
from amc_jax.solver.thresholds import THRESHOLDS
from amc_jax.store import records
from amc_jax.store.records import EpisodeRecord
from amc_jax.util import concurrency

_log = logging.getLogger(__name__)


def known_before(index: int) -> int:
    """How many tasks the one at `index` learns from. The later ones may still be running."""
    lag = THRESHOLDS.least_lag + index // THRESHOLDS.tasks_per_lag
    return index - min(lag, THRESHOLDS.most_lag)


class Schedule:
    """The order in which tasks teach the learner. Threads and event loops may share it.

    A command knows each task's place, and uses `finish` and `plan`, which waits for earlier tasks.
    A solver uses `append` and `plan_now`. Where tasks do not overlap, both give the same plans.
    """

    def __init__(self, learner: Learner, name: str = "auto") -> None:
        self._learner = learner
        self._name = name
        self._finished: dict[int, Finished | None] = {}
        self._waiting: list[tuple[int, concurrent.futures.Future[Callable[[], Plan]]]] = []
        self._lock = threading.Lock()
        self._said: Kind | None = None
        self._said_at = -1

    def finish(self, index: int, record: EpisodeRecord, load: LoadEpisode) -> None:
        """Marks a task as finished or failed, so that later tasks can learn from it."""
        with self._lock:
            if index >= self._learner.tasks:
                self._finished[index] = _finished_task(record, load)
                self._serve()

    def plan(self, index: int) -> Awaitable[Plan]:
        """Takes its place in the queue at once, and not when it is awaited."""
        planner: concurrent.futures.Future[Callable[[], Plan]] = concurrent.futures.Future()
        planner.set_running_or_notify_cancel()
        with self._lock:
            self._waiting.append((index, planner))
            self._waiting.sort(key=lambda waiter: waiter[0])
            self._serve()

        async def planned() -> Plan:
            return await concurrency.call(await asyncio.wrap_future(planner))

        return planned()

    def append(self, record: EpisodeRecord, load: LoadEpisode, observed: int = 0) -> None:
        """Adds a finished task. `observed` counts the rounds that were passed to `observe`."""
        with self._lock:
            self._finished[self.count] = _finished_task(record, load, observed)
            self._learn_for(self.count)

    def observe(self, progress: RoundsSoFar) -> None:
        """Takes in the rounds of a task that is still open.

        Waiting for its end would show only the wins in time.
        """
        with self._lock:
            self._learner.observe(progress)

    async def plan_latest(self, index: int, is_first: bool) -> Plan:
        """Returns a plan from all that has finished, for a batch whose tasks take turns."""
        with self._lock:
            self._learn_for(self.count + THRESHOLDS.most_lag)
            planner = self._learner.planner(index, wait=False, opens_a_share=is_first)
        return await concurrency.call(planner, waits_if_cancelled=False)

    async def plan_now(self, running: int) -> tuple[int, Plan]:
        """The next task's place and plan, from the tasks that have finished."""
        with self._lock:
            self._learn_for(index := self.count + running)
            planner = self._learner.planner(index, wait=False)
        return index, await concurrency.call(planner, waits_if_cancelled=False)

    def announce(self, index: int, notes: records.SolverNotes) -> None:
        """Logs a change of approach. A task that is retried only for comparison is none."""
        kind = Kind[notes["kind"]]
        if kind is not self._said and kind is not Kind.CONTROL and index > self._said_at:
            self._said, self._said_at = kind, index
            _log.info("%s, from task %d: %s.", self._name, index + 1, notes["approach"])

    @property
    def count(self) -> int:
        return self._learner.tasks + len(self._finished)

    def _learn_for(self, index: int) -> bool:
        """Whether all the tasks that `index` learns from have finished."""
        learner = self._learner
        while learner.tasks < known_before(index) and learner.tasks in self._finished:
            learner.absorb(self._finished.pop(learner.tasks))
        return learner.tasks >= known_before(index)

    def _serve(self) -> None:
        while self._waiting and self._learn_for(self._waiting[0][0]):
            index, planner = self._waiting.pop(0)
            planner.set_result(self._learner.planner(index, wait=True))


def _finished_task(record: EpisodeRecord, load: LoadEpisode, observed: int = 0) -> Finished | None:
    if "auto" not in record:
        return None
    task = records.task_of(record)
    return Finished(task, record.get("episode", task), record["auto"], load, observed)
