"""The pairs of a linear fit, as a linear map from the scores of texts to margins."""

import numpy as np
from scipy import sparse

from amc_jax.training.linear.fitting import FittedModel
from amc_jax.value.probe.rows import texts_of


class Contrasts:
    """What a probe is fitted to. Arrays may have one column for each of several fits.

    Attributes:
      texts: The distinct actions and observations of the pairs' trajectories.
      offsets: [pairs] The margins of the linear model, from fits that never saw the task.
    """

    def __init__(self, linear: FittedModel) -> None:
        self.pairs = pairs = linear.pairs
        self.offsets = linear.gaps * linear.model.card.confidence
        uses = [text for trajectory in pairs.trajectories for text in texts_of(trajectory)]
        numbers = {text: number for number, text in enumerate(dict.fromkeys(uses))}
        self.texts = list(numbers)
        places = np.arange(len(uses)) // 2, [numbers[text] for text in uses]
        self._texts_of_steps = sparse.csr_array((np.ones(len(uses)), places))
        lengths = np.array([len(trajectory.steps) for trajectory in pairs.trajectories])
        self._firsts = np.repeat(np.cumsum(lengths) - lengths, lengths)
        # A state's score is the difference of two running sums over all steps.
        ends = [
            pairs.better + 1,
            self._firsts[pairs.better],
            pairs.worse + 1,
            self._firsts[pairs.worse],
        ]
        signs = np.repeat([1.0, -1, -1, 1], len(pairs.task))
        where = np.tile(np.arange(len(pairs.task)), 4), np.concatenate(ends)
        self._differences = sparse.csr_array((signs, where), (len(pairs.task), lengths.sum() + 1))

    def margins(self, scores: np.ndarray) -> np.ndarray:
        return self._differences @ self._running(scores)

    def transposed(self, by_pair: np.ndarray) -> np.ndarray:
        """The gradient by the scores, from that by the margins."""
        later = np.cumsum((self._differences.T @ by_pair)[:0:-1], 0)[::-1]
        return self._texts_of_steps.T @ later

    def states(self, scores: np.ndarray) -> np.ndarray:
        """[steps] The score of the state after each step."""
        running = self._running(scores)
        return running[1:] - running[self._firsts]

    def _running(self, scores: np.ndarray) -> np.ndarray:
        return np.insert(np.cumsum(self._texts_of_steps @ scores, 0), 0, 0, axis=0)
