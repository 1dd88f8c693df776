"""The filter's update in pure JAX: weights, their effective sample size, and resampling.

Every kernel maps the [N] arrays of one filter, and works under `jit`, `vmap`, `scan` and
`shard_map`. Weights are logarithms and need not be normalised; -inf is a weight of zero.
Equations are those of Hwang et al. (2026), arXiv 2606.05296.
"""

import functools
import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from amc_jax.errors import InputError, require, require_choice

__all__ = ["Info", "State", "ess", "init", "normalise", "resample", "step", "update"]

# From a key, [N] weights that sum to 1, and a count, to that many indices. blackjax's fit too.
Resampler = Callable[[jax.Array, jax.Array, int], jax.Array]

_ALL_PAIRS_LIMIT = 32  # Up to this N, comparing all pairs beats a scatter or a search.
_RUN = 16
_ONE_THREAD = 128  # XLA keeps a program with arrays this short on one CPU thread.
_SMALL = 2048  # Up to this N, 32 bits resolve every weight and every stratum.
_TOTAL_MASS = 2.0**30  # Leaves int32 room for rounding.


class State(NamedTuple):
    """What a filter carries from one step to the next.

    Attributes:
      baseline: [N] Each particle's potential when it was last resampled.
    """

    baseline: jax.Array


class Info(NamedTuple):
    """What one step of a filter found and did.

    Attributes:
      log_weights: [N] The normalised weights of the particles as they came in.
      ess: [] The effective sample size of those weights.
      resampled: [] Whether it resampled, which leaves the weights equal.
      ancestors: [N] The particle that each slot goes on from. The identity if it did not resample.
    """

    log_weights: jax.Array
    ess: jax.Array
    resampled: jax.Array
    ancestors: jax.Array


def init(n: int) -> State:
    """The state of `n` particles with equal weights, whose potentials start at 0."""
    _require_count("n", n)
    return State(jnp.zeros(n))


def step(
    key: jax.Array,
    state: State,
    potentials: ArrayLike,
    scheme: str | Resampler = "systematic",
    ess_threshold: ArrayLike | None = 1.0,
    target_ess: ArrayLike | None = None,
    max_power: float = 1.0,
) -> tuple[State, Info]:
    """One step of sequential importance resampling, as in the paper's appendix A.1.

    It weighs the particles, and resamples them if their weights are uneven enough. The caller then
    moves on with `particles[info.ancestors]`.

    Args:
      potentials: [N] For each particle, (reward so far + predicted reward to come) / beta. They
        are totals since the start, and no increments. In a bootstrap filter, a potential is the
        log-likelihood of all the observations so far.
      scheme: As for `resample`, which also says what unusable weights do.
      ess_threshold: It resamples if the ESS is below this share of N. So 0 never does, and 1 does
        unless the weights are equal. None always does. It may be a traced number.
      target_ess, max_power: With a target, it draws by the weights raised to the largest power, up
        to `max_power`, whose ESS is that share of the particles with any weight. `Info` has those
        weights. What they leave unused stays in the state, so the filter is still exact.
    """
    if not isinstance(potentials, (jax.Array, np.ndarray)):
        potentials = jnp.asarray(potentials, float)
    if potentials.shape != state.baseline.shape or potentials.ndim != 1:
        raise InputError(
            f"potentials must have the shape [N] of the state, {state.baseline.shape}, and not "
            f"{potentials.shape}. Use jax.vmap for a batch."
        )
    least_ess = _least_ess(ess_threshold, potentials.size, jax.dtypes.canonicalize_dtype(float))
    # One dispatch, unless the scheme is the user's, which need not be traceable.
    run: Any = _step if callable(scheme) else _compiled_step
    after, info = run(key, state, potentials, scheme, least_ess, target_ess, max_power)
    if not isinstance(info.ess, jax.core.Tracer) and math.isnan(np.asarray(info.ess)):
        check(update(potentials, state.baseline), "The log_weights to be resampled")
    return after, info


