"""Resampling from log-weights, against blackjax. Both sides pay for normalisation."""

import functools
from typing import Any

import blackjax.smc.resampling
import jax
import numpy as np
from tabulate import tabulate

from amc_jax import kernels
from benchmarks.measuring import machine, median_times, ratio_text, seconds


def compare(scheme: str, batch: int, particles: int) -> list[Any]:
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


if __name__ == "__main__":
    shapes = (4096, 15), (256, 1024), (1, 2**20)
    rows = [compare(scheme, *shape) for scheme in ("systematic", "multinomial") for shape in shapes]
    header = "scheme", "batch x N", "ours ms", "blackjax ms", "speed-up", "our first call s"
    print(machine(), tabulate(rows, header, floatfmt=".2f"), sep="\n")
