"""Fits the scale and the offsets of a contrast model on held-out states."""

import collections
from collections.abc import Sequence

import numpy as np

from amc_jax.training import metrics
from amc_jax.training.examples import Example

_TRUSTS = (1.0, 0.3, 0.1, 0.03, 0.01)


def fit_trust(examples: Sequence[Example], values: np.ndarray) -> float:
    """The factor on the values that ranks best once they are added to the reward so far.

    Where rewards are dense, a noisy value at full size drowns the better signal.
    """
    rankings = [metrics.mean_ranking(examples, trust * values) or 0 for trust in _TRUSTS]
    good_enough = max(rankings) - 0.002
    return next(t for t, ranking in zip(_TRUSTS, rankings, strict=True) if ranking >= good_enough)


def fit_offsets(examples: Sequence[Example], changes: np.ndarray) -> tuple[float, ...]:
    """For each step, what to add to a value's change since the start of its task."""
    errors = collections.defaultdict(list)
    for example, change in zip(examples, changes, strict=True):
        if not example.proposing or not example.step:
            errors[example.step].append(example.target - (0 if example.proposing else change))
    return tuple(float(np.mean(errors[step])) for step in sorted(errors))