def _step(
    key: jax.Array,
    state: State,
    potentials: jax.Array,
    scheme: str | Resampler,
    least_ess: ArrayLike,
    target_ess: ArrayLike | None,
    max_power: float,
) -> tuple[State, Info]:
    potentials = jnp.asarray(potentials, float)
    log_weights = update(potentials, state.baseline)
    used, size = log_weights, ess(log_weights)
    # NaN counts as uneven, so that unusable weights show in the ancestors.
    resampled = ~(size >= least_ess)
    if target_ess is not None:
        is_live = log_weights > -jnp.inf
        used = _temper(log_weights, jnp.multiply(target_ess, is_live.sum()), max_power)
        potentials, size = potentials - jnp.where(is_live, log_weights - used, 0), ess(used)
    drawn = resample(key, used, scheme)
    ancestors = jnp.where(resampled, drawn, jnp.arange(potentials.size, dtype=drawn.dtype))
    baseline = jnp.where(resampled, potentials[ancestors], state.baseline)
    return State(baseline), Info(normalise(used), size, resampled, ancestors)


_compiled_step = jax.jit(_step, static_argnames="scheme")


@jax.jit
def update(potentials: ArrayLike, baseline: ArrayLike) -> jax.Array:
    """Returns log-weights: how far each potential has moved since the last resampling.

    The recursion of equation 4 telescopes to this, so no value is needed between two checks.
    """
    return jnp.subtract(potentials, baseline)


@jax.jit
def normalise(log_weights: ArrayLike) -> jax.Array:
    """Returns log-weights whose exponentials sum to 1."""
    return jax.nn.log_softmax(jnp.asarray(log_weights, float))


@jax.jit
def ess(log_weights: ArrayLike) -> jax.Array:
    """The effective sample size, from 1 to N."""
    weights = _relative(jnp.asarray(log_weights, float))
    size, n = weights.sum(-1) ** 2 / (weights**2).sum(-1), weights.shape[-1]
    # The square of a large N is rounded, and equal weights must still give N.
    return size if n <= _SMALL else jnp.where((weights == 1).all(-1), n, size)


@jax.jit
def _temper(log_weights: jax.Array, target_ess: jax.Array, max_power: float) -> jax.Array:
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


def resample(
    key: jax.Array,
    log_weights: ArrayLike,
    scheme: str | Resampler = "systematic",
    count: int | None = None,
) -> jax.Array:
    """Draws `count` ancestor indices, or N. A particle of zero weight is never drawn.

    Weights with a NaN or +inf, or that are all zero, raise an error. Under a JAX transformation,
    where nothing can be raised, they give indices of -1.

    Args:
      scheme: "systematic", "stratified", "multinomial", "residual", or a function
        `(key, weights, count) -> indices`, whose weights sum to 1.
    """
    if not callable(scheme):
        require_choice("resampling scheme", scheme, SCHEMES)
    log_weights = jnp.asarray(log_weights, float)
    require(
        log_weights.ndim == 1 and log_weights.size,
        f"log_weights must have shape [N], not {log_weights.shape}. Use jax.vmap for a batch.",
    )
    count = log_weights.size if count is None else count
    _require_count("count", count)
    if not isinstance(log_weights, jax.core.Tracer):
        check(log_weights, "The log_weights to be resampled")
    if callable(scheme):
        return _resample_with(scheme, key, log_weights, int(count))
    return _resample(key, log_weights, scheme, int(count))


def check(log_weights: ArrayLike, source: str) -> None:
    """Raises, naming `source`, unless the weights can be normalised."""
    values = np.asarray(log_weights)
    bad = np.flatnonzero(np.isnan(values) | np.isposinf(values))
    if bad.size:
        raise InputError(f"{source} must not be NaN or +inf, as for particle {bad[0]}.")
    if np.isneginf(values).all():
        raise InputError(f"{source} are all -inf, so every particle has zero weight.")


def _require_count(name: str, count: object) -> None:
    require(
        isinstance(count, numbers.Integral) and int(count) >= 1,
        f"{name} must be a whole number of at least 1, and static under jit, not {count!r:.80}.",
    )


