"""The kernels against blackjax: whole filters, checked by the Kalman filter, and single draws."""

import argparse
import functools
from typing import Any

import blackjax.smc.resampling
import jax
import numpy as np
from tabulate import tabulate

from amc_jax import kernels
from benchmarks.measuring import machine, median_times, ratio_text, seconds, times_in_turn
from benchmarks.speed import linear_gaussian

PARTS = ("filters", "draws")
# How both sides draw the model's noise: as one first writes it, and in the quickest way found.
LOOPS = {
    "plain": ("threefry2x32", linear_gaussian.noise_at_each_step),
    "tuned": ("philox4x32", linear_gaussian.noise_in_advance),
}


def compare(scheme: str, batch: int, particles: int) -> list[Any]:
    """One draw from log-weights. Both sides pay for normalisation."""

    def peer(key: jax.Array, log_weights: jax.Array) -> jax.Array:
        resampler = getattr(blackjax.smc.resampling, scheme)
        return resampler(key, jax.nn.softmax(log_weights), particles)

    keys = jax.random.split(jax.random.key(0), batch)
    log_weights = jax.random.normal(jax.random.key(1), (batch, particles))
    sides = [
        functools.partial(jax.jit(jax.vmap(function)), keys, log_weights)
        for function in (functools.partial(kernels.resample, scheme=scheme), peer)
    ]
    first_calls = [seconds(side) for side in sides]
    # Drawn by weight, a standard normal log-weight has a mean near 1. Unweighted, it is 0.
    means = [np.take_along_axis(np.asarray(log_weights), np.asarray(s()), 1).mean() for s in sides]
    np.testing.assert_allclose(*means, atol=0.02)
    ours, theirs = np.array([median_times(list(sides), 40) for _ in range(3)]).T
    shape = f"{batch} x {particles}"
    return [
        scheme,
        shape,
        *1e3 * np.median([ours, theirs], 1),
        ratio_text(theirs, ours),
        first_calls[0],
    ]


def compare_filters(loop: str, particles: int, filters: int) -> list[Any]:
    """Each side runs all its filters of 100 steps in one compiled call."""
    (generator, noise), repeats = LOOPS[loop], 21 if particles < 100 else 3
    observations = linear_gaussian.simulate(100)
    keys = jax.random.split(jax.random.key(0, impl=generator), filters)
    sides = [
        jax.jit(
            jax.vmap(functools.partial(side, observations=observations, n=particles, noise=noise))
        )
        .lower(keys)
        .compile()
        for side in (linear_gaussian.ours, linear_gaussian.peer, linear_gaussian.model_alone)
    ]
    means: dict[Any, jax.Array] = {}

    def run(side: Any) -> jax.Array:
        means[side] = side(keys)
        return means[side]

    ours, theirs, model = times_in_turn([functools.partial(run, side) for side in sides], repeats)
    exact = linear_gaussian.kalman(observations)
    errors = [np.abs(means[side].mean(0) - exact).mean() for side in sides[:2]]
    assert max(errors) < 2 / particles + (filters * particles) ** -0.5, errors  # Bias and chance.
    times = np.median([ours, theirs, model], 1)
    return [loop, f"{filters} x {particles}", *times, ratio_text(theirs, ours), *errors]


def filters_table(filters: int) -> str:
    rows = [compare_filters(loop, n, filters) for loop in LOOPS for n in (15, 1024)]
    header = "loop,filters x N,ours s,blackjax s,model s,speed-up,our error,its error"
    return tabulate(rows, header.split(","), floatfmt=".4f")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--filters", type=int, default=4096)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    options = parser.parse_args()
    print(machine())
    if "filters" in options.parts:
        print(filters_table(options.filters), end="\n\n", flush=True)
    if "draws" in options.parts:
        shapes = (4096, 15), (256, 1024), (1, 2**20)
        rows = [compare(s, *shape) for s in ("systematic", "multinomial") for shape in shapes]
        header = "scheme", "batch x N", "ours ms", "blackjax ms", "speed-up", "our first call s"
        print(tabulate(rows, header, floatfmt=".2f"))


if __name__ == "__main__":
    main()
