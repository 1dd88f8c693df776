"""The steps of some trajectories as a matrix of phrases, which a linear model is fitted to."""

import array
import collections
import functools
import itertools
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from amc_jax.training import logistic
from amc_jax.trajectory import Trajectory
from amc_jax.value.linear import phrases
from amc_jax.value.linear.model import ACTION, OBSERVATION, features, novelty
from amc_jax.value.linear.phrases import Masked, Vocabulary, Words

_VOCABULARY_TASKS = 500
_MAX_PHRASES = 2**15


class Steps:
    """Every step of some trajectories, in one sequence. Texts that read alike are stored once.

    Attributes:
      matrix: [texts, phrases] How much of each phrase a text has.
      actions, observations: [steps] The texts of each step.
      firsts: [steps] The first step of its trajectory.
    """

    def __init__(
        self,
        tasks: Sequence[Sequence[Trajectory]],
        used: list[Trajectory],
        min_word_share: float = 0.5,
        reads_overlap: bool = True,
    ) -> None:
        words_in = functools.lru_cache(2**13)(phrases.words_in)
        sample = [task for task in tasks[:: len(tasks) // _VOCABULARY_TASKS + 1] if task]
        texts = [(task[0].instruction, map(words_in, _texts_of(task))) for task in sample]
        self.vocabulary = Vocabulary.of(texts, min_word_share, reads_overlap)
        reader = functools.cache(self.vocabulary.reader)
        rows: dict[tuple[str, Masked], int] = {}

        @functools.cache
        def row(instruction: str, kind: str, text: str) -> int:
            return rows.setdefault((kind, reader(instruction).masked(words_in(text))), len(rows))

        def rows_of(kind: str) -> np.ndarray:
            found = (row(t.instruction, kind, getattr(s, kind)) for t in used for s in t.steps)
            return np.fromiter(found, np.int32)

        self.actions, self.observations = rows_of(ACTION), rows_of(OBSERVATION)
        self.matrix, self.phrases = _phrase_matrix(list(rows))
        self.trajectories = used
        self.lengths = np.array([len(trajectory.steps) for trajectory in used])
        self.firsts = np.repeat(np.cumsum(self.lengths) - self.lengths, self.lengths)
        self.novel = np.array([is_new for t in used for is_new in novelty(t.steps)])
        self.earned = np.array([r for t in used for r in itertools.accumulate(t.rewards)])
        self.returns = np.repeat([t.total_reward for t in used], self.lengths)

    def texts_in(self, kind: str) -> sparse.csr_array:
        """Returns the one-hot matrix [steps, texts] of their actions, or their observations."""
        rows = self.actions if kind == ACTION else self.observations
        return sparse.eye_array(self.matrix.shape[0], format="csr")[rows]

    def log_odds(self) -> LinearOperator:
        """Returns the operator from weights [3 roles * phrases] to the state after each step."""
        observations = self.texts_in(OBSERVATION)
        both, none = self.texts_in(ACTION) + observations, sparse.csr_array(observations.shape)
        cumulative = sparse.hstack([both, both * self.novel[:, None], none], "csr")
        last_step = sparse.hstack([none, none, observations], "csr")
        by_text = logistic.running_sums(self.lengths) @ aslinearoperator(cumulative)
        by_phrase = sparse.block_diag([self.matrix] * 3, "csr")
        return (by_text + aslinearoperator(last_step)) @ aslinearoperator(by_phrase)

    def spread(self) -> np.ndarray:
        uses = np.bincount([*self.actions, *self.observations]) / len(self.actions)
        return np.sqrt(np.abs(uses @ self.matrix.power(2) - (uses @ self.matrix) ** 2))


def _texts_of(task: Sequence[Trajectory]) -> set[str]:
    return {text for t in task for step in t.steps for text in (step.action, step.observation)}


def _phrase_matrix(
    texts: list[tuple[str, Masked]],
) -> tuple[sparse.csr_array, tuple[Words, ...]]:
    """[texts, phrases]. Phrases are sorted, so that no result depends on the order of a set."""
    numbers = itertools.count()
    by_kind: dict[str, dict[Words, int]] = collections.defaultdict(
        lambda: collections.defaultdict(numbers.__next__)
    )
    columns = array.array("i")
    groups = []
    for row, (kind, masked) in enumerate(texts):
        for group, size in features(masked):
            columns.extend(map(by_kind[kind].__getitem__, group))
            groups.append((row, size, len(group)))
    rows, sizes, counts = map(np.array, zip(*groups, strict=True))
    matrix = sparse.csc_array(
        (np.repeat(sizes, counts), (np.repeat(rows.astype(np.int32), counts), np.asarray(columns)))
    )
    uses = np.diff(matrix.indptr).tolist()
    ranked = sorted((-uses[c], (kind, *p), c) for kind in by_kind for p, c in by_kind[kind].items())
    _, kept, order = zip(*ranked[:_MAX_PHRASES], strict=True)
    return matrix[:, list(order)].tocsr(), kept
