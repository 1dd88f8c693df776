"""Fits how far to believe a model, and its offsets, on held-out states."""

import collections
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from amc_jax.training import logistic, metrics
from amc_jax.training.examples import Example

_TRUSTS = (1.0, 0.3, 0.1, 0.03, 0.01)
_SLOPE_PENALTY = 0.1  # Keeps the slope finite where every pair is ranked rightly.


def fit_trust(examples: Sequence[Example], values: np.ndarray) -> float:
    """The factor on the values that ranks best once they are added to the reward so far.

    Where rewards are dense, a noisy value at full size drowns the better signal.
    """
    rankings = [metrics.mean_ranking(examples, trust * values) or 0 for trust in _TRUSTS]
    good_enough = max(rankings) - 0.002
    return next(t for t, ranking in zip(_TRUSTS, rankings, strict=True) if ranking >= good_enough)


def fit_offsets(examples: Sequence[Example], changes: np.ndarray) -> tuple[float, ...]:
    """Returns, for each step, what to add to a value's change since the start of its task."""
    errors = collections.defaultdict(list)
    for example, change in zip(examples, changes, strict=True):
        if not example.proposing or not example.step:
            errors[example.step].append(example.target - (0 if example.proposing else change))
    return tuple(float(np.mean(errors[step])) for step in sorted(errors))


def fit_slope(margins: np.ndarray, sample_weight: np.ndarray, offsets: Any = 0.0) -> float:
    """The factor on the margins of better over worse that makes them log-odds. Never below 0."""
    size = np.sqrt(np.average(margins**2, weights=sample_weight))
    if size < 1e-12:
        return 0.0
    design = margins[:, None] / size
    (slope,) = logistic.fit(design, 1, sample_weight, _SLOPE_PENALTY, offsets, tolerance=1e-9)
    return max(0.0, float(slope / size))


def evidence(
    margins: np.ndarray, sample_weight: np.ndarray, tasks: np.ndarray, offsets: Any = 0.0
) -> float:
    """The z-score, over tasks, that held-out margins are on the right side more than by chance."""
    size = np.sqrt(np.average(margins**2, weights=sample_weight)) + 1e-12
    gradients = sample_weight * special.expit(-offsets) * np.tanh(margins / size)
    by_task = np.bincount(tasks, gradients)
    return float(by_task.sum() / (np.linalg.norm(by_task) + 1e-12))


def trusted_share(z: float) -> float:
    """How much of a fitted slope to believe: none of one that chance could explain."""
    return 1 - 1 / z**2 if z > 1 else 0.0


def fit_confidence(examples: Sequence[Example], values: np.ndarray) -> float:
    """The log-odds that a unit of value is worth. The examples come in pairs."""
    states = [(e, v) for e, v in zip(examples, values, strict=True) if not e.proposing]
    if not states:
        return 0.0
    outcomes = np.array([(e.earned + e.target, e.earned + v) for e, v in states])
    actual, predicted = (outcomes[::2] - outcomes[1::2]).T
    _, tasks, counts = np.unique(
        [e.group[0] for e, _ in states[::2]], return_inverse=True, return_counts=True
    )
    margins, sample_weight = np.sign(actual) * predicted, 1 / counts[tasks]
    # A few held-out tasks cannot prove much, so this asks less than `trusted_share` does.
    return fit_slope(margins, sample_weight) * min(
        1.0, max(0.0, evidence(margins, sample_weight, tasks))
    )
