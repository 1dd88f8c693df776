"""Decoder weights on a mesh: from their files, at random, or as shapes alone."""

import functools
import logging
import math
import threading
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from amc_jax.backbone import cpu, sharding
from amc_jax.backbone.spec import Spec
from amc_jax.backbone.stored import OUTPUT, StoredWeights, Where

Weights = dict[str, Any]

_IN_USE: weakref.WeakValueDictionary[Any, jax.Array] = weakref.WeakValueDictionary()
# By the id of a loaded array: how to read it again, and whether a user's network holds it.
_READERS: dict[int, Callable[[], jax.Array]] = {}
_OWNED: weakref.WeakValueDictionary[int, jax.Array] = weakref.WeakValueDictionary()
_LOADING = threading.Lock()
_WORTH_A_LINE = 250_000_000  # Numbers in one weight. Fewer are loaded within a second or so.
_log = logging.getLogger(__name__)


def compute_dtype(name: str, platform: str) -> jnp.dtype:
    if name == "auto":
        name = "float32" if platform in ("cpu", "old_cuda") else "bfloat16"
    return jnp.dtype(name)


def load_weights(
    folder: Path,
    spec: Spec,
    dtype: Any,
    mesh: Mesh,
    writes: bool = False,
    part: Spec | None = None,
    is_users: bool = False,
) -> Weights:
    """Loads a backbone, one shard at a time. Models on one backbone share its arrays.

    A model that `writes` also gets the `OUTPUT` matrix [vocab, hidden], which may be the embedding.
    `part` names the lower layers, if only those are wanted. No two networks that are a user's share
    an array, since a step may donate it. Our own models then get it again from `alive`.
    """
    stored, spec = StoredWeights(folder, spec), part or spec
    shapes, dtype = spec.shapes(), jnp.dtype(dtype)
    if writes and (shape := stored.output_shape()):
        shapes = shapes | {OUTPUT: shape}
    loaded, total, done = {}, sum(map(math.prod, shapes.values())), 0
    for name, shape in shapes.items():
        read, key = (
            functools.partial(stored.read, name, dtype),
            (stored.identity, spec.layer_ids, name),
        )
        loaded[name] = _place(read, shape, dtype, mesh, key, is_users)
        done += math.prod(shape)
        if math.prod(shape) > _WORTH_A_LINE:
            _log.info("The backbone is %.0f%% loaded.", 100 * done / total)
    return {OUTPUT: loaded["embed_tokens.weight"]} | loaded if writes else loaded


def alive(weights: Any) -> Any:
    """Returns a tree of weights, in which any that a user's step has donated is read again."""
    return jax.tree.map(
        lambda w: _READERS[id(w)]() if id(w) in _READERS and w.is_deleted() else w, weights
    )


def random_weights(spec: Spec, seed: int) -> Weights:
    rng = np.random.default_rng(seed)

    def draw(name: str, shape: tuple[int, ...]) -> np.ndarray:
        if "norm" in name:
            return np.ones(shape)
        return rng.normal(0, shape[1] ** -0.5 / 2 if len(shape) == 3 else 0.3, shape)

    return {name: draw(name, shape).astype(np.float32) for name, shape in spec.shapes().items()}


def placed(arrays: Weights, dtype: Any, mesh: Mesh) -> Weights:
    return {n: _place(a.__getitem__, a.shape, dtype, mesh, object()) for n, a in arrays.items()}


def abstract_weights(spec: Spec, dtype: Any, mesh: Mesh, platform: str) -> Weights:
    return {name: _layout(shape, dtype, mesh, platform) for name, shape in spec.shapes().items()}


def _layout(shape: tuple[int, ...], dtype: Any, mesh: Mesh, platform: str) -> Any:
    """The array that holds a weight, or a tuple of one for each layer."""
    if len(shape) == 3 and platform == "cpu" and cpu.keeps_layers_apart(mesh):
        return (_layout(shape[1:], dtype, mesh, platform),) * shape[0]
    stored = cpu.stored_type(shape, dtype, platform)
    # As in plain JAX, an array that is tied to no device can later join any mesh of a user's.
    where = None if mesh == sharding.default_device_mesh() else sharding.for_weight(mesh, shape)
    return jax.ShapeDtypeStruct(shape, stored, sharding=where)


def _place(
    read: Callable[[Where], np.ndarray],
    shape: tuple[int, ...],
    dtype: Any,
    mesh: Mesh,
    name: Any,
    is_users: bool = False,
) -> Any:
    """While a weight of this `name` is in use, it is not read again."""

    def array_for(layout: Any, *layer: int, is_users: bool = False) -> jax.Array:
        def read_shard(parts: Any = (slice(None),) * layout.ndim) -> np.ndarray:
            bounds = [(row, row + 1) for row in layer]
            bounds += [part.indices(n)[:2] for part, n in zip(parts, layout.shape, strict=True)]
            shard = read(tuple(slice(*pair) for pair in bounds))
            return np.ascontiguousarray(shard[0] if layer else shard, dtype).view(layout.dtype)

        if is_traced:  # `eval_shape` then reads nothing, and `jit` reads it when it runs.
            traced = jax.pure_callback(read_shard, layout.update(sharding=None))
            return jax.device_put(traced, layout.sharding)
        with _LOADING:
            array = _IN_USE.get(key := (name, layer, dtype, mesh))
            if array is None or array.is_deleted() or (is_users and id(array) in _OWNED):
                if layout.sharding is None:
                    array = jax.device_put(read_shard())
                else:
                    array = jax.make_array_from_callback(layout.shape, layout.sharding, read_shard)
                _IN_USE[key] = array
                _READERS[id(array)] = functools.partial(array_for, layout, *layer)
                weakref.finalize(array, _READERS.pop, id(array))
            if is_users:
                _OWNED[id(array)] = array
            return array.block_until_ready()

    is_traced = is_users and isinstance(jnp.zeros(()), jax.core.Tracer)
    layout = _layout(shape, dtype, mesh, mesh.local_devices[0].platform)
    if isinstance(layout, tuple):
        return tuple(array_for(one, row, is_users=is_users) for row, one in enumerate(layout))
    return array_for(layout, is_users=is_users)
