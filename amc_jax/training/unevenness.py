"""How uneven a model would make the weights, from pairs of held-out states at one step."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from amc_jax.search.settings import DEFAULT_TARGET_ESS, Settings
from amc_jax.training.examples import Example

NEARLY_EVEN = 0.9  # As a share of the particles. Above this ESS, resampling only loses diversity.


def spread_by_step(steps: np.ndarray, gaps: np.ndarray) -> dict[str, float]:
    """The standard deviation of reward so far plus value, from its `gaps` within pairs."""
    return {
        str(step): float(np.sqrt(np.mean(gaps[steps == step] ** 2) / 2))
        for step in np.unique(steps).tolist()
    }


def spread_of_pairs(examples: Sequence[Example], values: np.ndarray) -> dict[str, float]:
    states = [
        (e.step, e.earned + v) for e, v in zip(examples, values, strict=True) if not e.proposing
    ]
    steps, potentials = np.array(states).reshape(-1, 2).T
    return spread_by_step(steps[::2].astype(int), potentials[::2] - potentials[1::2])


def ess_share(spread: float, beta: float) -> float:
    """Estimates the ESS over N. It is exact for many particles with normal potentials."""
    return math.exp(-((spread / beta) ** 2))


def warning(spreads: Mapping[str, float], settings: Settings) -> str | None:
    """Returns a warning if resampling would act at no step that has been measured."""
    known = [spreads[str(step)] for step in settings.check_steps if str(step) in spreads]
    bar = min(NEARLY_EVEN, settings.ess_threshold or 1)
    if not known or (share := ess_share(max(known), settings.beta)) < bar:
        return None
    finding = (
        f"At beta={settings.beta:.3g} the weights would be nearly uniform (an effective sample "
        f"size of {share:.0%} at the least), so this model would hardly steer."
    )
    wanted = DEFAULT_TARGET_ESS if bar > DEFAULT_TARGET_ESS else bar / 2
    if (acting := max(known) / math.sqrt(-math.log(wanted))) < 1e-9:
        return f"{finding} It gives all attempts the same value there, so no beta would help."
    return (
        f"{finding} They would act at --config.search.beta={acting:.2g}, which helps only if the "
        "model ranks well. --config.search.choose_beta=true sets beta by its held-out skill."
    )
