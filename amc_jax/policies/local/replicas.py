"""One engine for each copy of the weights, so that no device repeats another's work."""

import functools
import threading
from collections.abc import Callable

from amc_jax.policies.local.engine import Engine, Sample
from amc_jax.policies.local.network import PolicyNetwork

_REMEMBERED_TOPICS = 4096


class Replicas:
    """The copies of a local model, each with an engine of its own."""

    def __init__(self, load: Callable[[], PolicyNetwork], count: int, cache_mb: int | None) -> None:
        self._load = functools.cache(load)
        self._loading, self._routing = threading.Lock(), threading.Lock()
        self._engine_for = functools.lru_cache(_REMEMBERED_TOPICS)(self._least_busy)
        self.engines = [Engine(functools.partial(self._part, i), cache_mb) for i in range(count)]

    def add(self, samples: list[Sample], topic: int) -> None:
        """Chats on one `topic` share their beginning, so they go where it is cached."""
        with self._routing:
            self._engine_for(topic).add(samples)

    def use(self, network: PolicyNetwork) -> None:
        """Between batches, takes another adapter of the same shapes."""
        for index, engine in enumerate(self.engines):
            engine.use(network.replica(index))

    def _least_busy(self, topic: int) -> Engine:
        return min(self.engines, key=lambda engine: engine.waiting)

    def _part(self, index: int) -> PolicyNetwork:
        with self._loading:
            return self._load().replica(index)
