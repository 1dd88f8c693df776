"""Incremental decoding: a token whose whole prefix has been seen is not computed again."""

import dataclasses
import functools
import itertools
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax.sharding import Mesh

from amc_jax.backbone import blockwise, cpu, extension, packing, query_groups, sharding
from amc_jax.backbone.decoder import Decoder, Tokens
from amc_jax.backbone.extension import KeyValuePool
from amc_jax.backbone.slots import Slots, prefix_hashes
from amc_jax.backbone.spec import Spec
from amc_jax.backbone.weights import alive

# The only shapes that are compiled: these numbers of new tokens, and a few of cached ones.
_CHUNKS = (16, 32, 48, 64, 96, 128, 192, 256, 384, 448, 512, 576, 640, 768, 1024)
LARGEST_CHUNK = _CHUNKS[-1]
# What is left after whole chunks is a small part of the work, and not worth so many shapes.
_REST_CHUNKS = (64, 128, 256, 512, LARGEST_CHUNK)
# The first and last chunk have the stages to themselves, so there should be several.
_PIPED_CHUNKS, _LEAST_CHUNKS = (512, 256, 128), 4
_GROUP_SIZES = (8, 64, blockwise.BLOCK)
# An accelerator reads the weights no faster than it computes 256 tokens, and is slow to compile.
_ACCELERATOR_CHUNKS: tuple[int, ...] = (256, 512, LARGEST_CHUNK)
USUAL_MB = 2048
_MAX_SLOTS, _MAX_ACCELERATOR_SLOTS = 2**17, 2**18
# Below this many weights, padding costs less than compiling another shape.
_SMALL_MODEL = 500_000
# One shape serves until it has done about as much work, in weights times tokens, as more would
# take to compile, and the pool holds only that work, as zeroing all of it takes seconds. So the
# first results come early.
_FIRST_CHUNK, _FIRST_WORK = 128, 5 * 10**10
_SIZING = threading.Lock()  # Two caches must not each count on the same free memory.


@dataclasses.dataclass
class _Chunk:
    """New tokens, padded. `hidden` is the input of their `stage`."""

    tokens: Tokens
    slots: np.ndarray
    groups: query_groups.Groups
    hidden: jax.Array
    stage: int = 0


def capacity_for(spec: Spec, dtype: Any, cache_mb: int | None, free_bytes: int = 0) -> int:
    """Returns how many tokens a cache holds.

    Unless `cache_mb` is set, it takes half of an accelerator's free memory.
    """
    size = cache_mb * 2**20 if cache_mb else free_bytes // 2 or USUAL_MB * 2**20
    return min(
        size // token_bytes(spec, dtype), _MAX_ACCELERATOR_SLOTS if free_bytes else _MAX_SLOTS
    )


def token_bytes(spec: Spec, dtype: Any) -> int:
    return 2 * spec.layers * spec.kv_heads * spec.head_dim * jnp.dtype(dtype).itemsize


