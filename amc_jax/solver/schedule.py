"""Feeds finished tasks to the learner, and gives each new task its plan."""

import asyncio
import concurrent.futures
import logging
import math
import threading
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

from amc_jax.solver.learner import Finished, Learner, Loader
from amc_jax.solver.plan import Plan
from amc_jax.solver.thresholds import THRESHOLDS
from amc_jax.store.branches import Branch, Lesson
from amc_jax.util import concurrency

_log = logging.getLogger(__name__)


def known_before(index: int) -> int:
    """How many tasks the one at `index` learns from.

    The later ones may still be running. That lets a command run them side by side, and still not
    depend on timing.
    """
    return index - max(THRESHOLDS.least_tasks, math.isqrt(index))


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
        self._said = ""
        self._said_at = -1

    def finish(self, index: int, record: dict[str, Any], load: Loader) -> None:
        """The record may be that of a failure."""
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

    def append(self, record: dict[str, Any], load: Loader, observed: int = 0) -> None:
        """`observed` counts the branches that were passed to `observe`."""
        with self._lock:
            self._finished[self.count] = _finished_task(record, load, observed)
            self._learn_from(known_before(self.count))

    def observe(self, name: str, branches: Sequence[Branch], first: int, lesson: Lesson) -> None:
        """For a task that is still open. Waiting for its end would show only the wins in time."""
        with self._lock:
            self._learner.observe(name, branches, first, lesson)

    async def plan_latest(self, index: int) -> Plan:
        """From all that has finished, for a batch whose tasks take turns."""
        with self._lock:
            self._learn_from(self.count)
            planner = self._learner.planner(index, wait=False)
        return await concurrency.call(planner, waits_if_cancelled=False)

    async def plan_now(self, running: int) -> tuple[int, Plan]:
        """The next task's place and plan, from the tasks that have finished."""
        with self._lock:
            self._learn_from(known_before(index := self.count + running))
            planner = self._learner.planner(index, wait=False)
        return index, await concurrency.call(planner, waits_if_cancelled=False)

    def announce(self, index: int, notes: dict[str, Any]) -> None:
        """Logs a change of approach. What a control task does is none."""
        is_control = (index + 1) % THRESHOLDS.control_every == 0
        if notes["approach"] != self._said and not is_control and index > self._said_at:
            self._said, self._said_at = notes["approach"], index
            _log.info("%s, from task %d: %s.", self._name, index + 1, self._said)

    @property
    def count(self) -> int:
        return self._learner.tasks + len(self._finished)

    def _learn_from(self, count: int) -> bool:
        """Whether the first `count` tasks have all finished."""
        learner = self._learner
        while learner.tasks < count and learner.tasks in self._finished:
            learner.absorb(self._finished.pop(learner.tasks))
        return learner.tasks >= count

    def _serve(self) -> None:
        while self._waiting and self._learn_from(known_before(self._waiting[0][0])):
            index, planner = self._waiting.pop(0)
            planner.set_result(self._learner.planner(index, wait=True))


def _finished_task(record: dict[str, Any], load: Loader, observed: int = 0) -> Finished | None:
    name = record.get("episode") or f"task {record['task']}"
    return Finished(name, record["auto"], load, observed) if "auto" in record else None
