"""Fits `Prospects` to earlier attempts. Each call is one example.

A call that led to a win is labelled with a discount for each call that the win still took, and any
other with 0. Without that discount, a model cannot tell progress from time that is wasted.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator as operator

from amc_jax.solver.giving_up import prospects
from amc_jax.solver.progress import LoadAttempts, PlainAttempt
from amc_jax.solver.thresholds import THRESHOLDS
from amc_jax.training import logistic
from amc_jax.training.linear.steps import Steps
from amc_jax.trajectory import Trajectory
from amc_jax.value.linear.model import ACTION, OBSERVATION, ROLES, LinearCard, LinearCheckpoint


class _Labelled(NamedTuple):
    """The beginning of an attempt, with a label for each of its calls."""

    trajectory: Trajectory
    labels: np.ndarray


class _Outcomes(NamedTuple):
    """The worst and the best reward of all tasks. One between them is a part of a win."""

    worst: float
    best: float
    discount: float

    def label(self, attempts: Sequence[PlainAttempt]) -> Iterator[_Labelled]:
        """Labels a task's first calls, and all those of its best attempt."""
        shares = [self._share(attempt) for attempt in attempts]
        room, best = THRESHOLDS.calls_per_task, np.argmax(shares)
        for number, ((trajectory, _), share) in enumerate(zip(attempts, shares, strict=True)):
            calls = len(trajectory.steps)
            if (kept := calls if share and number == best else min(calls, room)) > 0:
                room -= kept
                labels = share * self.discount ** np.arange(calls, 0, -1)
                yield _Labelled(trajectory.until(kept), labels[:kept])

    def _share(self, attempt: PlainAttempt) -> float:
        earned = attempt.trajectory.total_reward - self.worst
        return 0.0 if attempt.is_cut else earned / (self.best - self.worst)


def fit(episodes: Sequence[LoadAttempts]) -> LinearCheckpoint | None:
    """Returns the fitted model, or None until one attempt has ended better than another."""
    tasks = [attempts for load in episodes if (attempts := load())]
    if not (outcomes := _outcomes([attempt for task in tasks for attempt in task])):
        return None
    labelled = [kept for task in tasks if (kept := list(outcomes.label(task)))]
    trajectories = [[one.trajectory for one in task] for task in labelled]
    steps = Steps(trajectories, [trajectory for task in trajectories for trajectory in task])
    bias, of_signs, of_phrases = _fit(steps, [[one.labels for one in task] for task in labelled])
    by_role = np.zeros((len(steps.phrases), len(ROLES)), np.float32)
    by_role[:, prospects.PARTS] = of_phrases
    weights = {"phrases": by_role, prospects.SIGNS: of_signs, prospects.BIAS: np.array([bias])}
    return LinearCheckpoint(LinearCard(confidence=1.0), steps.vocabulary, steps.phrases, weights)


def _outcomes(attempts: Sequence[PlainAttempt]) -> _Outcomes | None:
    ended = [one.trajectory for one in attempts if one.trajectory.steps and not one.is_cut]
    rewards = np.array([trajectory.total_reward for trajectory in ended])
    if len(set(rewards)) == 1:  # Only those that were given up can show what a failure earns.
        worst = min(one.trajectory.total_reward for one in attempts)
    else:
        worst = min(rewards, default=0.0)
    if not (rewards > worst).any():
        return None
    winning_length = np.average([len(t.steps) for t in ended], weights=rewards - worst)
    return _Outcomes(worst, rewards.max(), math.exp(-1 / winning_length))


def _fit(steps: Steps, labels: list[list[np.ndarray]]) -> tuple[float, np.ndarray, np.ndarray]:
    """Returns the bias, and the signs' and phrases' weights: [n, (cumulative, last step)]."""
    paths = (trajectory.steps for trajectory in steps.trajectories)
    signs = [row for path in paths for row in map(prospects.signs, path, prospects.repeats(path))]
    count, phrases = (
        len(signs),
        (steps.texts_in(ACTION) + steps.texts_in(OBSERVATION)) @ steps.matrix,
    )
    features = sparse.hstack([np.array(signs, float), phrases], "csr")
    # Scaled by the root of its penalty, each weight needs the same penalty.
    of_bias, *others = np.array(THRESHOLDS.penalties) ** -0.5
    scales = np.repeat(others, [len(signs[0]), len(steps.phrases)], 0)
    empty, ones = sparse.csr_array(features.shape), np.ones((count, 1))
    cumulative = sparse.hstack([features * scales[:, 0], empty, 0 * ones], "csr")
    last_step = sparse.hstack([empty, features * scales[:, 1], 0 * ones], "csr")
    bias = sparse.hstack([empty, empty, of_bias[0] * ones], "csr")
    after_step = logistic.running_sums(steps.lengths) @ operator(cumulative) + operator(last_step)
    # A call is made from the state after the step before it.
    previous = sparse.eye_array(count, k=-1) * (steps.firsts != np.arange(count))[:, None]
    design = operator(previous.tocsr()) @ after_step + operator(bias)
    # The calls of one task are alike, so each counts for less where there are many.
    calls = np.array([sum(map(len, task)) for task in labels])
    flat = np.concatenate([one for task in labels for one in task])
    found = logistic.fit(design, flat, np.repeat(np.sqrt(20 / calls), calls), 2, tolerance=1e-4)
    weights = found[:-1].reshape(2, -1).T * scales
    return found[-1] * of_bias[0], weights[: len(signs[0])], weights[len(signs[0]) :]
