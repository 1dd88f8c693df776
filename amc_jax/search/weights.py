"""The weights of a population, and the choice of when and how hard to resample."""

from collections.abc import Sequence

import jax
import numpy as np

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


class Weights:
    """Keeps each particle's potential at its last resampling, less any weight it carried over."""

    def __init__(self, settings: Settings, seed: int) -> None:
        self._settings = settings
        self._seed = seed
        self._baseline = np.zeros(settings.particles)

    def check(self, step: int, trajectories: Sequence[Trajectory], values: np.ndarray) -> Check:
        """Weighs the particles, and resamples if the criterion says so."""
        settings = self._settings
        searching = settings.mode == "search"
        potentials = self._potentials(trajectories, values)
        done = np.array([trajectory.done for trajectory in trajectories])
        if searching:
            # The finished are kept elsewhere, so their slots go to live particles.
            potentials[done] = -np.inf
            if np.isneginf(potentials).all():
                potentials[~done] = 0.0
        source = f"The value function's results at step {step}"
        log_weights = _log_weights(potentials, self._baseline, source)

        applied = log_weights
        if settings.target_ess is not None:
            target = settings.target_ess * np.isfinite(log_weights).sum()
            power = _MAX_SEARCH_POWER if searching else 1.0
            applied = np.asarray(kernels.temper(log_weights, target, power))
        due = (
            settings.ess_threshold is None
            or float(kernels.ess(log_weights)) < settings.ess_threshold * settings.particles
            or (searching and done.any())
        )
        weights, ess, drawn = weigh_and_draw(applied, self._seed, step, settings.scheme)
        ancestors = None
        if due:
            unsteered = np.flatnonzero(np.isfinite(log_weights[: int(settings.hedge * len(drawn))]))
            if settings.hedge:
                drawn = self._hedged(drawn, step, unsteered)
            if searching and settings.target_ess is not None:
                self._baseline = np.zeros(settings.particles)
            else:
                self._baseline = potentials[drawn] - (log_weights[drawn] - applied[drawn])
                # These were not drawn, so their weights have yet to be used.
                self._baseline[unsteered] -= np.log(len(drawn) * weights[unsteered] + 1e-300)
            ancestors = tuple(drawn.tolist())
        return Check(
            step,
            tuple(trajectories),
            tuple(values.tolist()),
            tuple(weights.tolist()),
            ess,
            ancestors,
        )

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
        source = "The value function's final results"
        return _shares(kernels.normalise(_log_weights(potentials, baseline, source)))[:count]

    def _hedged(self, drawn: np.ndarray, step: int, unsteered: np.ndarray) -> np.ndarray:
        """The first slots go on as they were, so no value can do worse than Best-of-that-many."""
        drawn = np.random.default_rng(derive_seed(self._seed, "hedge", step)).permutation(drawn)
        drawn[unsteered] = unsteered
        return drawn

    def _potentials(self, trajectories: Sequence[Trajectory], values: np.ndarray) -> np.ndarray:
        hidden = self._settings.hidden_rewards
        earned = np.array([0.0 if hidden else t.total_reward for t in trajectories])
        return (earned + values) / self._settings.beta


def _log_weights(potentials: np.ndarray, baseline: np.ndarray, source: str) -> np.ndarray:
    kernels.check(potentials, source)
    # Shifted first, so that float32 sees the differences and not the size of the rewards.
    return np.asarray(kernels.update(potentials - potentials.max(), baseline - baseline.max()))


def weigh_and_draw(
    log_weights: np.ndarray, seed: int, step: int, scheme: str
) -> tuple[np.ndarray, float, np.ndarray]:
    """The weights as shares of 1, their ESS, and the ancestors that this step's seed draws."""
    key = np.uint32(derive_seed(seed, "resample", step) % 2**32)
    normalised, ess, drawn = kernels.weigh_and_draw(key, log_weights, scheme)
    return _shares(normalised), float(ess), np.asarray(drawn)


def _shares(normalised: jax.Array) -> np.ndarray:
    weights = np.exp(np.asarray(normalised, np.float64))
    return weights / weights.sum()
