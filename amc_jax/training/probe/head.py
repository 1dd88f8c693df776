"""Fits a probe's head to convergence. Held-out tasks pick its features and its penalty."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from amc_jax.training import calibration, logistic
from amc_jax.training.linear.fitting import FittedModel, cross_validate
from amc_jax.value.probe.rows import texts_of

_PENALTIES = 16.0, 4.0, 1.0, 0.25, 0.06, 0.015, 0.004  # For features of unit length in all.


class Contrasts:
    """The pairs of a linear fit, which a probe is fitted to.

    Attributes:
      texts: The distinct actions and observations of the pairs' trajectories.
      states: [steps, texts] From the scores of texts to that of the state after each step.
      offsets: [pairs] The margins of the linear model, from fits that never saw the task.
    """

    def __init__(self, linear: FittedModel) -> None:
        self.pairs = pairs = linear.pairs
        self.offsets = linear.gaps * linear.model.card.confidence
        uses = [text for trajectory in pairs.trajectories for text in texts_of(trajectory)]
        numbers = {text: number for number, text in enumerate(dict.fromkeys(uses))}
        self.texts = list(numbers)
        places = np.arange(len(uses)) // 2, [numbers[text] for text in uses]
        in_steps = aslinearoperator(sparse.csr_array((np.ones(len(uses)), places)))
        self.states = logistic.running_sums([len(t.steps) for t in pairs.trajectories]) @ in_steps


class FittedHead(NamedTuple):
    """A head, with its results in cross-validation.

    Attributes:
      weights: From all tasks, and scaled down as far as chance could explain its gain.
      margins: [pairs] What it adds at that scale, from fits that never saw the task.
    """

    weights: dict[str, np.ndarray]
    margins: np.ndarray
    features: str
    l2_penalty: float


def fit(contrasts: Contrasts, features: np.ndarray, kinds: dict[str, slice]) -> FittedHead:
    """Fits the head. `features` has a row for each text, and `kinds` names groups of columns."""
    pairs, offsets = contrasts.pairs, contrasts.offsets
    choices = {name: [columns] for name, columns in kinds.items()} | {"both": list(kinds.values())}
    trials = (
        (cross_validate(contrasts.states @ design, pairs, offsets, _PENALTIES, 1e-6), name, design)
        for name, groups in choices.items()
        for design in [_Design(contrasts, features, groups)]
    )
    best, name, design = min(trials, key=lambda trial: trial[0].loss)
    z = calibration.evidence(best.margins, pairs.sample_weight, pairs.task, offsets)
    slope = calibration.fit_slope(best.margins, pairs.sample_weight, offsets)
    scale = slope * calibration.trusted_share(z)
    return FittedHead(
        design.head(scale * best.weights), scale * best.margins, name, best.l2_penalty
    )


class _Design(LinearOperator):
    """[texts, 2 * features] Features, standardised apart for actions and for observations."""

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
        super().__init__(float, (len(kinds), 2 * len(self._columns)))

    def _matvec(self, weights: np.ndarray) -> np.ndarray:
        scores = np.empty(self.shape[0])
        for rows, part, own in zip(self._rows, self._parts, weights.reshape(2, -1), strict=True):
            scores[rows] = part @ own.astype(np.float32)
        return scores

    def _rmatvec(self, by_text: np.ndarray) -> np.ndarray:
        pieces = zip(self._rows, self._parts, strict=True)
        return np.concatenate([by_text[rows].astype(np.float32) @ part for rows, part in pieces])

    def head(self, weights: np.ndarray) -> dict[str, np.ndarray]:
        """Returns the head that applies these weights to raw features."""
        scaled, raw = weights.reshape(2, -1) * self._scales, np.zeros((2, self._width), np.float32)
        raw[:, self._columns] = scaled
        return {"head.weight": raw, "head.bias": -(scaled * self._means).sum(1).astype(np.float32)}
