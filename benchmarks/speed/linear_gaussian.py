"""A bootstrap filter on a linear-Gaussian model: from our kernels, and from blackjax's parts.

The hidden state is x' = DECAY * x + N(0, 1), and each observation is y = x + N(0, 1). Both filters
resample systematically whenever the ESS is below half of the particles.
"""

import blackjax.smc.ess
import blackjax.smc.resampling
import jax
import jax.numpy as jnp
import numpy as np

from amc_jax import kernels

DECAY, ESS_THRESHOLD = 0.9, 0.5


def ours(key: jax.Array, observations: jax.Array, n: int) -> jax.Array:
    """[steps] The mean of the state, given the observations so far."""

    def advance(carried, inputs):
        (state, x, potentials), (y, (for_noise, for_draw)) = carried, inputs
        x = DECAY * x + jax.random.normal(for_noise, (n,))
        potentials -= (y - x) ** 2 / 2
        state, info = kernels.step(for_draw, state, potentials, ess_threshold=ESS_THRESHOLD)
        return (state, x[info.ancestors], potentials[info.ancestors]), jnp.exp(info.log_weights) @ x

    start = kernels.init(n), jnp.zeros(n), jnp.zeros(n)
    return jax.lax.scan(advance, start, (observations, _keys(key, observations)))[1]


def peer(key: jax.Array, observations: jax.Array, n: int) -> jax.Array:
    def advance(carried, inputs):
        (x, log_weights), (y, (for_noise, for_draw)) = carried, inputs
        x = DECAY * x + jax.random.normal(for_noise, (n,))
        log_weights -= (y - x) ** 2 / 2
        weights = jax.nn.softmax(log_weights)
        is_due = blackjax.smc.ess.ess(log_weights) < ESS_THRESHOLD * n
        drawn = blackjax.smc.resampling.systematic(for_draw, weights, n)
        return (jnp.where(is_due, x[drawn], x), jnp.where(is_due, 0, log_weights)), weights @ x

    start = jnp.zeros(n), jnp.zeros(n)
    return jax.lax.scan(advance, start, (observations, _keys(key, observations)))[1]


def model_alone(key: jax.Array, observations: jax.Array, n: int) -> jax.Array:
    """No filter, but the part of each that moves the particles. It is timed to show that share."""

    def advance(x, keys):
        return DECAY * x + jax.random.normal(keys[0], (n,)), None

    return jax.lax.scan(advance, jnp.zeros(n), _keys(key, observations))[0]


def simulate(steps: int, seed: int = 0) -> np.ndarray:
    """[steps] Observations."""
    rng, x, observations = np.random.default_rng(seed), 0.0, []
    for _ in range(steps):
        x = DECAY * x + rng.normal()
        observations.append(x + rng.normal())
    return np.array(observations, np.float32)


def kalman(observations: np.ndarray) -> np.ndarray:
    """[steps] The exact means."""
    mean, variance, means = 0.0, 0.0, []
    for y in observations.tolist():
        mean, variance = DECAY * mean, DECAY**2 * variance + 1
        gain = variance / (variance + 1)
        mean, variance = mean + gain * (y - mean), (1 - gain) * variance
        means.append(mean)
    return np.array(means)


def _keys(key: jax.Array, observations: jax.Array) -> jax.Array:
    return jax.random.split(key, (len(observations), 2))
