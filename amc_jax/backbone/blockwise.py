"""Flash attention in plain XLA, for any backend. It visits only blocks that hold a visible pair.

Key j is visible to query i when starts[j] <= i < stops[j]. Axes: k key heads, g query heads per
key head, t queries, s keys, d head size. Rows of a batch are laid end to end as one sequence.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name

from amc_jax.backbone.cpu import wide

BLOCK = 128
RESULT = "attention"  # The name under which `jax.checkpoint` can keep it.
_LONG = 1024  # From this many tokens, blocks are doubled. A CPU gives smaller ones a single core.
_NARROW = 8  # Above this many queries, fewer and wider steps through the cache are faster.
_MASKED = -1e30  # Finite, so that a block with nothing visible gives no NaN.


class Cached(NamedTuple):
    """Earlier keys of a single row.

    Attributes:
      read: From slots [s] to their keys and values, [k, s, d] each.
      slots, starts, stops: [s]
      query_block: Where the queries' pasts differ, small blocks skip more.
    """

    read: Callable[[jax.Array], tuple[jax.Array, jax.Array]]
    slots: Any
    starts: Any
    stops: Any
    query_block: int = BLOCK


def attend(
    q_bthd: jax.Array,
    k_bskd: jax.Array,
    v_bskd: jax.Array,
    starts: jax.Array,
    stops: jax.Array,
    cached: Cached | None = None,
) -> jax.Array:
    """Cached keys are read a block at a time, as they are needed. That path has no gradient."""
    rows, length, heads, dim = q_bthd.shape
    kv_heads = k_bskd.shape[2]
    offsets = jnp.arange(rows)[:, None] * length
    block = BLOCK * (2 if cached is None and length >= _LONG else 1)
    q_block = min(block if cached is None else cached.query_block, rows * length)

    # The heads of a group are folded into the rows of one matrix product: [blocks, k, t*g, d].
    q = _blocks(q_bthd * dim**-0.5, q_block).reshape(-1, q_block, kv_heads, heads // kv_heads, dim)
    q = q.swapaxes(1, 2).reshape(len(q), kv_heads, -1, dim)
    k, v = (_blocks(x, block).swapaxes(1, 2) for x in (k_bskd, v_bskd))
    inputs = q_block, q, k, v, _blocks(starts + offsets, block), _blocks(stops + offsets, block)
    out = _flash(*inputs) if cached is None else _forward(*inputs, cached)[0]
    out = out.reshape(len(q), kv_heads, q_block, -1).swapaxes(1, 2).reshape(-1, heads, dim)
    return out[: rows * length].reshape(q_bthd.shape)


def _blocks(x: jax.Array, size: int) -> jax.Array:
    x = x.reshape(-1, *x.shape[2:])
    x = jnp.pad(x, [(0, -len(x) % size)] + [(0, 0)] * (x.ndim - 1))
    return x.reshape(-1, size, *x.shape[1:])


def _key_blocks(
    first: jax.Array, size: int, starts: jax.Array, stops: jax.Array
) -> tuple[Any, Any]:
    """How many key blocks the queries from `first` can see, and those blocks' indices."""
    seen = (jnp.maximum(starts, first) < jnp.minimum(stops, first + size)).any(-1)
    return seen.sum(), jnp.nonzero(seen, size=len(seen))[0]


