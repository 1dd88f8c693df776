"""Simulators that load a task while the JVM is idle, so that a fork only has to replay."""

import collections
import contextlib
import threading
import time
from typing import Any, NamedTuple

from amc_jax.envs.sciworld.jvm import Jvm
from amc_jax.errors import ServiceError

_MOST = 8
_QUIET_SECONDS = 0.01


class Loaded(NamedTuple):
    """A simulator that has loaded a task."""

    task: int
    simulator: Any
    next_id: int


class SimulatorPool:
    """Spare simulators that have loaded their tasks.

    Those of the newest tasks are kept. A busy JVM makes none.
    """

    def __init__(self, jvm: Jvm) -> None:
        self._jvm = jvm
        self._wanted: collections.deque[int] = collections.deque(maxlen=_MOST)
        self._ready: list[Loaded] = []
        self._working = threading.Lock()

    def expect(self, task: int, count: int) -> None:
        coming = [*self._wanted.copy(), *(spare.task for spare in self._ready.copy())]
        self._wanted.extend([task] * (min(count, _MOST) - coming.count(task)))
        if self._wanted and self._working.acquire(blocking=False):
            threading.Thread(target=self._work, name="amc-jax-spares", daemon=True).start()

    def take(self, task: int) -> Loaded:
        with self._jvm.calling():
            self._ready = [spare for spare in self._ready if self._jvm.holds(spare.simulator)]
            tasks = [spare.task for spare in self._ready]
            return self._ready.pop(tasks.index(task)) if task in tasks else self._load(task)

    def _load(self, task: int) -> Loaded:
        simulator = self._jvm.acquire()
        try:
            self._jvm.load(simulator, task)
            return Loaded(task, simulator, self._jvm.next_id)
        except BaseException:
            self._jvm.release(simulator)
            raise

    def _work(self) -> None:
        try:
            while self._wanted and self._jvm.process is not None:
                time.sleep(_QUIET_SECONDS)
                if time.monotonic() - self._jvm.last_call >= _QUIET_SECONDS:
                    with contextlib.suppress(ServiceError):  # An episode will meet it, and tell.
                        self._add(self._wanted.popleft())
        finally:
            self._working.release()

    def _add(self, task: int) -> None:
        with self._jvm.calling():
            if self._jvm.process is not None:  # It may have been closed meanwhile.
                self._ready.append(self._load(task))
                if len(self._ready) > _MOST:
                    self._jvm.release(self._ready.pop(0).simulator)
