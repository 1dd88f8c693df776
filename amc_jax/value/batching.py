"""Shares one value model among concurrent tasks."""

import asyncio
from collections.abc import Sequence
from typing import Any

from amc_jax import concurrency
from amc_jax.protocols import Value
from amc_jax.trajectory import Trajectory

# Early tasks return to the policy while later ones are scored. One large batch would hold all.
_REQUESTS_PER_BATCH = 8


class Batched:
    """Requests that arrive while the model is busy go through it together, off the event loop."""

    def __init__(self, value: Value) -> None:
        self._value = value
        self._waiting: list[tuple[Sequence[Trajectory], asyncio.Future[Any]]] = []
        self._worker: asyncio.Task[None] | None = None

    async def __call__(self, trajectories: Sequence[Trajectory]) -> Any:
        answer = asyncio.get_running_loop().create_future()
        self._waiting.append((trajectories, answer))
        if self._worker is None or self._worker.done():
            self._worker = asyncio.create_task(self._work())
        return await answer

    def shortened(self, trajectories: Sequence[Trajectory]) -> int:
        return self._value.shortened(trajectories)  # type: ignore[attr-defined]

    async def _work(self) -> None:
        while self._waiting:
            requests = self._waiting[:_REQUESTS_PER_BATCH]
            del self._waiting[:_REQUESTS_PER_BATCH]
            try:
                states = [state for trajectories, _ in requests for state in trajectories]
                values = await concurrency.call(self._value, states)
            except Exception as error:
                for _, answer in requests:
                    if not answer.done():
                        answer.set_exception(error)
                continue
            for trajectories, answer in requests:
                if not answer.done():
                    answer.set_result(values[: len(trajectories)])
                values = values[len(trajectories) :]
