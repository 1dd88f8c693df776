"""Incremental scoring: a token whose whole prefix has been seen is not computed again."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax.sharding import Mesh

from amc_jax.backbone import sharding
from amc_jax.backbone.decoder import KeysValues, Past, Tokens, true_precision
from amc_jax.value import packing
from amc_jax.value.network import ValueNetwork, pool

# The only shapes that are compiled: these numbers of new tokens, and a few of cached ones.
_CHUNKS = (64, 128, 192, 256, 320, 384, 448, 512, 640, 768, 1024)
_LEAST_PAST = 1024
_MAX_SLOTS = 2**17
# Below this many weights, padding costs less than compiling another shape.
_SMALL_MODEL = 5_000_000


class Slots:
    """Which prefix each slot of the pool holds. The least recently used make room."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self._slot_of: dict[int, int] = {}
        self._prefix_in = np.zeros(capacity, np.uint64)
        self._last_used = np.zeros(capacity, np.int64)
        self._clock = 0

    def claim(self, prefixes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A slot for each prefix, and the indices of those that have yet to be computed."""
        self._clock += 1
        slots = np.array([self._slot_of.get(prefix, -1) for prefix in prefixes.tolist()], np.int32)
        new = np.flatnonzero(slots < 0)
        self._last_used[slots[slots >= 0]] = self._clock
        if len(new):
            free = np.sort(np.argpartition(self._last_used, len(new) - 1)[: len(new)])
            for prefix in self._prefix_in[free].tolist():
                self._slot_of.pop(prefix, None)
            self._slot_of.update(zip(prefixes[new].tolist(), free.tolist(), strict=True))
            slots[new], self._prefix_in[free], self._last_used[free] = (
                free,
                prefixes[new],
                self._clock,
            )
        return slots, new


class Scorer:
    """Keeps keys, values and head scores in a fixed pool, which forks and tasks share."""

    def __init__(self, network: ValueNetwork, mesh: Mesh, cache_mb: int) -> None:
        self._structure, self._weights = nnx.split(network)
        self._network = network
        self._mesh = mesh
        spec = network.decoder.spec
        self._dtype = network.decoder.embedding.dtype
        token_bytes = 2 * spec.layers * spec.kv_heads * spec.head_dim * self._dtype.itemsize
        self._capacity = min(cache_mb * 2**20 // token_bytes, _MAX_SLOTS)
        self._small = spec.layers * spec.hidden * spec.mlp < _SMALL_MODEL
        # The blockwise kernel reads only the cached keys that it needs, so padding them is free.
        lazy = network.decoder.kernel == "blockwise" and mesh.size == 1
        self._least_past = _LEAST_PAST * (16 if lazy else 1)
        self._slots: Slots | None = None
        self.computed_tokens = 0

    def __call__(self, prompts: Sequence[np.ndarray]) -> np.ndarray:
        """The network's output for each prompt."""
        # One prompt must fit, whatever the bound.
        self._capacity = max(self._capacity, *map(len, prompts))
        slots, self._slots = self._slots, None  # An interrupted call leaves no half-filled cache.
        with jax.set_mesh(self._mesh):
            if slots is None or slots.capacity < self._capacity:
                slots = self._allocate()
            outputs = np.concatenate([self._score(tree, slots) for tree in self._trees(prompts)])
        self._slots = slots
        return outputs

    def forget(self) -> None:
        if self._slots is not None:
            self._slots = Slots(self._capacity)

    def _allocate(self) -> Slots:
        spec = self._network.decoder.spec
        shape = spec.layers, self._capacity, spec.kv_heads, spec.head_dim
        where = sharding.replicated(self._mesh)
        self._pool = tuple(jnp.zeros(shape, self._dtype, device=where) for _ in "kv")
        self._scores = np.zeros(self._capacity)
        return Slots(self._capacity)

    def _trees(self, prompts: Sequence[np.ndarray]) -> Iterator[packing.Tree]:
        tree = packing.pack(prompts)
        if len(tree) <= self._capacity:
            yield tree
        else:
            yield from self._trees(prompts[: len(prompts) // 2])
            yield from self._trees(prompts[len(prompts) // 2 :])

    def _score(self, tree: packing.Tree, cache: Slots) -> np.ndarray:
        slots, new = cache.claim(_prefix_hashes(tree))
        chunks = [new[first : first + _CHUNKS[-1]] for first in range(0, len(new), _CHUNKS[-1])]
        # Every chunk is queued on the device before the first result is read.
        queued = [self._extend(tree, slots, chunk) for chunk in chunks]
        for chunk, computed in zip(chunks, queued, strict=True):
            self._scores[slots[chunk]] = np.asarray(computed)[: len(chunk)]
        self.computed_tokens += len(new)
        scores, leaves = self._scores[slots], tree.leaves
        sums, lengths = tree.path_sums(scores)[leaves], tree.tokens.positions[leaves] + 1
        bias = np.asarray(self._network.head_bias[...])
        return pool(self._network.pooling, sums, scores[leaves], lengths) + bias

    def _extend(self, tree: packing.Tree, slots: np.ndarray, chunk: np.ndarray) -> jax.Array:
        # In depth-first order, the chunk's tokens that descend from any one token are adjacent.
        ids, positions, ends = tree.tokens
        earlier = np.flatnonzero(ends[: chunk[-1]] > chunk[0])
        starts, stops = np.searchsorted(chunk, earlier), np.searchsorted(chunk, ends[earlier])
        visible = (starts < stops) & (chunk[starts] != earlier)
        past = slots[earlier[visible]], starts[visible], stops[visible]

        sizes = (256, 1024) if self._small else _CHUNKS
        length = next(size for size in sizes if size >= len(chunk))
        past_length = self._least_past
        while past_length < len(past[0]):
            past_length *= 2
        tokens = Tokens(ids[chunk], positions[chunk], np.searchsorted(chunk, ends[chunk]))
        continues = visible.any() or self._small
        scores, self._pool = extend(
            self._structure,
            self._weights,
            self._pool,
            packing.pad(tokens, length),
            _filled(slots[chunk], length, self._capacity),
            tuple(_filled(array, past_length, 0) for array in past) if continues else None,
        )
        return scores


@functools.partial(jax.jit, static_argnums=0, donate_argnums=2)
def extend(
    structure: Any, weights: Any, pool: KeysValues, tokens: Tokens, slots: jax.Array, past: Any
) -> tuple[jax.Array, Any]:
    """Scores new tokens, and writes their keys and values to `slots` of the pool."""
    row = Tokens(*(array[None] for array in tokens))
    with true_precision(pool[0].dtype):
        scores, fresh = nnx.merge(structure, weights).token_scores(row, past and Past(pool, *past))
    pairs = zip(pool, fresh, strict=True)
    return scores[0], tuple(_written(old, new[:, 0], slots) for old, new in pairs)


def _written(pool: jax.Array, fresh: jax.Array, slots: jax.Array) -> jax.Array:
    # With both leading axes indexed, XLA scatters in place and does not transpose the pool.
    layers = jnp.arange(len(pool))[:, None]
    pool = pool.at[layers, slots].set(fresh, mode="drop")
    return jax.lax.with_sharding_constraint(pool, jax.P())


def _filled(array: np.ndarray, length: int, filler: int) -> np.ndarray:
    result = np.full(length, filler, np.int32)
    result[: len(array)] = array
    return result


def _prefix_hashes(tree: packing.Tree) -> np.ndarray:
    """A 64-bit name for each token's whole prefix: a sum of hashed (token, position) pairs."""
    bits = tree.tokens.positions.astype(np.uint64) << 32 | tree.tokens.ids.astype(np.uint64)
    bits += np.uint64(0x9E3779B97F4A7C15)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ bits >> shift) * np.uint64(multiplier)
    return tree.path_sums(bits ^ bits >> 31)