def _least_ess(threshold: ArrayLike | None, n: int, dtype: np.dtype) -> ArrayLike:
    if threshold is None:
        return math.inf
    if not isinstance(threshold, (int, float)):
        return jnp.multiply(threshold, n)
    require(threshold >= 0, f"ess_threshold is a share of the particles, not {threshold!r}.")
    # Rounded up, so that comparing in float32 gives what comparing in Python does.
    least = dtype.type(threshold * n)
    if threshold == 1:  # As the ESS of equal weights is rounded.
        return least
    return least if float(least) >= threshold * n else np.nextafter(least, dtype.type(math.inf))


@functools.partial(jax.jit, static_argnames=("scheme", "count"))
def _resample(key: jax.Array, log_weights: jax.Array, scheme: str, count: int) -> jax.Array:
    weights = _relative(log_weights)
    return jnp.where(weights.sum() > 0, SCHEMES[scheme](key, weights, count), -1)


def _resample_with(
    scheme: Resampler, key: jax.Array, log_weights: jax.Array, count: int
) -> jax.Array:
    weights = jax.nn.softmax(log_weights)
    drawn = jnp.asarray(scheme(key, weights, count))
    require(
        drawn.shape == (count,) and jnp.issubdtype(drawn.dtype, jnp.integer),
        f"A resampling scheme must return {count} whole numbers, not an array of {drawn.dtype} "
        f"with the shape {drawn.shape}.",
    )
    return jnp.where(weights.sum() > 0, drawn.astype(jnp.int32), -1)


def _relative(log_weights: jax.Array) -> jax.Array:
    return jnp.exp(log_weights - log_weights.max(-1, keepdims=True))


def _running_sum(counts: jax.Array) -> jax.Array:
    """A CPU is quickest with a plain loop, which XLA compiles as one kernel."""

    def in_turn(counts: jax.Array) -> jax.Array:
        return jax.lax.scan(lambda total, x: (total + x,) * 2, 0 * counts[0], counts)[1]

    if counts.size <= _RUN:
        return _sums_of_one_run(counts)[: counts.size]
    if _ONE_THREAD < counts.size <= _SMALL:  # The loop's set-up would wake a second thread.
        return jnp.cumsum(counts)
    return jax.lax.platform_dependent(counts, cpu=in_turn, default=jnp.cumsum)


def _sums_of_one_run(counts: jax.Array) -> jax.Array:
    """[_RUN] Running sums, with the total repeated to fill a CPU's vector."""
    is_earlier = jnp.arange(counts.size)[:, None] <= jnp.arange(_RUN)
    return jnp.where(is_earlier, counts[:, None], 0).sum(0, counts.dtype)


def _cumulative(weights: jax.Array) -> jax.Array:
    """A running sum in integers: unlike float32 it never falls, and it is flat at a zero.

    It may end in more entries than there are weights, which act as weights of zero.
    """
    counts = jnp.round(weights * (_TOTAL_MASS / weights.sum())).astype(jnp.int32)
    return _sums_of_one_run(counts) if counts.size <= _RUN else _running_sum(counts)


def _cumulative_shares(weights: jax.Array, total: int) -> tuple[jax.Array, jax.Array]:
    """Returns the running sum of the weights, scaled to about `total`, in 64-bit fixed point.

    That is its whole part, and its fraction in units of 2⁻³². Not every device has 64-bit numbers.
    """
    shares = weights * (total / weights.sum())
    whole = jnp.floor(shares)
    parts = ((shares - whole) * 2.0**32).astype(jnp.uint32)
    fraction = _running_sum(parts)  # It wraps around, and has carried wherever it is below a part.
    return _running_sum(whole.astype(jnp.int32) + (fraction < parts)), fraction


def _ancestors(offspring_so_far: jax.Array, count: int) -> jax.Array:
    """Turns a running count of offspring into the ancestor of each of `count` slots."""
    if offspring_so_far.size <= _ALL_PAIRS_LIMIT:
        return (offspring_so_far[:, None] <= jnp.arange(count)).sum(0, dtype=jnp.int32)
    return _running_sum(jnp.zeros(count, jnp.int32).at[offspring_so_far].add(1, mode="drop"))


