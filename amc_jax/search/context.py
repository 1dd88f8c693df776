"""What the particles of one search share."""

import asyncio
import dataclasses

from amc_jax.protocols import Request, derive_seed
from amc_jax.search.setup import Setup


class SearchContext:
    def __init__(self, setup: Setup, seed: int) -> None:
        self.setup = setup
        self._seed = seed
        self._asides: dict[int, asyncio.Future[list[str]]] = {}

    async def ask(self, request: Request) -> str:
        """For an agent's call that is no step. Every copy that makes it gets the same reply."""
        seed = derive_seed(self._seed, "aside", *request.seeds)
        if seed not in self._asides:
            sampling = self.setup.sampler.sample(dataclasses.replace(request, seeds=(seed,)))
            self._asides[seed] = asyncio.ensure_future(sampling)
            self._asides[seed].add_done_callback(lambda done: done.cancelled() or done.exception())
        return (await asyncio.shield(self._asides[seed]))[0]

    def close(self) -> None:
        for aside in self._asides.values():
            aside.cancel()
