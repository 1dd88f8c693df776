"""What the particles of one search share."""

import asyncio
import dataclasses
from collections.abc import Callable
from pathlib import Path

from amc_jax.protocols import Host, Request, derive_seed
from amc_jax.search.setup import Setup
from amc_jax.trajectory import Trajectory
from amc_jax.util import concurrency


class SearchContext:
    """Attributes:

    finished: Each trajectory whose files could be kept, with the function that does so.
    """

    def __init__(self, setup: Setup, seed: int) -> None:
        self.setup = setup
        self.host = Host(self._ask, setup.sampler.model, setup.notes)
        self.finished: list[tuple[Trajectory, Callable[[], Path]]] = []
        self._seed = seed
        self._asides: dict[int, asyncio.Future[list[str]]] = {}

    async def keep_files_of(self, winner: Trajectory) -> Path | None:
        save = next((save for trajectory, save in self.finished if trajectory is winner), None)
        return await concurrency.call(save) if save else None

    def stop_asking(self) -> None:
        for aside in self._asides.values():
            aside.cancel()

    async def close(self) -> None:
        """Once every particle is closed."""
        await self.host.cleanup.aclose()

    async def _ask(self, request: Request) -> str:
        """For an agent's call that is no step. Every copy that makes it gets the same reply."""
        seed = derive_seed(self._seed, "aside", *request.seeds)
        if seed not in self._asides:
            sampling = self.setup.sampler.sample(dataclasses.replace(request, seeds=(seed,)))
            self._asides[seed] = asyncio.ensure_future(sampling)
            self._asides[seed].add_done_callback(concurrency.retrieve)
        return (await asyncio.shield(self._asides[seed]))[0]
