"""Fits a linear value model. It needs no learning rate, and no seed changes it."""

import array
import collections
import dataclasses
import functools
import itertools
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from amc_jax.training import calibration
from amc_jax.training.linear import lbfgs
from amc_jax.training.linear.pairs import Pairs, pairs_in
from amc_jax.trajectory import Trajectory
from amc_jax.value.linear import phrases
from amc_jax.value.linear.model import (
    ACTION,
    ALWAYS,
    NOVEL,
    NOW,
    OBSERVATION,
    LinearCard,
    LinearCheckpoint,
    features,
    novelty,
)
from amc_jax.value.linear.phrases import Masked, Vocabulary, Words
from amc_jax.value.text import Template

STRENGTHS = np.array([0.25, 1.0, 4.0])
FOLDS = 4
_VOCABULARY_TASKS = 500
_GAP_IN_LOG_ODDS = 4  # Puts values on about the scale of rewards.
_ENDING_IN_LOG_ODDS = 2


@dataclasses.dataclass(frozen=True)
class FittedModel:
    """A linear model, with its results in cross-validation.

    Attributes:
      margins: For each pair of states, the log-odds from a fit that never saw its task.
      spread: [phrases] How much each phrase varies from text to text.
      gaps: The margins in units of reward, at the scale that the model was given.
      log_odds: [steps] Of the state after each step of the pairs' trajectories.
    """

    model: LinearCheckpoint
    pairs: Pairs
    margins: np.ndarray
    strength: float
    spread: np.ndarray
    gaps: np.ndarray
    log_odds: np.ndarray


def fit(
    tasks: Sequence[Sequence[Trajectory]],
    template: Template = Template(layout="append"),
    min_word_share: float = 0.5,
    pairs_per_task: int = 32,
    cautious: bool = True,
    reads_overlap: bool = True,
) -> FittedModel | None:
    """None if no task has both better and worse trajectories.

    A `cautious` model is scaled down as far as chance could explain its held-out skill.
    """
    hidden = template.hidden_rewards
    if (pairs := pairs_in(tasks, pairs_per_task, with_ends=hidden)) is None:
        return None
    steps = _Steps(tasks, pairs.trajectories, min_word_share, reads_overlap)
    earned = np.zeros(len(steps.novel)) if hidden else steps.earned
    lead = earned[pairs.better] - earned[pairs.worse]
    confidence = _GAP_IN_LOG_ODDS / pairs.gap
    earned_weight = calibration.fit_slope(lead, pairs.importance) if lead.any() else confidence
    offsets = earned_weight * lead

    weights, margins, strength = _cross_validate(steps, pairs, offsets)
    z = calibration.evidence(margins, pairs.importance, pairs.task, offsets)
    slope = calibration.fit_slope(margins, pairs.importance, offsets)
    share = calibration.trusted_share(z) if cautious else 1
    weights, gaps = weights * slope * share, (offsets + margins * slope * share) / confidence
    log_odds = steps.log_odds(weights) + earned_weight * earned
    weights = np.hstack([weights, _proposal_weights(steps, log_odds)])
    card = LinearCard(
        confidence,
        earned_weight,
        z,
        template,
        step_offsets(pairs.trajectories, log_odds / confidence),
        tuple(sorted({str(task[0].task) for task in tasks if task})),
    )
    arrays = {"phrases": np.ascontiguousarray(weights, np.float32)}
    model = LinearCheckpoint(card, steps.vocabulary, steps.phrases, arrays)
    return FittedModel(
        model, pairs, offsets + (slope or 1) * margins, strength, steps.spread(), gaps, log_odds
    )


def folds_of(pairs: Pairs) -> np.ndarray:
    return np.unique(pairs.task, return_inverse=True)[1] % FOLDS


class _Steps:
    """Every step of some trajectories, in one sequence. Texts that read alike are stored once."""

    def __init__(
        self,
        tasks: Sequence[Sequence[Trajectory]],
        used: list[Trajectory],
        min_word_share: float,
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

    def log_odds(self, weights: np.ndarray) -> np.ndarray:
        texts = self.matrix @ weights
        both = texts[self.actions] + texts[self.observations]
        added = both[:, ALWAYS] + self.novel * both[:, NOVEL]
        running = np.cumsum(added)
        return running - (running - added)[self.firsts] + texts[self.observations, NOW]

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
    _, kept, order = zip(*ranked[: lbfgs.MAX_PHRASES], strict=True)
    return matrix[:, list(order)].tocsr(), kept


def _cross_validate(
    steps: _Steps, pairs: Pairs, offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The weights from all tasks, held-out margins, and the strength at which those do best."""
    fold = folds_of(pairs)
    # The last column of each strength holds nothing out.
    importance = pairs.importance[:, None] * (fold[:, None] != np.arange(FOLDS + 1))
    entries = steps.matrix.tocoo()
    problem = lbfgs.Problem(
        texts=entries.row,
        phrases=entries.col,
        sizes=entries.data,
        actions=steps.actions,
        observations=steps.observations,
        novel=steps.novel.astype(float),
        firsts=steps.firsts,
        better=pairs.better,
        worse=pairs.worse,
        offsets=offsets,
    )
    strengths = np.repeat(STRENGTHS, FOLDS + 1)
    weights, margins = lbfgs.solve(problem, np.tile(importance, len(STRENGTHS)), strengths)
    by_strength = margins.reshape(len(fold), len(STRENGTHS), FOLDS + 1)
    held_out = by_strength[np.arange(len(fold)), :, fold].astype(np.float64)
    best = int(np.argmin(pairs.importance @ np.logaddexp(0, -held_out - offsets[:, None])))
    return weights[..., best * (FOLDS + 1) + FOLDS], held_out[:, best], float(STRENGTHS[best])


def _proposal_weights(steps: _Steps, log_odds: np.ndarray) -> np.ndarray:
    """Ridge regression of what each step did to the log-odds, on its action alone."""
    changes = np.diff(log_odds, prepend=0)
    changes[steps.firsts] = log_odds[steps.firsts]
    lasts = np.cumsum(steps.lengths) - 1
    ends = lasts[[trajectory.done for trajectory in steps.trajectories]]
    changes[ends] = _ENDING_IN_LOG_ODDS * np.sign(steps.returns[ends] - steps.returns[lasts].mean())
    again = [
        actions.index(a) < i
        for t in steps.trajectories
        for actions in [t.actions]
        for i, a in enumerate(actions)
    ]
    cases, case_of, counts = np.unique(
        2 * steps.actions + again, return_inverse=True, return_counts=True
    )
    actions = steps.matrix[cases // 2] * np.sqrt(counts)[:, None]
    inputs = sparse.hstack([actions, actions * (cases % 2)[:, None]])
    targets = np.bincount(case_of, changes) / np.sqrt(counts)
    return linalg.lsqr(inputs.tocsr(), targets, damp=2.0, iter_lim=30)[0].reshape(2, -1).T


def step_offsets(
    trajectories: Sequence[Trajectory], values: np.ndarray, used: np.ndarray | None = None
) -> tuple[float, ...]:
    """What makes the mean of a step's `used` values its mean reward to come. See `centring`."""
    table = np.array([(n, t.total_reward) for t in trajectories for n in range(len(t.steps))])
    chosen = slice(None) if used is None else used
    step, returns = table[chosen, 0].astype(int), table[chosen, 1]
    errors = np.bincount(step, returns - values[chosen]) / np.bincount(step)
    return (float(returns[step == 0].mean()), *errors.tolist())