def _logits(
    first: jax.Array, size: int, q: jax.Array, k: jax.Array, starts: jax.Array, stops: jax.Array
) -> jax.Array:
    query = (first + jnp.arange(q.shape[1]) // (q.shape[1] // size))[:, None]
    return jnp.where((starts <= query) & (query < stops), wide("ktd,ksd->kts", q, k), _MASKED)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _flash(size: int, q: jax.Array, k: jax.Array, v: jax.Array, starts: Any, stops: Any) -> Any:
    return _forward(size, q, k, v, starts, stops)[0]


def _forward(
    size: int, q: Any, k: Any, v: Any, starts: Any, stops: Any, cached: Cached | None = None
) -> Any:
    sources: list[Any] = [(lambda j: (k[j], v[j]), starts, stops)]
    if cached is not None:
        width = BLOCK * (2 if _NARROW < size < BLOCK else 1)
        slots, *spans = (_blocks(x[None], width) for x in cached[1:4])
        sources.append((lambda j: cached.read(slots[j]), *spans))

    def one_query_block(block: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        first, q_ktd = block[0], block[1].astype(k.dtype)
        column = jnp.zeros((*q_ktd.shape[:2], 1))
        sums = column + _MASKED, column, jnp.zeros(q_ktd.shape)
        for source in sources:
            sums = _add_keys(first, size, q_ktd, sums, *source)
        peak, total, out = sums
        return (out / total).astype(q.dtype), peak + jnp.log(total)

    out, log_total = jax.lax.map(one_query_block, (jnp.arange(len(q)) * size, q))
    out, log_total = checkpoint_name((out, log_total), RESULT)
    return out, (q, k, v, starts, stops, out, log_total)


def _add_keys(
    first: jax.Array, size: int, q_ktd: jax.Array, sums: Any, read: Any, starts: Any, stops: Any
) -> Any:
    count, order = _key_blocks(first, size, starts, stops)

    def add_key_block(n: jax.Array, sums: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        peak, total, out = sums
        j = order[n]
        k_ksd, v_ksd = read(j)
        logits = _logits(first, size, q_ktd, k_ksd, starts[j], stops[j])
        new_peak = jnp.maximum(peak, logits.max(-1, keepdims=True))
        p, decay = jnp.exp(logits - new_peak), jnp.exp(peak - new_peak)
        total = decay * total + p.sum(-1, keepdims=True)
        return new_peak, total, decay * out + wide("kts,ksd->ktd", p, v_ksd)

    return jax.lax.fori_loop(0, count, add_key_block, sums)


def _backward(size: int, saved: Any, d_out: jax.Array) -> tuple[Any, ...]:
    q, k, v, starts, stops, out, log_total = saved

    def one_query_block(d_kv: tuple[Any, Any], block: tuple[Any, ...]) -> tuple[Any, jax.Array]:
        first, q_ktd, out_ktd, d_out_ktd, log_total_kt = block
        count, order = _key_blocks(first, size, starts, stops)
        centre = jax.lax.optimization_barrier(out_ktd.astype(float) * d_out_ktd).sum(-1)[..., None]
        # Transposed once here, so that no product in the loop has to. They stay wide, as XLA may
        # undo that, and its CPU backend then has no bfloat16 kernel.
        q_kdt, d_out_kdt = (x.astype(float).swapaxes(1, 2) for x in (q_ktd, d_out_ktd))
        q_ktd, d_out_ktd = q_ktd.astype(k.dtype), d_out_ktd.astype(k.dtype)

        def add_key_block(n: jax.Array, grads: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
            dq, dk, dv = grads
            j = order[n]
            p = jnp.exp(_logits(first, size, q_ktd, k[j], starts[j], stops[j]) - log_total_kt)
            d_logits = p * (wide("ktd,ksd->kts", d_out_ktd, v[j]) - centre)
            return (
                dq + wide("kts,ksd->ktd", d_logits, k[j]),
                dk.at[j].set(dk[j] + wide("kdt,kts->kds", q_kdt, d_logits)),
                dv.at[j].set(dv[j] + wide("kdt,kts->kds", d_out_kdt, p)),
            )

        dq, dk, dv = jax.lax.fori_loop(0, count, add_key_block, (jnp.zeros(q_ktd.shape), *d_kv))
        return (dk, dv), dq

    blocks = jnp.arange(len(q)) * size, q, out, d_out, log_total
    zeros = jnp.zeros(k.shape).swapaxes(2, 3)
    d_kv, dq = jax.lax.scan(one_query_block, (zeros, zeros), blocks)
    return dq.astype(q.dtype), *(d.swapaxes(2, 3).astype(k.dtype) for d in d_kv), None, None


_flash.defvjp(_forward, _backward)
