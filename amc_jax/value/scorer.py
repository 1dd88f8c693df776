"""A value network's outputs for prompts, from a cache of their tokens' scores."""

from collections.abc import Iterator, Sequence

import numpy as np
from jax.sharding import Mesh

from amc_jax.backbone import packing, sharding
from amc_jax.backbone.prefix_cache import PrefixCache
from amc_jax.value.network import ValueNetwork, pool


class Scorer:
    def __init__(self, network: ValueNetwork, mesh: Mesh, cache_mb: int) -> None:
        self.cache = PrefixCache(network.decoder, mesh, cache_mb, network.head_weight[...])
        self._pooling = network.pooling
        self._bias = np.asarray(network.head_bias[...])
        self._mesh = mesh

    def __call__(self, prompts: Sequence[np.ndarray]) -> np.ndarray:
        # One prompt must fit, whatever the bound.
        self.cache.capacity = max(self.cache.capacity, *map(len, prompts))
        with sharding.using(self._mesh):
            return np.concatenate([self._score(tree) for tree in self._trees(prompts)])

    def _trees(self, prompts: Sequence[np.ndarray]) -> Iterator[packing.Tree]:
        tree = packing.pack(prompts)
        if len(tree) <= self.cache.capacity:
            yield tree
        else:
            yield from self._trees(prompts[: len(prompts) // 2])
            yield from self._trees(prompts[len(prompts) // 2 :])

    def _score(self, tree: packing.Tree) -> np.ndarray:
        slots, leaves = self.cache.compute(tree), tree.leaves
        scores = np.array(self.cache.outputs)[slots].astype(float)
        sums, lengths = tree.path_sums(scores)[leaves], tree.tokens.positions[leaves] + 1
        return pool(self._pooling, sums, scores[leaves], lengths) + self._bias