class PrefixCache:
    """A cache of keys and values, by the whole prefix of each token.

    Keeps tokens in a fixed pool, which forks and tasks share. Use it under `sharding.using`.

    A token's output is its final hidden state, times `readout` [hidden] if that is given.
    """

    def __init__(
        self, decoder: Decoder, mesh: Mesh, cache_mb: int | None, readout: Any = None
    ) -> None:
        self._readout = readout
        self._mesh = mesh
        self._spec = spec = decoder.spec
        self._dtype = decoder.embedding.dtype
        self._cache_mb = cache_mb
        self._is_accelerated = mesh.local_devices[0].platform != "cpu"
        self._size = spec.layers * spec.hidden * spec.mlp
        self._small, self._work = self._size < _SMALL_MODEL, 0
        self._tuned_for_cpu = cpu.keeps_layers_apart(mesh) and not self._small
        # CPU cores idle between one program's small steps, so two halves of the layers run at once.
        stages = min(spec.layers, 2 if self._tuned_for_cpu else 1)
        self._stages = np.array_split(np.arange(spec.layers, dtype=np.int32), stages)
        self._is_fused = decoder.kernel != "blockwise"
        self._capacity = 0
        self._slots: Slots | None = None
        self._pool: KeyValuePool
        self.computed_tokens = 0
        self.use(decoder)

    @property
    def capacity(self) -> int:
        """How many tokens it holds.

        The pool is made on first use, when other models have taken their memory.
        """
        if not self._capacity:
            with sharding.using(self._mesh), _SIZING:
                free = sharding.free_bytes(self._mesh)
                self._allocate(capacity_for(self._spec, self._dtype, self._cache_mb, free), 1)
        return self._capacity

    @property
    def outputs(self) -> jax.Array:
        """Each slot's output. The next `compute` uses this array up."""
        return self._pool.outputs

    def compute(self, tree: packing.Tree) -> np.ndarray:
        """The slot of each token. A tree that is larger than the pool gets a new one."""
        if len(tree) > self.capacity or self._slots is None:
            self._allocate(self.capacity, least=len(tree))
        self._weights: list[Any] = alive(self._weights)
        cache: Any = self._slots
        self._slots = None  # An interrupted call leaves no half-filled cache.
        slots, new = cache.claim(prefix_hashes(tree))
        self._is_cold = self._tuned_for_cpu and self._work + self._size * len(new) < _FIRST_WORK
        self._work += self._size * max(len(new), _FIRST_CHUNK)
        if not self._is_cold and len(self.outputs) < self.capacity:
            self._pool = extension.enlarge(self._pool, self.capacity)
        size = _FIRST_CHUNK if self._is_cold else self._chunk_size(len(new))
        self._pipe(
            self._chunk(tree, slots, new[i : i + size], is_rest=0 < i > len(new) - size)
            for i in range(0, len(new), size)
        )
        self.computed_tokens += len(new)
        self._slots = cache
        return slots

    def use(self, decoder: Decoder) -> None:
        """Takes other weights of the same shapes."""
        structure, state = nnx.split(decoder)
        self._weights, layout = jax.tree.flatten(state)  # Flattened once, as it is slow.
        self._graph = structure, layout
        self.forget()

    def forget(self) -> None:
        if self._slots is not None:
            self._slots = Slots(self.capacity)

    def _allocate(self, wanted: int, least: int) -> None:
        """JAX cannot see what other processes hold of a card, so a size of our own may shrink."""
        self._slots, size = None, max(wanted, least)
        vars(self).pop("_pool", None)
        first = min(size, _FIRST_WORK // self._size + 1) if self._tuned_for_cpu else size
        shapes = extension.pool_shapes(self._spec, self._dtype, first, self._readout is None)
        zeros = functools.partial(jnp.zeros_like, device=sharding.replicated(self._mesh))
        try:
            self._pool = jax.tree.map(zeros, shapes)
            if self._is_accelerated:  # It reports a lack of memory only when it is awaited.
                jax.block_until_ready(self._pool)
        except jax.errors.JaxRuntimeError as error:
            if self._cache_mb or size == least or not sharding.ran_out_of_memory(error):
                raise
            self._allocate(size // 2, least)
        else:
            self._capacity, self._slots = size, Slots(size)

    def _chunk_size(self, tokens: int) -> int:
        if len(self._stages) == 1:
            return LARGEST_CHUNK
        return next((n for n in _PIPED_CHUNKS if tokens >= _LEAST_CHUNKS * n), _PIPED_CHUNKS[-1])

    def _pipe(self, chunks: Iterator[_Chunk]) -> None:
        """Runs chunks through the stages as a pipeline.

        In each round, a chunk enters the first stage, and every other moves on to its next.
        """
        moving: list[_Chunk] = []
        with ThreadPoolExecutor(1) as thread:
            while moving := [*moving, *itertools.islice(chunks, 1)]:
                # XLA runs the programs of one thread in turn.
                others = [thread.submit(self._advance_apart, chunk) for chunk in moving[1:]]
                results = [self._advance(moving[0]), *(other.result() for other in others)]
                for chunk, (hidden, fresh) in zip(moving, results, strict=True):
                    layers = self._stages[chunk.stage]
                    self._pool = extension.store(self._pool, layers, chunk.slots, fresh)
                    chunk.hidden, chunk.stage = hidden, chunk.stage + 1
                if not self._is_accelerated:  # There, the host prepares the next chunk meanwhile.
                    self._pool.outputs.block_until_ready()
                moving = [chunk for chunk in moving if chunk.stage < len(self._stages)]

    def _advance_apart(self, chunk: _Chunk) -> tuple[jax.Array, KeyValuePool]:
        with sharding.using(self._mesh):
            return self._advance(chunk)

    def _advance(self, chunk: _Chunk) -> tuple[jax.Array, KeyValuePool]:
        is_fine = self._tuned_for_cpu and chunk.groups.queries.shape[1] < blockwise.BLOCK
        return extension.extender(is_fine)(
            self._graph,
            self._weights,
            self._readout,
            self._pool.keys_values,
            chunk.tokens,
            chunk.groups,
            chunk.hidden,
            self._stages[chunk.stage],
        )

    def _chunk(
        self, tree: packing.Tree, slots: np.ndarray, chunk: np.ndarray, is_rest: bool
    ) -> _Chunk:
        # In depth-first order, the chunk's tokens that descend from any one token are adjacent.
        ids, positions, ends = tree.tokens
        above = np.flatnonzero(ends[: chunk[-1] + 1] > chunk[0])
        starts, stops = np.searchsorted(chunk, above), np.searchsorted(chunk, ends[above])
        past_pool = len(self.outputs)
        held = np.where(chunk[starts] == above, past_pool + starts, slots[above])
        keys = query_groups.Keys(*(x[starts < stops] for x in (held, starts, stops)))
        on_cpu = (256, 1024) if self._small else _REST_CHUNKS if is_rest else _CHUNKS
        lengths = _ACCELERATOR_CHUNKS if self._is_accelerated else on_cpu
        length = _FIRST_CHUNK if self._is_cold else next(n for n in lengths if n >= len(chunk))
        tokens = Tokens(ids[chunk], positions[chunk], np.searchsorted(chunk, ends[chunk]))
        if self._is_fused:
            groups = query_groups.rectangular(keys, tokens.ends, length)
        else:
            size = self._group_size(tokens.ends, is_rest)
            groups = query_groups.ragged(keys, tokens.ends, length, min(size, length))
        tokens = packing.pad(tokens, length)
        hidden = extension.embed(self._graph, self._weights, tokens.ids)
        return _Chunk(tokens, filled(slots[chunk], length, past_pool), groups, hidden)

    def _group_size(self, ends: np.ndarray, is_rest: bool) -> int:
        """Returns about the length of a branch, unless that is not worth another shape."""
        if self._is_accelerated or self._small or self._is_cold or is_rest:
            return _GROUP_SIZES[-1 if self._is_accelerated else 1]
        branch = len(ends) / np.count_nonzero(ends == np.arange(len(ends)) + 1)
        return next((size for size in _GROUP_SIZES if 2 * size > branch), _GROUP_SIZES[-1])


def filled(array: np.ndarray, length: int, filler: int) -> np.ndarray:
    result = np.full(length, filler, np.int32)
    result[: len(array)] = array
    return result
