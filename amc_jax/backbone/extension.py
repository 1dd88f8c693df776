"""The compiled steps that add a chunk of tokens to a pool of keys and values."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import nnx

from amc_jax.backbone import cpu
from amc_jax.backbone.decoder import COMPILER_OPTIONS, Decoder, KeysValues, Past, Tokens
from amc_jax.backbone.query_groups import Groups
from amc_jax.backbone.spec import Spec


class KeyValuePool(NamedTuple):
    """The storage of a prefix cache.

    By slot: keys and values as in `Past`, and each token's float32 output.
    """

    keys_values: KeysValues
    outputs: jax.Array


def pool_shapes(spec: Spec, dtype: Any, capacity: int, keeps_hidden: bool) -> KeyValuePool:
    half: Any = jax.ShapeDtypeStruct(
        (spec.layers, capacity, spec.kv_heads, spec.head_dim), cpu.bits_of(dtype)
    )
    outputs: Any = jax.ShapeDtypeStruct(
        (capacity, *([spec.hidden] if keeps_hidden else [])), jnp.float32
    )
    return KeyValuePool((half, half), outputs)


@functools.partial(jax.jit, static_argnums=0)
def embed(graph: Any, weights: Any, ids: jax.Array) -> jax.Array:
    return jax.lax.with_sharding_constraint(_decoder(graph, weights).embed(ids[None]), jax.P())


@functools.cache
def extender(fine: bool) -> Any:
    options: Any = dict(COMPILER_OPTIONS)
    if fine:  # Waking a second thread would take longer than the work that it gets.
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    return jax.jit(_extend, static_argnums=0, compiler_options=options)


def _extend(
    graph: Any,
    weights: Any,
    readout: jax.Array | None,
    cached: KeysValues,
    tokens: Tokens,
    groups: Groups,
    x_btd: jax.Array,
    layers: jax.Array,
) -> tuple[jax.Array, KeyValuePool]:
    """The input of the next layer, and what to store. The outputs count only after the last.

    It only reads the pool, so that two chunks can run at once.
    """
    decoder, row = _decoder(graph, weights), Tokens(*(array[None] for array in tokens))
    x_btd, keys_values = decoder.extend(x_btd, row, Past(cached, groups), layers)
    outputs = decoder.norm(x_btd)[0].astype(float)
    if readout is not None:
        outputs = jnp.dot(outputs, readout, precision="highest")
    fresh = KeyValuePool(keys_values, outputs)
    return jax.lax.with_sharding_constraint((x_btd, fresh), jax.P())


@functools.partial(jax.jit, donate_argnums=0)
def store(
    pool: KeyValuePool, layers: jax.Array, slots: jax.Array, fresh: KeyValuePool
) -> KeyValuePool:
    # With both leading axes indexed, XLA scatters in place and does not transpose the pool.
    keys, values = (
        old.at[layers[:, None], slots].set(new, mode="drop")
        for old, new in zip(pool.keys_values, fresh.keys_values, strict=True)
    )
    pool = KeyValuePool((keys, values), pool.outputs.at[slots].set(fresh.outputs, mode="drop"))
    return jax.lax.with_sharding_constraint(pool, jax.P())


@functools.partial(jax.jit, static_argnums=1)
def enlarge(pool: KeyValuePool, capacity: int) -> KeyValuePool:
    """Returns a copy of the pool, with empty slots after its own."""

    def padded(array: jax.Array, axis: int) -> jax.Array:
        widths = [(0, capacity - n if i == axis else 0) for i, n in enumerate(array.shape)]
        return jnp.pad(array, widths)

    keys, values = (padded(half, 1) for half in pool.keys_values)
    pool = KeyValuePool((keys, values), padded(pool.outputs, 0))
    return jax.lax.with_sharding_constraint(pool, jax.P())


def _decoder(graph: Any, weights: Any) -> Decoder:
    structure, layout = graph
    return nnx.merge(structure, layout.unflatten(weights))
