"""Fits the head on frozen features by ridge regression, before any other weight is trained.

Starting LoRA from such a head is LP-FT (Kumar et al., 2022). Cross-validation over tasks picks the
penalty and the pooling. It needs only each fold's XᵀX, so memory does not grow with the data.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from amc_jax.training.batches import Row, examples_in
from amc_jax.training.examples import Example
from amc_jax.training.losses import Loss

_FOLDS = 5
_PENALTIES = np.logspace(-4, 4, 17)  # For standardised features, beside the mean squared error.
_TIE = 1e-5
_ROWS_PER_BLOCK = 32  # One large product is far quicker than many thin ones.


class RidgeHead(NamedTuple):
    """A head for raw features, and what cross-validation chose for it.

    Attributes:
      pooling: Its index among the poolings that were tried.
    """

    weight: np.ndarray
    bias: np.ndarray
    pooling: np.ndarray
    penalty: np.ndarray

    @classmethod
    def like(cls, hidden: int) -> "RidgeHead":
        """Returns zeros of the right shapes and types."""
        scalar = np.zeros((), np.float32)
        return cls(np.zeros(hidden, np.float32), scalar, np.zeros((), np.int32), scalar)


class _Ridge(NamedTuple):
    """The fits on one pooling, at the best penalty.

    Attributes:
      error: In cross-validation.
      weights: [folds + 1, hidden] Each fit leaves out its fold, and the last one none.
      means: [hidden + 1] Of the features, and of the target.
    """

    error: float
    penalty: float
    weights: np.ndarray
    means: np.ndarray


def fit(
    read: Callable[[str], Iterator[np.ndarray]],
    rows: list[Row],
    poolings: Sequence[str],
    loss: Loss,
) -> RidgeHead:
    """Returns a head in the ridge's direction, with the slope and bias that suit `loss`.

    Given a pooling, `read` yields the features [examples, hidden] of each row, and maybe of more.
    """
    examples = examples_in(rows)
    tasks = np.unique([example.group[0] for example in examples], return_inverse=True)[1]
    folds = tasks % _FOLDS

    def blocks(pooling: str) -> Iterator[tuple[slice, np.ndarray]]:
        unread, first = itertools.islice(read(pooling), len(rows)), 0
        while block := list(itertools.islice(unread, _ROWS_PER_BLOCK)):
            x = np.concatenate(block, dtype=float)
            yield slice(first, first := first + len(x)), x

    def sums(pooling: str) -> Any:
        return sum(_gram(x, examples[at], folds[at], loss) for at, x in blocks(pooling))

    fits = [_cross_validated(sums(pooling), loss.name != "contrast") for pooling in poolings]
    errors = np.array([one.error for one in fits])
    # A tie goes to the first. Rounding, which differs between devices, must not decide it.
    best = int(np.argmax(errors <= errors.min() + _TIE * abs(errors.min())))
    _, penalty, weights, means = fits[best]
    slope, level = 1.0, means[-1]
    if not loss.is_squared_error:
        out_of_fold = [
            np.einsum("nd,nd->n", x - means[:-1], weights[folds[at]])
            for at, x in blocks(poolings[best])
        ]
        slope, level = _calibrated(np.concatenate(out_of_fold), examples, loss, level)
    weight = slope * weights[-1]
    fitted = weight, level - means[:-1] @ weight, best, penalty
    zeros = RidgeHead.like(len(weight))
    return RidgeHead(*(np.array(x, z.dtype) for x, z in zip(fitted, zeros, strict=True)))


def _gram(x: np.ndarray, examples: Sequence[Example], folds: np.ndarray, loss: Loss) -> np.ndarray:
    """[folds, n, n] The weighted ZᵀZ of each fold, where a row of Z is (features, target, 1)."""
    targets = np.array([example.target for example in examples]) / loss.scale
    z, weights = np.column_stack([x, targets]), np.exp(loss.emphasis * targets)
    if loss.name == "contrast":  # Its examples come in pairs.
        z, weights, folds = z[::2] - z[1::2], weights[::2], folds[::2]
    z = np.column_stack([z, np.ones(len(z))]) * np.sqrt(weights)[:, None]
    return np.array([(part := z[folds == fold]).T @ part for fold in range(_FOLDS)])


def _cross_validated(grams: np.ndarray, has_bias: bool) -> _Ridge:
    total = grams.sum(0)
    errors, paths = np.zeros(len(_PENALTIES)), []
    for gram in grams:
        # With a single task there is nothing else to fit on.
        weights, means = _path(total - gram if gram[-1, -1] < total[-1, -1] else total, has_bias)
        biases = means[-1] - weights @ means[:-1]
        residuals = np.column_stack([weights, -np.ones(len(weights)), biases])
        errors += np.sum(residuals @ gram * residuals, 1)
        paths.append(weights)
    best, (weights, means) = int(np.argmin(errors)), _path(total, has_bias)
    return _Ridge(errors[best], _PENALTIES[best], np.array([*paths, weights])[:, best], means)


def _path(gram: np.ndarray, has_bias: bool) -> tuple[np.ndarray, np.ndarray]:
    """Returns the weights [penalties, hidden], and the means of the features and the target."""
    moments = gram[:-1, :-1] / gram[-1, -1]
    means = gram[-1, :-1] / gram[-1, -1] * has_bias
    covariance = moments - np.outer(means, means)
    variances = np.diag(covariance)[:-1].clip(0)
    # A feature that hardly varies may be rounding noise, which standardising would blow up.
    floor = 0.1 * variances.mean() + 1e-4 * np.diag(moments)[:-1].mean() + 1e-12
    scales = 1 / np.sqrt(variances + floor)
    values, vectors = np.linalg.eigh(covariance[:-1, :-1] * scales * scales[:, None])
    projected = (covariance[-1, :-1] * scales) @ vectors
    return projected / (values + _PENALTIES[:, None]) @ vectors.T * scales, means


def _calibrated(
    scores: np.ndarray, examples: Sequence[Example], loss: Loss, level: float
) -> tuple[float, float]:
    """Returns the slope and bias on `scores` that minimise the loss, which may have kinks."""
    by_example = loss.on(examples)

    def mean_loss(point: np.ndarray) -> float:
        totals, weights = by_example(point[0] * scores + point[1])
        # The slight penalty keeps both finite where the scores part the outcomes perfectly.
        penalty = 1e-4 * (point[0] ** 2 * scores.var() + (point[1] - level) ** 2)
        return float(np.nan_to_num(totals.sum() / weights.sum(), nan=np.inf)) + penalty

    corners = np.array([[1, level], [2, level], [1, level - 1]])
    options = {"initial_simplex": corners, "xatol": 1e-3, "fatol": 1e-6}
    bounds = (0, None), (None, None)
    found = optimize.minimize(
        mean_loss, corners[0], (), "Nelder-Mead", bounds=bounds, options=options
    )
    return found.x[0], found.x[1]
