"""Shares one value model among concurrent tasks."""

import asyncio
import contextlib
from collections.abc import Sequence
from typing import Any

from amc_jax.protocols import Value
from amc_jax.trajectory import Step, Trajectory
from amc_jax.util import concurrency

# Early tasks return to the policy while later ones are scored. One large batch would hold all.
_REQUESTS_PER_BATCH = 8
_PREFETCHED_PER_BATCH = 30
_UNKNOWN_STEP = Step("", "", "")


class Batched:
    """A value model that concurrent tasks share.

    Requests that arrive while the model is busy go through it together, off the event loop.
    """

    def __init__(self, value: Value, has_cache: bool = False) -> None:
        """`has_cache`: whether scoring a state makes scoring it again nearly free."""
        self._value = value
        self._has_cache = has_cache
        # How many searches the model has room for. A cache has a size only once it is used.
        self._room = 1 if has_cache else _REQUESTS_PER_BATCH
        self._prefetched: dict[int, Trajectory] = {}
        self._waiting: list[tuple[Sequence[Trajectory], asyncio.Future[Any]]] = []
        self._worker: asyncio.Task[None] | None = None

    async def __call__(self, trajectories: Sequence[Trajectory]) -> Any:
        answer = asyncio.get_running_loop().create_future()
        self._waiting.append((trajectories, answer))
        if self._prefetched:
            asked = set(map(id, trajectories))
            self._prefetched = {k: t for k, t in self._prefetched.items() if id(t) not in asked}
        self._wake()
        return await answer

    def prefetch(self, particle: int, trajectory: Trajectory, goes_on: bool) -> None:
        """Has an idle model read a state that will be asked for, or its beginning.

        It replaces what was prefetched of the same `particle`.
        """
        if self._has_cache:
            # Another step follows, so the newest one must be worded as history.
            self._prefetched[particle] = trajectory.then(_UNKNOWN_STEP) if goes_on else trajectory
            self._wake()

    def shortened(self, trajectories: Sequence[Trajectory]) -> int:
        return self._value.shortened(trajectories)  # type: ignore[attr-defined]

    def _wake(self) -> None:
        if self._worker is None or self._worker.done():
            self._worker = asyncio.create_task(self._work())

    def _next_requests(self) -> list[tuple[Sequence[Trajectory], asyncio.Future[Any]]]:
        """Searches that took turns in a full cache would evict each other, so the longest go on."""
        if self._has_cache:
            self._waiting.sort(key=lambda asked: -max((len(t.steps) for t in asked[0]), default=0))
        count = min(self._room, _REQUESTS_PER_BATCH)
        requests, self._waiting = self._waiting[:count], self._waiting[count:]
        return requests

    async def _work(self) -> None:
        while self._waiting or self._prefetched:
            if not self._waiting:
                oldest = list(self._prefetched)[:_PREFETCHED_PER_BATCH]
                with contextlib.suppress(Exception):  # The real request will meet it, and tell.
                    await concurrency.call(self._value, [self._prefetched.pop(i) for i in oldest])
                continue
            requests = self._next_requests()
            try:
                states = [state for trajectories, _ in requests for state in trajectories]
                values = await concurrency.call(self._value, states)
                if self._has_cache:
                    self._room = self._value.searches_at_once()  # type: ignore[attr-defined]
            except Exception as error:
                for _, answer in requests:
                    if not answer.done():
                        answer.set_exception(error)
                continue
            for trajectories, answer in requests:
                if not answer.done():
                    answer.set_result(values[: len(trajectories)])
                values = values[len(trajectories) :]
