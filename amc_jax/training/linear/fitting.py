"""Fits a linear value model. It needs no learning rate, and no seed changes it."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from amc_jax.training import calibration, logistic
from amc_jax.training.linear.pairs import Pairs, pairs_in
from amc_jax.training.linear.steps import Steps
from amc_jax.trajectory import Trajectory
from amc_jax.value.linear.model import LinearCard, LinearCheckpoint
from amc_jax.value.text import Template

# How far a phrase's weight may stray from zero in each of its first three roles.
ROLE_SIZES = np.array([1.0, 0.3, 0.3])
_PENALTIES = 4.0, 1.0, 0.25
_FOLDS = 4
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
    l2_penalty: float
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
    """Returns the model, or None if no task has both better and worse trajectories.

    A `cautious` model is scaled down as far as chance could explain its held-out skill.
    """
    hidden = template.hidden_rewards
    if (pairs := pairs_in(tasks, pairs_per_task, with_ends=hidden)) is None:
        return None
    steps = Steps(tasks, pairs.trajectories, min_word_share, reads_overlap)
    earned = np.zeros(len(steps.novel)) if hidden else steps.earned
    lead = earned[pairs.better] - earned[pairs.worse]
    confidence = _GAP_IN_LOG_ODDS / pairs.gap
    earned_weight = calibration.fit_slope(lead, pairs.sample_weight) if lead.any() else confidence
    offsets = earned_weight * lead

    scales = np.repeat(ROLE_SIZES, len(steps.phrases))
    states = steps.log_odds() @ linalg.aslinearoperator(sparse.diags_array(scales))
    _, l2_penalty, weights, margins = cross_validate(states, pairs, offsets, _PENALTIES)
    z = calibration.evidence(margins, pairs.sample_weight, pairs.task, offsets)
    slope = calibration.fit_slope(margins, pairs.sample_weight, offsets)
    share = calibration.trusted_share(z) if cautious else 1
    weights, gaps = weights * slope * share, (offsets + margins * slope * share) / confidence
    log_odds = states @ weights + earned_weight * earned
    weights = np.hstack([(weights * scales).reshape(3, -1).T, _proposal_weights(steps, log_odds)])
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
        model, pairs, offsets + (slope or 1) * margins, l2_penalty, steps.spread(), gaps, log_odds
    )


class CrossValidated(NamedTuple):
    """The fit on all tasks at the best penalty.

    Attributes:
      loss, margins: From the fits that never saw each pair's task. Margins are without offsets.
    """

    loss: float
    l2_penalty: float
    weights: np.ndarray
    margins: np.ndarray


def cross_validate(
    states: linalg.LinearOperator,
    pairs: Pairs,
    offsets: np.ndarray,
    penalties: Sequence[float],
    tolerance: float = 1e-3,
) -> CrossValidated:
    """Fits weights under which the better state of each pair has the higher score.

    Args:
      states: [steps, features] From weights to the score of the state after each step.
      offsets: [pairs] The margins that are known already.
      penalties: In falling order. The search stops once a weaker one does worse.
    """
    design = linalg.aslinearoperator(pairs.differences(states.shape[0])) @ states
    folds = np.unique(pairs.task, return_inverse=True)[1] % _FOLDS
    fitted, best = np.zeros((_FOLDS, design.shape[1])), None
    for penalty in penalties:
        margins = np.zeros(len(folds))
        for fold in range(_FOLDS):
            weight = pairs.sample_weight * (folds != fold)
            fitted[fold] = logistic.fit(
                design, 1, weight, penalty, offsets, fitted[fold], tolerance
            )
            margins[folds == fold] = (design @ fitted[fold])[folds == fold]
        loss = float(pairs.sample_weight @ np.logaddexp(0, -offsets - margins))
        if best and loss >= best.loss:
            break
        best = CrossValidated(loss, penalty, fitted.mean(0), margins)
    assert best
    weight, penalty = pairs.sample_weight, best.l2_penalty
    return best._replace(
        weights=logistic.fit(design, 1, weight, penalty, offsets, best.weights, tolerance)
    )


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
