"""Fits a probe's head to convergence. Held-out tasks pick its features and its penalty."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

from amc_jax.training import calibration
from amc_jax.training.linear.fitting import FOLDS, folds_of
from amc_jax.training.probe.contrasts import Contrasts

# For features of unit length in all. The search stops once a weaker one does worse.
_STRENGTHS = (16.0, 4.0, 1.0, 0.25, 0.06, 0.015, 0.004)
_MOST_ITERATIONS = 300


class FittedHead(NamedTuple):
    """A head, with its results in cross-validation.

    Attributes:
      weights: From all tasks, and scaled down as far as chance could explain its gain.
      margins: [pairs] What it adds at that scale, from fits that never saw the task.
    """

    weights: dict[str, np.ndarray]
    margins: np.ndarray
    features: str
    strength: float


def fit(contrasts: Contrasts, features: np.ndarray, kinds: dict[str, slice]) -> FittedHead:
    """`features` has a row for each text. `kinds` names groups of its columns."""
    pairs, offsets = contrasts.pairs, contrasts.offsets
    choices = {name: [columns] for name, columns in kinds.items()} | {"both": list(kinds.values())}
    trials = (
        (trial, name, design)
        for name, groups in choices.items()
        for design in [_Design(contrasts, features, groups)]
        for trial in _path(contrasts, design)
    )
    best, name, design = min(trials, key=lambda found: found[0].loss)
    z = calibration.evidence(best.margins, pairs.importance, pairs.task, offsets)
    slope = calibration.fit_slope(best.margins, pairs.importance, offsets)
    scale = slope * calibration.trusted_share(z)
    weights = design.head(scale * best.weights[..., FOLDS])
    return FittedHead(weights, scale * best.margins, name, best.strength)


class _Design:
    """Standardised features, apart for actions and observations. Each group has unit length."""

    def __init__(self, contrasts: Contrasts, features: np.ndarray, groups: list[slice]) -> None:
        kinds = np.array([text.kind for text in contrasts.texts])
        self._rows = [np.flatnonzero(kinds == kind) for kind in range(2)]
        self._columns = np.concatenate([np.arange(features.shape[1])[group] for group in groups])
        self._width = features.shape[1]
        sizes = np.concatenate([[n := features[0, group].size] * n for group in groups])
        parts = [features[np.ix_(rows, self._columns)] for rows in self._rows]
        self._means = np.array([part.mean(0) for part in parts])
        spreads = np.array([part.std(0) for part in parts])
        self._scales = (spreads > 1e-6) / (np.maximum(spreads, 1e-6) * np.sqrt(sizes * len(groups)))
        self._parts = [
            ((part - mean) * scale).astype(np.float32)
            for part, mean, scale in zip(parts, self._means, self._scales, strict=True)
        ]
        self.shape = 2, len(self._columns), FOLDS + 1

    def scores(self, weights: np.ndarray) -> np.ndarray:
        scores = np.empty((sum(map(len, self._rows)), weights.shape[-1]))
        for rows, part, own in zip(self._rows, self._parts, weights, strict=True):
            scores[rows] = part @ own.astype(np.float32)
        return scores

    def transposed(self, by_text: np.ndarray) -> np.ndarray:
        pieces = zip(self._rows, self._parts, strict=True)
        return np.array([part.T @ by_text[rows].astype(np.float32) for rows, part in pieces], float)

    def head(self, weights: np.ndarray) -> dict[str, np.ndarray]:
        """As it applies to raw features."""
        raw = np.zeros((2, self._width), np.float32)
        raw[:, self._columns] = weights * self._scales
        bias = -(weights * self._scales * self._means).sum(1)
        return {"head.weight": raw, "head.bias": bias.astype(np.float32)}


class _Trial(NamedTuple):
    """The fits at one strength, with their held-out margins and loss."""

    loss: float
    strength: float
    weights: np.ndarray
    margins: np.ndarray


def _path(contrasts: Contrasts, design: _Design) -> Iterator[_Trial]:
    """Each fit starts from the one before. The last column holds nothing out."""
    pairs, offsets = contrasts.pairs, contrasts.offsets[:, None]
    fold = folds_of(pairs)
    importance = pairs.importance[:, None] * (fold[:, None] != np.arange(FOLDS + 1))

    def objective(flat: np.ndarray, strength: float) -> tuple[float, np.ndarray]:
        margins = offsets + contrasts.margins(design.scores(flat.reshape(design.shape)))
        doubts = special.expit(-margins)
        loss = np.vdot(importance, -special.log_expit(margins)) + strength * flat @ flat / 2
        pulls = design.transposed(contrasts.transposed(importance * doubts))
        return loss, strength * flat - pulls.ravel()

    flat, best = np.zeros(np.prod(design.shape)), np.inf
    options: Any = {"maxiter": _MOST_ITERATIONS, "ftol": 1e-6}
    for strength in _STRENGTHS:
        flat = optimize.minimize(objective, flat, (strength,), "L-BFGS-B", True, options=options).x
        weights = flat.reshape(design.shape)
        margins = contrasts.margins(design.scores(weights))[np.arange(len(fold)), fold]
        loss = float(pairs.importance @ -special.log_expit(offsets[:, 0] + margins))
        if loss >= best:
            return
        yield _Trial(best := loss, strength, weights, margins)
