"""The weights of a search: `kernels.step`, with tempering and hedging as steps beside it.

Equations are those of Hwang et al. (2026), arXiv 2606.05296.
"""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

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
    """The weights of one search's particles.

    It keeps the kernel's baseline in float64, since rewards may be large and their differences
    small. A weight that a resampling did not use up is taken off the baseline, and so carried over.
    """

    def __init__(self, settings: Settings, seed: int) -> None:
        self._settings = settings
        self._seed = seed
        self._baseline = np.zeros(settings.particles)

    @_on_the_host()
    def check(self, step: int, trajectories: Sequence[Trajectory], values: np.ndarray) -> Check:
        """Weighs the particles, and resamples if the criterion says so."""
        settings = self._settings
        potentials = self._potentials(trajectories, values)
        threshold = settings.ess_threshold
        done = np.array([trajectory.done for trajectory in trajectories])
        if settings.mode == "search":
            potentials = _of_live_particles(potentials, done)
            threshold = None if done.any() else threshold  # Their slots must be filled.
        kernels.check(potentials, f"The value function's results at step {step}")
        draw = functools.partial(
            weigh_and_draw, seed=self._seed, step=step, scheme=settings.resampler
        )

        info = draw(potentials, self._baseline, ess_threshold=threshold)
        unused = np.zeros(settings.particles)
        if settings.target_ess is not None:
            log_weights = _log_weights(potentials, self._baseline)
            tempered = self._tempered(log_weights, settings.target_ess)
            info = draw(tempered)._replace(resampled=info.resampled)
            unused = _difference(log_weights, tempered)
        weights, ancestors = shares(info.log_weights), None
        if info.resampled:
            ancestors = tuple(self._resample(step, potentials, unused, weights, info.ancestors))
        figures = tuple(values.tolist()), tuple(weights.tolist()), float(info.ess)
        return Check(step, tuple(trajectories), *figures, ancestors)

    @_on_the_host()
    def final(self, trajectories: Sequence[Trajectory], values: np.ndarray) -> np.ndarray:
        """The last update, which takes the value's guesses back out of the weights."""
        if self._settings.mode == "search":
            self._baseline = np.zeros(len(trajectories))
        # A search ends with any number of trajectories, and each new number would be compiled.
        count = len(trajectories)
        padding = 0, 2 ** count.bit_length() - count
        potentials = np.pad(
            self._potentials(trajectories, values), padding, constant_values=-np.inf
        )
        baseline = np.pad(self._baseline, padding, "edge")
        kernels.check(potentials, "The value function's final results")
        return shares(kernels.normalise(_log_weights(potentials, baseline)))[:count]

    def _potentials(self, trajectories: Sequence[Trajectory], values: np.ndarray) -> np.ndarray:
        """The value V = f + r of equation 6, summed over the steps so far and divided by beta."""
        hidden = self._settings.hidden_rewards
        earned = np.array([0.0 if hidden else t.total_reward for t in trajectories])
        return (earned + values) / self._settings.beta

    def _tempered(self, log_weights: np.ndarray, target_ess: float) -> np.ndarray:
        power = _MAX_SEARCH_POWER if self._settings.mode == "search" else 1.0
        target = target_ess * np.isfinite(log_weights).sum()
        return np.asarray(kernels.temper(log_weights, target, power))

    def _resample(
        self, step: int, potentials: np.ndarray, unused: np.ndarray, weights: np.ndarray, drawn: Any
    ) -> list[int]:
        """Moves the baseline on, and returns the ancestors."""
        settings = self._settings
        ancestors, unsteered = self._hedged(step, drawn, np.isfinite(potentials))
        if settings.mode == "search" and settings.target_ess is not None:
            self._baseline = np.zeros(settings.particles)
        else:
            self._baseline = (potentials - unused)[ancestors]
            # These were not drawn, so their weights have yet to be used.
            self._baseline[unsteered] -= np.log(settings.particles * weights[unsteered] + 1e-300)
        return ancestors.tolist()

    def _hedged(self, step: int, drawn: Any, is_live: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ancestors, and the first slots, which go on as they were.

        So no value can do worse than Best-of-N with that many.
        """
        unsteered = np.flatnonzero(is_live[: int(self._settings.hedge * len(drawn))])
        if self._settings.hedge:
            drawn = np.random.default_rng(derive_seed(self._seed, "hedge", step)).permutation(drawn)
            drawn[unsteered] = unsteered
        return drawn, unsteered


@_on_the_host()
def weigh_and_draw(
    potentials: np.ndarray,
    baseline: np.ndarray | None = None,
    *,
    seed: int,
    step: int,
    scheme: str | kernels.Resampler,
    ess_threshold: float | None = None,
) -> kernels.Info:
    """`kernels.step` with the key of one step of a search. Its results come to the host."""
    baseline = np.zeros(len(potentials)) if baseline is None else baseline
    key = np.uint32(derive_seed(seed, "resample", step) % 2**32)
    threshold = None if ess_threshold is None else float(ess_threshold)
    info = _seeded_step(key, _shifted(baseline), _shifted(potentials), scheme, threshold)
    return kernels.Info._make(map(np.asarray, info))


def shares(log_weights: ArrayLike) -> np.ndarray:
    """Normalised log-weights as shares that sum to 1 in float64."""
    weights = np.exp(np.asarray(log_weights, np.float64))
    return weights / weights.sum()


@functools.partial(jax.jit, static_argnames=("scheme", "ess_threshold"))
def _seeded_step(
    seed: Any, baseline: Any, potentials: Any, scheme: Any, ess_threshold: float | None
) -> kernels.Info:
    """One dispatch for the key and the step, since a dispatch costs more than their arithmetic."""
    state = kernels.State(baseline)
    return kernels.step(jax.random.key(seed), state, potentials, scheme, ess_threshold)[1]


def _of_live_particles(potentials: np.ndarray, done: np.ndarray) -> np.ndarray:
    """A search keeps its finished trajectories elsewhere. If all others are dead ends, they tie."""
    potentials = np.where(done, -np.inf, potentials)
    return np.where(done, -np.inf, 0.0) if np.isneginf(potentials).all() else potentials


def _log_weights(potentials: np.ndarray, baseline: np.ndarray) -> np.ndarray:
    return np.asarray(kernels.update(_shifted(potentials), _shifted(baseline)))


def _shifted(potentials: np.ndarray) -> np.ndarray:
    """So that float32 sees the differences, and not the size of the rewards."""
    return potentials - potentials.max()


def _difference(log_weights: np.ndarray, tempered: np.ndarray) -> np.ndarray:
    """What tempering left out of each weight. It is 0 for a weight of zero."""
    return np.subtract(log_weights, tempered, np.zeros_like(tempered), where=log_weights > -np.inf)
