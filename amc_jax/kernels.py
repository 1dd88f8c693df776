"""Weights and resampling in pure JAX. Every kernel maps [N] arrays and works under jit and vmap.

Weights are logarithms and need not be normalised; -inf is a weight of zero.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from amc_jax.errors import InputError, require, require_choice

__all__ = ["ess", "normalise", "resample", "update"]

_ALL_PAIRS_LIMIT = 32  # Up to this N, comparing all pairs beats a scatter or a search.
_RUN = 16
_TOTAL_MASS = 2.0**30  # Leaves int32 room for rounding.


@jax.jit
def update(potentials: ArrayLike, baseline: ArrayLike) -> jax.Array:
    """Log-weights: how far each potential has moved since the last resampling."""
    return jnp.subtract(potentials, baseline)


@jax.jit
def normalise(log_weights: ArrayLike) -> jax.Array:
    """Log-weights whose exponentials sum to 1."""
    return jax.nn.log_softmax(jnp.asarray(log_weights, float))


@jax.jit
def ess(log_weights: ArrayLike) -> jax.Array:
    """The effective sample size, from 1 to N."""
    weights = _relative(jnp.asarray(log_weights, float))
    return weights.sum(-1) ** 2 / (weights**2).sum(-1)


@jax.jit
def temper(log_weights: jax.Array, target_ess: float, max_power: float) -> jax.Array:
    """The weights raised to the largest power, up to `max_power`, that keeps `target_ess`."""
    centred = log_weights - log_weights.max()

    def halve(_: int, bounds: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        low, high = bounds
        middle = (low + high) / 2
        keeps = ess(jnp.exp(middle) * centred) >= target_ess
        return jnp.where(keeps, middle, low), jnp.where(keeps, high, middle)

    top = jnp.log(jnp.float32(max_power))
    log_power, _ = jax.lax.fori_loop(0, 24, halve, (top - 40.0, top))
    fits = ess(max_power * centred) >= target_ess
    return jnp.where(fits, max_power, jnp.exp(log_power)) * centred


def resample(key: jax.Array, log_weights: ArrayLike, scheme: str = "systematic") -> jax.Array:
    """Draws N ancestor indices. A particle of zero weight is never drawn.

    Weights with a NaN or +inf, or that are all zero, raise an error. Under a JAX transformation,
    where nothing can be raised, they give indices of -1.
    """
    require_choice("resampling scheme", scheme, SCHEMES)
    log_weights = jnp.asarray(log_weights, float)
    require(
        log_weights.ndim == 1 and log_weights.size,
        f"log_weights must have shape [N], not {log_weights.shape}. Use jax.vmap for a batch.",
    )
    if not isinstance(log_weights, jax.core.Tracer):
        check(log_weights, "The log_weights given to resample")
    return _resample(key, log_weights, scheme)


@functools.partial(jax.jit, static_argnames="scheme")
def weigh_and_draw(seed: ArrayLike, log_weights: jax.Array, scheme: str) -> tuple[jax.Array, ...]:
    """`normalise`, `ess` and `resample` in one dispatch, which costs more than their arithmetic."""
    drawn = _resample(jax.random.key(seed), log_weights, scheme)
    return normalise(log_weights), ess(log_weights), drawn


def check(log_weights: ArrayLike, source: str) -> None:
    """Raises, naming `source`, unless the weights can be normalised."""
    values = np.asarray(log_weights)
    bad = np.flatnonzero(np.isnan(values) | np.isposinf(values))
    if bad.size:
        raise InputError(f"{source} must not be NaN or +inf, as for particle {bad[0]}.")
    if np.isneginf(values).all():
        raise InputError(f"{source} are all -inf, so every particle has zero weight.")


@functools.partial(jax.jit, static_argnames="scheme")
def _resample(key: jax.Array, log_weights: jax.Array, scheme: str) -> jax.Array:
    weights = _relative(log_weights)
    return jnp.where(weights.sum() > 0, SCHEMES[scheme](key, weights), -1)


def _relative(log_weights: jax.Array) -> jax.Array:
    return jnp.exp(log_weights - log_weights.max(-1, keepdims=True))


def _running_sum(counts: jax.Array) -> jax.Array:
    return jax.lax.platform_dependent(counts, cpu=_running_sum_in_lanes, default=jnp.cumsum)


def _running_sum_in_lanes(counts: jax.Array) -> jax.Array:
    """Sums many short runs side by side, which a CPU vectorises. XLA's own way is slower."""
    n = counts.size
    if n <= _RUN:
        return jnp.where(jnp.arange(n) <= jnp.arange(n)[:, None], counts, 0).sum(-1, counts.dtype)
    runs = jnp.pad(counts, (0, -n % _RUN)).reshape(-1, _RUN)
    totals = runs.sum(-1, counts.dtype)
    starts = _running_sum_in_lanes(totals) - totals
    _, sums = jax.lax.scan(lambda so_far, column: (so_far + column,) * 2, starts, runs.T)
    return sums.T.reshape(-1)[:n]


