"""How good a value model is, from held-out trajectories alone."""

import collections
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import stats

from amc_jax.training.examples import Example

_CALIBRATION_BINS = 10


def measure(examples: Sequence[Example], predictions: np.ndarray) -> dict[str, float | None]:
    """Returns the validation metrics. A correlation is None where it is undefined."""
    targets = np.array([example.target for example in examples])

    def correlation(a: np.ndarray, b: np.ndarray) -> float | None:
        return float(np.corrcoef(a, b)[0, 1]) if np.ptp(a) > 1e-9 and np.ptp(b) > 1e-9 else None

    return {
        "mse": float(np.mean((predictions - targets) ** 2)),
        "pearson": correlation(predictions, targets),
        "spearman": correlation(stats.rankdata(predictions), stats.rankdata(targets)),
        "ranking": mean_ranking(examples, predictions),
    }


def mean_ranking(examples: Sequence[Example], predictions: np.ndarray) -> float | None:
    """The share of pairs in the right order, with every task counting alike."""
    by_task = mean_by(0, shares_right(examples, predictions))
    return float(np.mean(list(by_task.values()))) if by_task else None


def calibration(examples: Sequence[Example], predictions: np.ndarray) -> list[list[float]]:
    """[mean prediction, mean target] for each tenth of the predictions."""
    targets = np.array([example.target for example in examples])
    bins = np.array_split(np.argsort(predictions), min(_CALIBRATION_BINS, len(examples)))
    return [[float(predictions[bin_].mean()), float(targets[bin_].mean())] for bin_ in bins]


def shares_right(examples: Sequence[Example], predictions: np.ndarray) -> dict[Any, float]:
    """Returns, for each (task, step), the share of unequal pairs in the right order.

    A tie counts half.
    """
    groups = collections.defaultdict(list)
    for example, prediction in zip(examples, predictions, strict=True):
        if not example.proposing:
            outcome = example.earned + example.target, example.earned + prediction
            groups[example.group[:2]].append(outcome)
    shares = {key: share_right(*np.array(group).T) for key, group in groups.items()}
    return {key: share for key, share in shares.items() if share is not None}


def share_right(outcomes: np.ndarray, scores: np.ndarray, digits: int = 6) -> float | None:
    """Returns the share of all pairs with unequal outcomes that the scores order rightly."""
    better, worse = np.nonzero(outcomes[:, None] - outcomes > 10.0**-digits)
    return float(credit(scores[better], scores[worse], digits).mean()) if len(better) else None


def credit(better: np.ndarray, worse: np.ndarray | float, digits: int = 6) -> np.ndarray:
    """Returns, for each pair of scores, 1 if they are in order, a half if they tie, and else 0."""
    with np.errstate(invalid="ignore"):  # Two dead ends tie.
        margins = np.where(better == worse, 0, better - worse)
    return (np.sign(margins.round(digits)) + 1) / 2


def mean_by(position: int, shares: dict[Any, float]) -> dict[Any, float]:
    grouped = collections.defaultdict(list)
    for key, share in shares.items():
        grouped[key[position]].append(share)
    return {key: float(np.mean(values)) for key, values in grouped.items()}
