"""Flash attention in plain XLA, for any backend. It visits only blocks that hold a visible pair.

Key j is visible to query i when starts[j] <= i < stops[j]. Axes: k key heads, g query heads per
key head, t queries, s keys, d head size. Rows of a batch are laid end to end as one sequence.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name

from amc_jax.backbone.cpu import wide
from amc_jax.backbone.query_groups import KEY_BLOCK, Groups

BLOCK = 128
RESULT = "attention"  # The name under which `jax.checkpoint` can keep it.
_LONG = 4096  # From this many tokens, blocks are doubled. A CPU gives smaller ones a single core.
_MASKED = -1e30  # Finite, so that a block with nothing visible gives no NaN.
Read = Callable[[jax.Array], Any]  # From slots [s] to their keys and values, [k, s, d] each.


def attend(
    q_bthd: jax.Array, k_bskd: jax.Array, v_bskd: jax.Array, starts: jax.Array, stops: jax.Array
) -> jax.Array:
    rows, length, heads, dim = q_bthd.shape
    offsets = jnp.arange(rows)[:, None] * length
    block = BLOCK * (2 if length >= _LONG else 1)
    q_block = min(block, rows * length)
    q = _folded(_blocks(q_bthd, q_block), k_bskd.shape[2])
    k, v = (_blocks(x, block).swapaxes(1, 2) for x in (k_bskd, v_bskd))
    out = _flash(
        q_block, q, k, v, _blocks(starts + offsets, block), _blocks(stops + offsets, block)
    )
    return _unfolded(out, q_block).reshape(-1, heads, dim)[: rows * length].reshape(q_bthd.shape)


def attend_in_groups(q_thd: jax.Array, read: Read, groups: Groups) -> jax.Array:
    """Attends one group after another, reading its keys a block at a time. It has no gradient."""
    size, keys = groups.queries.shape[1], [x.reshape(-1, KEY_BLOCK) for x in groups.keys]
    like = jax.eval_shape(read, keys[0][0])[0]
    # A group's spare queries run into the next group, which overwrites their results.
    q = _folded(jnp.pad(q_thd, ((0, size), (0, 0), (0, 0)))[None], len(like))[0].astype(like.dtype)
    heads = q_thd.shape[1] // len(like)

    def key_block(n: jax.Array) -> tuple[jax.Array, ...]:
        slots, starts, stops = (x[n] for x in keys)
        return *read(slots), starts, stops

    def add_group(n: jax.Array, out: jax.Array) -> jax.Array:
        first = groups.queries[n, 0] * heads
        q_ktd = jax.lax.dynamic_slice_in_dim(q, first, size * heads, 1)
        found, _ = _softmax_sum(0, size, q_ktd, key_block, groups.bounds[n], groups.bounds[n + 1])
        return jax.lax.dynamic_update_slice_in_dim(out, found, first, 1)

    count = jnp.count_nonzero(jnp.diff(groups.bounds))
    out = jax.lax.fori_loop(0, count, add_group, jnp.zeros(q.shape))
    return (
        _unfolded(out[None], len(q_thd) + size)[0, :-size].reshape(q_thd.shape).astype(q_thd.dtype)
    )


def _folded(q_bthd: jax.Array, kv_heads: int) -> jax.Array:
    """[b, k, t*g, d] The scaled queries, with the heads of one key head as rows of one product."""
    blocks, size, _, dim = q_bthd.shape
    q = (q_bthd * dim**-0.5).reshape(blocks, size, kv_heads, -1)
    return q.swapaxes(1, 2).reshape(blocks, kv_heads, -1, dim)


def _unfolded(out: jax.Array, size: int) -> jax.Array:
    return out.reshape(*out.shape[:2], size, -1).swapaxes(1, 2)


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


def _forward(size: int, q: Any, k: Any, v: Any, starts: Any, stops: Any) -> Any:
    def one_query_block(block: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        first, q_ktd = block
        count, order = _key_blocks(first, size, starts, stops)

        def key_block(n: jax.Array) -> tuple[jax.Array, ...]:
            return tuple(x[order[n]] for x in (k, v, starts, stops))

        out, log_total = _softmax_sum(first, size, q_ktd.astype(k.dtype), key_block, 0, count)
        return out.astype(q.dtype), log_total

    out, log_total = jax.lax.map(one_query_block, (jnp.arange(len(q)) * size, q))
    out, log_total = checkpoint_name((out, log_total), RESULT)
    return out, (q, k, v, starts, stops, out, log_total)


def _softmax_sum(
    first: Any, size: int, q_ktd: jax.Array, key_block: Any, begin: Any, end: Any
) -> tuple[jax.Array, jax.Array]:
    """Returns the attention over the key blocks from `begin` to `end`, and its log-sum-exp."""

    def add_key_block(n: jax.Array, sums: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        peak, total, out = sums
        k_ksd, v_ksd, starts, stops = key_block(n)
        logits = _logits(first, size, q_ktd, k_ksd, starts, stops)
        new_peak = jnp.maximum(peak, logits.max(-1, keepdims=True))
        p, decay = jnp.exp(logits - new_peak), jnp.exp(peak - new_peak)
        total = decay * total + p.sum(-1, keepdims=True)
        return new_peak, total, decay * out + wide("kts,ksd->ktd", p, v_ksd)

    column = jnp.zeros((*q_ktd.shape[:2], 1))
    nothing = column + _MASKED, column, jnp.zeros(q_ktd.shape)
    peak, total, out = jax.lax.fori_loop(begin, end, add_key_block, nothing)
    return out / total, peak + jnp.log(total)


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