def _cumulative(weights: jax.Array) -> jax.Array:
    """A running sum in integers: unlike float32 it never falls, and it is flat at a zero."""
    return _running_sum(jnp.round(weights * (_TOTAL_MASS / weights.sum())).astype(jnp.int32))


def _ancestors(offspring_so_far: jax.Array) -> jax.Array:
    """Turns a running count of offspring into the ancestor of each slot."""
    n = offspring_so_far.size
    if n <= _ALL_PAIRS_LIMIT:
        return (offspring_so_far <= jnp.arange(n)[:, None]).sum(-1, dtype=jnp.int32)
    return _running_sum(jnp.zeros(n, jnp.int32).at[offspring_so_far].add(1, mode="drop"))


def _one_draw_per_stratum(weights: jax.Array, offsets: jax.Array) -> jax.Array:
    n = weights.size
    mass = _cumulative(weights)
    strata = mass.astype(jnp.float32) * (n / mass[-1].astype(jnp.float32))
    whole = strata.astype(jnp.int32)
    offset = offsets if offsets.ndim == 0 else offsets[jnp.minimum(whole, n - 1)]
    return _ancestors(jnp.where(mass == mass[-1], n, whole + (strata - whole > offset)))


def _systematic(key: jax.Array, weights: jax.Array) -> jax.Array:
    return _one_draw_per_stratum(weights, jax.random.uniform(key))


def _stratified(key: jax.Array, weights: jax.Array) -> jax.Array:
    return _one_draw_per_stratum(weights, jax.random.uniform(key, weights.shape))


def _multinomial(key: jax.Array, weights: jax.Array) -> jax.Array:
    mass = _cumulative(weights)
    draws = (jax.random.uniform(key, weights.shape) * mass[-1]).astype(jnp.int32)
    draws, n = jnp.minimum(draws, mass[-1] - 1), weights.size
    if n <= _ALL_PAIRS_LIMIT:
        return (mass <= draws[:, None]).sum(-1, dtype=jnp.int32)

    # A binary search that carries one array. jnp.searchsorted carries two, and is slower.
    def advance(found: jax.Array, stride: jax.Array) -> tuple[jax.Array, None]:
        passed = mass.at[found + stride - 1].get(mode="clip") <= draws
        return jnp.where(passed, found + stride, found), None

    strides = 2 ** np.arange((n - 1).bit_length(), dtype=np.int32)[::-1]
    return jax.lax.scan(advance, jnp.zeros(n, jnp.int32), jnp.asarray(strides))[0]


def _residual(key: jax.Array, weights: jax.Array) -> jax.Array:
    expected = weights * (weights.size / weights.sum())
    # The nudge keeps a count that should be whole from losing a copy to rounding.
    certain = jnp.floor(expected + 1e-5)
    remainder = jnp.maximum(expected - certain, 0)
    drawn = _multinomial(key, jnp.where(remainder.sum() > 0, remainder, weights))
    so_far = _running_sum(certain.astype(jnp.int32))
    return jnp.where(jnp.arange(weights.size) < so_far[-1], _ancestors(so_far), drawn)


SCHEMES: dict[str, Callable[[jax.Array, jax.Array], jax.Array]] = {
    "systematic": _systematic,
    "stratified": _stratified,
    "multinomial": _multinomial,
    "residual": _residual,
}
