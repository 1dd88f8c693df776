"""A bootstrap filter on a linear-Gaussian model: from our kernels, and from blackjax's parts.

The hidden state is x' = DECAY * x + N(0, 1), and each observation is y = x + N(0, 1). Both filters
resample systematically whenever the ESS is below half of the particles.
"""

from collections.abc import Callable
from typing import Any

import blackjax.smc.ess
import blackjax.smc.resampling
import jax
import jax.numpy as jnp
import numpy as np

from amc_jax import kernels

DECAY, ESS_THRESHOLD = 0.9, 0.5


# From a key, the number of steps and N, to a function from a step to its noise [N].
Noise = Callable[[jax.Array, int, int], Callable[[jax.Array], jax.Array]]


def noise_at_each_step(key: jax.Array, steps: int, n: int) -> Callable[[jax.Array], jax.Array]:
    keys = jax.random.split(key, steps)
    return lambda step: jax.random.normal(keys[step], (n,))


def noise_in_advance(key: jax.Array, steps: int, n: int) -> Callable[[jax.Array], jax.Array]:
    """One long row. XLA's CPU backend draws a short one a number at a time."""
    noise = jax.random.normal(key, (steps * n,))
    return lambda step: jax.lax.dynamic_slice_in_dim(noise, step * n, n)


def ours(
    key: jax.Array, observations: jax.Array, n: int, noise: Noise = noise_at_each_step
) -> jax.Array:
    """[steps] The mean of the state, given the observations so far."""

    def advance(carried, y, jump, key):
        state, x, potentials = carried
        x = DECAY * x + jump
        potentials -= (y - x) ** 2 / 2
        state, info = kernels.step(key, state, potentials, ess_threshold=ESS_THRESHOLD)
        return (state, x[info.ancestors], potentials[info.ancestors]), jnp.exp(info.log_weights) @ x

    return _scan(
        advance, (kernels.init(n), jnp.zeros(n), jnp.zeros(n)), key, observations, n, noise
    )[1]


def peer(key: jax.Array, observations: jax.Array, n: int, noise: Noise) -> jax.Array:
    def advance(carried, y, jump, key):
        x, log_weights = carried
        x = DECAY * x + jump
        log_weights -= (y - x) ** 2 / 2
        weights = jax.nn.softmax(log_weights)
        is_due = blackjax.smc.ess.ess(log_weights) < ESS_THRESHOLD * n
        drawn = blackjax.smc.resampling.systematic(key, weights, n)
        return (jnp.where(is_due, x[drawn], x), jnp.where(is_due, 0, log_weights)), weights @ x

    return _scan(advance, (jnp.zeros(n), jnp.zeros(n)), key, observations, n, noise)[1]


def model_alone(key: jax.Array, observations: jax.Array, n: int, noise: Noise) -> jax.Array:
    """No filter, but the part of each that moves the particles. It is timed to show that share."""

    def advance(x, y, jump, key):
        return DECAY * x + jump, None

    return _scan(advance, jnp.zeros(n), key, observations, n, noise)[0]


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


def _scan(
    advance: Any, start: Any, key: jax.Array, observations: jax.Array, n: int, noise: Noise
) -> Any:
    steps, (for_noise, for_draws) = len(observations), jax.random.split(key)
    noise_of = noise(for_noise, steps, n)

    def body(carried, inputs):
        step, y, key = inputs
        return advance(carried, y, noise_of(step), key)

    return jax.lax.scan(
        body, start, (jnp.arange(steps), observations, jax.random.split(for_draws, steps))
    )
