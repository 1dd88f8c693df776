"""Lets tasks overlap, while each one's plan depends only on its place in the order."""

import asyncio
import concurrent.futures
import functools
import logging
import threading
from collections.abc import Awaitable, Callable
from typing import Any

from amc_jax.plumbing import concurrency
from amc_jax.solver.rounds import Plan
from amc_jax.solver.strategy import Learner
from amc_jax.store import records
from amc_jax.trajectory import Trajectory

_log = logging.getLogger(__name__)

Loader = Callable[[], dict[str, Any]]  # Gives an episode's whole record.


def overlap(index: int) -> int:
    """Task `index` learns from all tasks but this many before it, which may still be running."""
    return min(3 + index // 32, 255)


class Schedule:
    """Ask for plans in the order of the tasks. Threads and event loops may share it."""

    def __init__(self, learner: Learner, name: str = "auto") -> None:
        self._learner = learner
        self._name = name
        self._finished: dict[int, tuple[dict[str, Any] | None, Loader]] = {}
        self._waiting: list[tuple[int, concurrent.futures.Future[Callable[[], Plan]]]] = []
        self._lock = threading.Lock()
        self._said, self._said_at = "", -1

    def finish(self, index: int, notes: dict[str, Any] | None, load: Loader = dict) -> None:
        """`notes` is the record's `auto` part, or None for a task that failed."""
        with self._lock:
            if index >= self._learner.tasks:
                self._finished[index] = notes, load
                self._serve()

    def reopen(self, index: int) -> bool:
        """Whether a failed task can still take its old place. If so, later ones wait for it."""
        with self._lock:
            return self._finished.pop(index, None) is not None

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

    def announce(self, index: int, approach: str) -> None:
        """Logs a change of approach. A task that is retried only for comparison is none."""
        kind = " ".join(approach.split()[:3])
        if kind != self._said and index > self._said_at and not kind.startswith("retrying, as"):
            self._said, self._said_at = kind, index
            _log.info("%s, from task %d: %s.", self._name, index + 1, approach)

    def _serve(self) -> None:
        learner = self._learner
        while self._waiting:
            index, planner = self._waiting[0]
            if learner.tasks >= index - overlap(index):
                planner.set_result(learner.planner(self._waiting.pop(0)[0]))
            elif learner.tasks in self._finished:
                notes, load = self._finished.pop(learner.tasks)
                learner.absorb(notes, functools.partial(_loaded_lesson, load))
            else:
                return


def _loaded_lesson(load: Loader) -> list[Trajectory]:
    return records.training_group_in(load())
