"""Fits a linear value model. It needs no learning rate, and no seed changes it."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from amc_jax.training import calibration
from amc_jax.training.linear import lbfgs
from amc_jax.training.linear.pairs import Pairs, pairs_in
from amc_jax.training.linear.steps import Steps
from amc_jax.trajectory import Trajectory
from amc_jax.value.linear.model import (
    LinearCard,
    LinearCheckpoint,
)
from amc_jax.value.text import Template

STRENGTHS = np.array([0.25, 1.0, 4.0])
FOLDS = 4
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
    steps = Steps(tasks, pairs.trajectories, min_word_share, reads_overlap)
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


def _cross_validate(
    steps: Steps, pairs: Pairs, offsets: np.ndarray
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


def _proposal_weights(steps: Steps, log_odds: np.ndarray) -> np.ndarray:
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


def step_offsets(trajectories: Sequence[Trajectory], values: np.ndarray) -> tuple[float, ...]:
    """What makes the mean of a step's values its mean reward to come. See `centring`."""
    table = np.array([(n, t.total_reward) for t in trajectories for n in range(len(t.steps))])
    step, returns = table[:, 0].astype(int), table[:, 1]
    errors = np.bincount(step, returns - values) / np.bincount(step)
    return (float(returns[step == 0].mean()), *errors.tolist())
