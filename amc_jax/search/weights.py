"""The weights of a search: `kernels.step`, with hedging as a step beside it.

Equations are those of Hwang et al. (2026), arXiv 2606.05296.
"""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike
from scipy import special

from amc_jax import kernels
from amc_jax.errors import InputError
from amc_jax.protocols import Value, derive_seed
from amc_jax.search.result import Check
from amc_jax.search.settings import Settings
from amc_jax.trajectory import Trajectory
from amc_jax.util import concurrency

# In search mode, tempering may sharpen the weights as well as flatten them.
_MAX_SEARCH_POWER = 1e3


async def constant(trajectories: Sequence[Trajectory]) -> np.ndarray:
    """The value that leaves only the reward so far to steer by."""
    return np.zeros(len(trajectories))


async def predict(value: Value, trajectories: Sequence[Trajectory]) -> np.ndarray:
    """Calls the value function and checks what it returns. -inf marks a dead end."""
    returned = await concurrency.call(value, list(trajectories))
    try:
        values = np.asarray(returned, np.float64)
    except (TypeError, ValueError):
        values = np.empty(())
    if values.shape != (len(trajectories),):
        raise InputError(
            f"The value function must return one number for each of its {len(trajectories)} "
            f"trajectories, not {returned!r:.200}."
        )
    if not (values < np.inf).all():
        step = len(trajectories[0].steps)
        raise InputError(f"The value function returned NaN or +inf at step {step}.")
    return values


async def count_shortened(value: Value | None, checks: Sequence[Check]) -> int:
    """How many of the distinct observations that a model was shown lost their middle."""
    if not (checks and (count := getattr(value, "shortened", None))):
        return 0
    states = {
        t.steps[-1].observation: t for c in checks for t in c.trajectories if t.steps and not t.done
    }
    return await concurrency.call(count, list(states.values()))


@contextlib.contextmanager
def _on_the_host() -> Iterator[None]:
    """On an accelerator, a few numbers would wait behind a model's work, and claim its memory."""
    try:
        host = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out.
        host = None
    with jax.default_device(host):
        yield


class Weights:
    """The weights of one search's particles."""

    def __init__(self, settings: Settings, seed: int) -> None:
        self._settings = settings
        self._seed = seed
        self._state = equal_weights(settings.particles)

    def check(self, step: int, trajectories: Sequence[Trajectory], values: np.ndarray) -> Check:
        """Weighs the particles, and resamples if the criterion says so."""
        settings, is_search = self._settings, self._settings.mode == "search"
        potentials = self._potentials(trajectories, values)
        threshold = settings.ess_threshold
        if is_search:
            done = np.array([trajectory.done for trajectory in trajectories])
            potentials = _of_live_particles(potentials, done)
            threshold = None if done.any() else threshold  # Their slots must be filled.
        kernels.check(potentials, f"The value function's results at step {step}")
        shares_of_n = (None if x is None else float(x) for x in (threshold, settings.target_ess))
        options = *shares_of_n, _MAX_SEARCH_POWER if is_search else 1.0
        self._state, info = seeded_step(
            self._seed, step, self._state, potentials, settings.resampler, *options
        )
        weights, ancestors = shares(info.log_weights), info.ancestors
        if info.resampled and settings.hedge:
            ancestors = self._hedged(step, ancestors, potentials, weights)
        if info.resampled and is_search and settings.target_ess is not None:
            self._state = equal_weights(settings.particles)
        figures = tuple(values.tolist()), tuple(weights.tolist()), float(info.ess)
        drawn = tuple(ancestors.tolist()) if info.resampled else None
        return Check(step, tuple(trajectories), *figures, drawn)

    def final(self, trajectories: Sequence[Trajectory], values: np.ndarray) -> np.ndarray:
        """The last update, which takes the value's guesses back out of the weights."""
        potentials = self._potentials(trajectories, values)
        kernels.check(potentials, "The value function's final results")
        is_search = self._settings.mode == "search"
        log_weights = _shifted(potentials) - (0 if is_search else self._state.baseline)
        return special.softmax(log_weights)

    def _potentials(self, trajectories: Sequence[Trajectory], values: np.ndarray) -> np.ndarray:
        """The value V = f + r of equation 6, summed over the steps so far and divided by beta."""
        hidden = self._settings.hidden_rewards
        earned = np.array([0.0 if hidden else t.total_reward for t in trajectories])
        return (earned + values) / self._settings.beta

    def _hedged(self, step: int, drawn: Any, potentials: np.ndarray, weights: np.ndarray) -> Any:
        """Returns ancestors with which the first slots go on as they were.

        So no value can do worse than Best-of-N with that many.
        """
        kept = np.flatnonzero(np.isfinite(potentials)[: int(self._settings.hedge * len(drawn))])
        drawn = np.random.default_rng(derive_seed(self._seed, "hedge", step)).permutation(drawn)
        drawn[kept] = kept
        baseline: Any = _shifted(potentials)[drawn]
        baseline[kept] -= np.log(len(drawn) * weights[kept] + 1e-300)  # They have yet to use these.
        self._state = kernels.State(baseline.astype(np.float32))
        return drawn


def equal_weights(particles: int) -> kernels.State:
    """Returns `kernels.init(particles)`, with no array on a device."""
    baseline: Any = np.zeros(particles, np.float32)
    return kernels.State(baseline)


@_on_the_host()
def seeded_step(
    seed: int, step: int, state: kernels.State, potentials: np.ndarray, *options: Any
) -> tuple[kernels.State, kernels.Info]:
    """Runs `kernels.step` with the key of one step of a search. Its results come to the host."""
    key = np.uint32(derive_seed(seed, "resample", step) % 2**32)
    return jax.tree.map(np.asarray, _step(key, state, _shifted(potentials), options))


def shares(log_weights: ArrayLike) -> np.ndarray:
    """Returns normalised log-weights as shares that sum to 1 in float64."""
    weights = np.exp(np.asarray(log_weights, np.float64))
    return weights / weights.sum()


@functools.partial(jax.jit, static_argnames="options")
def _step(seed: Any, state: kernels.State, potentials: Any, options: tuple[Any, ...]) -> Any:
    """One dispatch for the key and the step, since a dispatch costs more than their arithmetic."""
    return kernels.step(jax.random.key(seed), state, potentials, *options)


def _of_live_particles(potentials: np.ndarray, done: np.ndarray) -> np.ndarray:
    """A search keeps its finished trajectories elsewhere. If all others are dead ends, they tie."""
    potentials = np.where(done, -np.inf, potentials)
    return np.where(done, -np.inf, 0.0) if np.isneginf(potentials).all() else potentials


def _shifted(potentials: np.ndarray) -> np.ndarray:
    """Subtracts the maximum, so that float32 sees the differences and not the size of rewards."""
    return potentials - potentials.max()