def _one_draw_per_stratum(weights: jax.Array, offsets: jax.Array, count: int) -> jax.Array:
    if max(weights.size, count) > _SMALL:
        whole, fraction = _cumulative_shares(weights, count)
        offset = offsets if offsets.ndim == 0 else offsets[jnp.minimum(whole, count - 1)]
        so_far = whole + (fraction > (offset * 2.0**32).astype(jnp.uint32))
        # The sum of the weights was rounded. A draw that is left over goes to the heaviest.
        is_later = jnp.arange(weights.size) >= weights.argmax()
        return _ancestors(so_far + is_later * jnp.maximum(count - so_far[-1], 0), count)
    mass = _cumulative(weights)
    strata = mass.astype(jnp.float32) * (count / mass[-1].astype(jnp.float32))
    whole = strata.astype(jnp.int32)
    offset = offsets if offsets.ndim == 0 else offsets[jnp.minimum(whole, count - 1)]
    return _ancestors(jnp.where(mass == mass[-1], count, whole + (strata - whole > offset)), count)


def _systematic(key: jax.Array, weights: jax.Array, count: int) -> jax.Array:
    return _one_draw_per_stratum(weights, jax.random.uniform(key), count)


def _stratified(key: jax.Array, weights: jax.Array, count: int) -> jax.Array:
    return _one_draw_per_stratum(weights, jax.random.uniform(key, (count,)), count)


def _multinomial(key: jax.Array, weights: jax.Array, count: int) -> jax.Array:
    if (n := weights.size) > _SMALL:
        whole, fraction = _cumulative_shares(weights, int(_TOTAL_MASS))
        keys = jax.random.split(key)
        draws = jax.random.randint(keys[0], (count,), 0, whole[-1], jnp.int32)
        rests = jax.random.bits(keys[1], (count,), jnp.uint32)

        def is_passed(index: jax.Array) -> jax.Array:
            reached = whole.at[index].get(mode="clip")
            # Only a tie reads its own fraction, which spares nearly every draw a miss in the cache.
            beyond = fraction.at[jnp.where(reached == draws, index, 0)].get(mode="clip")
            return (reached < draws) | ((reached == draws) & (beyond <= rests))

        return _search(is_passed, n, draws)
    mass = _cumulative(weights)
    draws = (jax.random.uniform(key, (count,)) * mass[-1]).astype(jnp.int32)
    draws = jnp.minimum(draws, mass[-1] - 1)
    if n <= _ALL_PAIRS_LIMIT:
        return (mass <= draws[:, None]).sum(-1, dtype=jnp.int32)
    return _search(lambda index: mass.at[index].get(mode="clip") <= draws, n, draws)


def _search(is_passed: Callable[[jax.Array], jax.Array], n: int, draws: jax.Array) -> jax.Array:
    """Returns how many of `n` sorted entries each draw has passed.

    This binary search carries one array. jnp.searchsorted carries two, and is slower.
    """

    def advance(found: jax.Array, stride: jax.Array) -> tuple[jax.Array, None]:
        return jnp.where(is_passed(found + stride - 1), found + stride, found), None

    strides = 2 ** np.arange((n - 1).bit_length(), dtype=np.int32)[::-1]
    # Under shard_map, the start must vary over devices as the draws do.
    return jax.lax.scan(advance, jnp.zeros_like(draws), jnp.asarray(strides))[0]


def _residual(key: jax.Array, weights: jax.Array, count: int) -> jax.Array:
    expected = weights * (count / weights.sum())
    # The nudge keeps a count that should be whole from losing a copy to rounding.
    certain = jnp.floor(expected + 1e-5)
    remainder = jnp.maximum(expected - certain, 0)
    drawn = _multinomial(key, jnp.where(remainder.sum() > 0, remainder, weights), count)
    so_far = _running_sum(certain.astype(jnp.int32))
    return jnp.where(jnp.arange(count) < so_far[-1], _ancestors(so_far, count), drawn)


# These take weights of any scale.
SCHEMES: dict[str, Resampler] = {
    "systematic": _systematic,
    "stratified": _stratified,
    "multinomial": _multinomial,
    "residual": _residual,
}
