"""From final hidden states to next tokens, and to their log-probabilities."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from amc_jax.backbone.cpu import wide

_GROUP = 256  # A draw picks a group of tokens, and then one of them.
CHUNK = 128  # How many positions have their logits in memory at once.


class Draws(NamedTuple):
    """The tokens to be drawn in one step.

    [n] each. `seed` is [n, 2], and `place` counts the tokens that the sample has so far.
    """

    row: Any
    seed: Any
    place: Any
    temperature: Any
    top_p: Any


@jax.jit
def logits_of(hidden_cd: jax.Array, slots_n: jax.Array, output_vd: jax.Array) -> jax.Array:
    logits_nv = wide("nd,vd->nv", hidden_cd[slots_n], output_vd)
    return jax.lax.with_sharding_constraint(logits_nv, jax.P())


@jax.jit
def draw(logits_nv: jax.Array, draws: Draws) -> jax.Array:
    """A token for each draw, which depends on no other draw. -1 if its logits are not finite."""
    return jax.vmap(_draw_one, (None, 0))(logits_nv, draws)


def _draw_one(logits_nv: jax.Array, draw: Draws) -> jax.Array:
    """Exact top-p with no sort: a token outside the nucleus rules out all that are no likelier."""
    logits = logits_nv[draw.row]
    is_greedy = draw.temperature == 0
    odds = jnp.exp((logits - logits.max()) / jnp.where(is_greedy, 1, draw.temperature))
    odds = jnp.pad(odds, (0, -len(odds) % _GROUP)).reshape(-1, _GROUP)
    sums = odds.sum(1)
    most_above = jnp.where(is_greedy, 0, draw.top_p * sums.sum())
    key = jax.random.fold_in(jax.random.wrap_key_data(draw.seed, impl="threefry2x32"), draw.place)

    def attempt(state: Any) -> Any:
        key, floor, sums, _ = state
        key, for_group, for_token = jax.random.split(key, 3)
        group = jax.random.categorical(for_group, jnp.log(sums))
        allowed = jnp.where(odds[group] > floor, jnp.log(odds[group]), -jnp.inf)
        token = group * _GROUP + jax.random.categorical(for_token, allowed)
        floor = odds.reshape(-1)[token]
        return key, floor, jnp.where(odds > floor, odds, 0).sum(1), token

    def is_outside(state: Any) -> jax.Array:
        above = state[2].sum()
        return (state[3] < 0) | ((above > 0) & (above >= most_above))

    token = jax.lax.while_loop(is_outside, attempt, (key, jnp.zeros(()), sums, -1))[3]
    return jnp.where(jnp.isfinite(sums.sum()), token, -1)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def log_probabilities(
    temperature: float, hidden_btd: jax.Array, targets_bt: Any, count: Any, output_vd: jax.Array
) -> jax.Array:
    """[b, t] Of the first `count` targets in each row. The output matrix gets no gradient."""
    return _with_slopes(temperature, hidden_btd, targets_bt, count, output_vd, needed=False)[0]


def _with_slopes(
    temperature: float,
    hidden_btd: Any,
    targets_bt: Any,
    count: Any,
    output_vd: Any,
    needed: bool = True,
) -> tuple[jax.Array, jax.Array]:
    """Each result's gradient comes from the same logits, so none are kept or computed twice."""

    def add_chunk(index: jax.Array, found: Any) -> Any:
        hidden, targets = (
            jax.lax.dynamic_slice_in_dim(x, index * CHUNK, CHUNK, 1)
            for x in (hidden_btd, targets_bt)
        )
        logs = jax.nn.log_softmax(wide("btd,vd->btv", hidden, output_vd) / temperature)
        parts = [jnp.take_along_axis(logs, targets[..., None], -1)[..., 0]]
        if needed:
            errors = jax.nn.one_hot(targets, len(output_vd)) - jnp.exp(logs)
            parts.append(wide("btv,vd->btd", errors, output_vd) / temperature)
        return [
            jax.lax.dynamic_update_slice_in_dim(whole, part, index * CHUNK, 1)
            for whole, part in zip(found, parts, strict=True)
        ]

    empty = [jnp.zeros(targets_bt.shape), jnp.zeros(hidden_btd.shape)][: 1 + needed]
    found = jax.lax.fori_loop(0, (count + CHUNK - 1) // CHUNK, add_chunk, empty)
    return found[0], found[-1]


log_probabilities.defvjp(
    _with_slopes, lambda _, slopes, d_logs: (d_logs[..., None] * slopes, None, None, None)
)
