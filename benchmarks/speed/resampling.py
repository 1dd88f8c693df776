"""The kernels against blackjax: single steps, and whole filters checked by the Kalman filter."""

import argparse
import functools
import itertools
from pathlib import Path
from typing import Any

import blackjax.smc.resampling
import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from tabulate import tabulate

from amc_jax import kernels
from benchmarks.measuring import machine, median_times, ratio_text, seconds, times_in_turn
from benchmarks.speed import linear_gaussian

# How both sides draw the model's noise: as one first writes it, and in the quickest way found.
LOOPS = {
    "plain": ("threefry2x32", linear_gaussian.noise_at_each_step),
    "tuned": ("philox4x32", linear_gaussian.noise_in_advance),
}


def peer_step(key: jax.Array, state: Any, potentials: jax.Array, scheme: str) -> Any:
    """Returns what `kernels.step` does, from blackjax's parts."""
    log_weights, n = potentials - state.baseline, len(potentials)
    size = blackjax.smc.ess.ess(log_weights)
    drawn = getattr(blackjax.smc.resampling, scheme)(key, jax.nn.softmax(log_weights), n)
    ancestors = jnp.where(size < n, drawn, jnp.arange(n))
    state = kernels.State(jnp.where(size < n, potentials[ancestors], state.baseline))
    return state, kernels.Info(jax.nn.log_softmax(log_weights), size, size < n, ancestors)


def compare_steps(scheme: str, particles: int, filters: int) -> dict[str, Any]:
    """Times one step of so many filters, in microseconds."""
    potentials = jax.random.normal(jax.random.key(1), (filters, particles))
    inputs = jax.random.split(jax.random.key(0), filters), kernels.State(0 * potentials), potentials
    steps = [functools.partial(step, scheme=scheme) for step in (kernels.step, peer_step)]
    if filters == 1:
        inputs = jax.tree.map(lambda x: x[0], inputs)
        steps = [*map(jax.jit, steps), steps[0]]
    else:
        steps = [jax.jit(jax.vmap(step)) for step in steps]
    sides = [functools.partial(step, *inputs) for step in steps]
    first = seconds(sides[0])
    # Both sides must draw particles of the same mean potential.
    means = [side()[0].baseline.mean() for side in sides[:2]]
    np.testing.assert_allclose(*means, atol=0.01 + 8 / potentials.size**0.5)
    repeats = int(np.clip(1e6 / potentials.size, 3, 200))
    ours, theirs, *eager = 1e6 * np.array([median_times(sides, repeats) for _ in range(3)]).T
    row = {"scheme": scheme, "filters": filters, "N": particles}
    row |= {"our µs": np.median(ours), "blackjax µs": np.median(theirs)}
    row |= {"speed-up": ratio_text(theirs, ours), "our first call s": first}
    return row | {"our µs, no jit": np.median(eager) if eager else None}


def plot(rows: list[dict[str, Any]], path: Path) -> None:
    axes = (figure := Figure(layout="constrained")).subplots()
    for (scheme, filters), line in itertools.groupby(rows, lambda r: (r["scheme"], r["filters"])):
        points = [(row["N"], row["blackjax µs"] / row["our µs"]) for row in line]
        axes.semilogx(*zip(*points, strict=True), "o-", label=f"{scheme}, {filters:,} filters")
    axes.axhline(1, color="black", linewidth=0.8)
    axes.set(xlabel="particles", ylabel="speed-up of kernels.step over blackjax", ylim=0)
    axes.set_title(machine(), size="medium")
    axes.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)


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
    parser.add_argument("--schemes", nargs="+", choices=kernels.SCHEMES, default=kernels.SCHEMES)
    parser.add_argument("--particles", nargs="+", type=int, default=(15, 128, 1024, 2**14, 10**6))
    parser.add_argument("--filters", nargs="+", type=int, default=(1,), help="under one vmap")
    parser.add_argument("--plot", type=Path, default=Path("runs/resampling.png"))
    parser.add_argument("--whole", type=int, default=4096, help="filters of 100 steps; 0 is none")
    options = parser.parse_args()
    print(machine())
    cases = itertools.product(options.schemes, options.filters, options.particles)
    rows = [compare_steps(scheme, particles, filters) for scheme, filters, particles in cases]
    plot(rows, options.plot)
    print(tabulate(rows, "keys", floatfmt=".1f"), f"\nThe plot is in {options.plot}.\n", flush=True)
    if options.whole:
        print(filters_table(options.whole))


if __name__ == "__main__":
    main()
