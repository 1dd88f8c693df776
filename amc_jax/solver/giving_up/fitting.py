"""Fits `Prospects` to earlier attempts. Each call is one example.

A call that led to a win is labelled with a discount for each call that the win still took, and any
other with 0. Without that discount, a model cannot tell progress from time that is wasted.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from amc_jax.solver.giving_up import prospects
from amc_jax.solver.thresholds import THRESHOLDS
from amc_jax.training.linear.steps import Steps
from amc_jax.trajectory import Trajectory
from amc_jax.value.linear.model import ROLES, LinearCard, LinearCheckpoint


class PlainAttempt(NamedTuple):
    """A plain attempt, and whether it was given up."""

    trajectory: Trajectory
    is_cut: bool = False


Lesson = Callable[
    [], Sequence[PlainAttempt]
]  # Loads the attempts of one episode, the oldest first.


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
        """A task's first calls, and all those of its best attempt."""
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


def fit(lessons: Sequence[Lesson]) -> LinearCheckpoint | None:
    """None until one attempt has ended better than another."""
    tasks = [attempts for load in lessons if (attempts := load())]
    if not (outcomes := _outcomes([attempt for task in tasks for attempt in task])):
        return None
    labelled = [kept for task in tasks if (kept := list(outcomes.label(task)))]
    trajectories = [[one.trajectory for one in task] for task in labelled]
    steps = Steps(trajectories, [trajectory for task in trajectories for trajectory in task])
    loss = _Loss(steps, [np.concatenate([one.labels for one in task]) for task in labelled])
    found = optimize.minimize(
        loss, np.zeros(loss.size), method="L-BFGS-B", jac=True, options={"ftol": 1e-4, "maxcor": 6}
    )
    bias, of_signs, of_phrases = loss.weights(found.x)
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


class _Loss:
    """The penalised cross-entropy of the calls, and its gradient.

    Its variables are the weights times the roots of their penalties, which helps the optimiser.
    """

    def __init__(self, steps: Steps, labels_by_task: Sequence[np.ndarray]) -> None:
        self._steps, self._by_phrase = steps, steps.matrix.T.tocsr()
        paths = (trajectory.steps for trajectory in steps.trajectories)
        signs = (map(prospects.signs, path, prospects.repeats(path)) for path in paths)
        self._signs = np.array([row for rows in signs for row in rows], float)
        self._labels = np.concatenate(labels_by_task)
        # The calls of one task are alike, so each counts for less where there are many.
        counts = np.array([len(labels) for labels in labels_by_task])
        self._importance = np.repeat(np.sqrt(20 / counts), counts)
        self._is_first = steps.firsts == np.arange(len(self._labels))
        self._ends = np.repeat(np.cumsum(steps.lengths), steps.lengths)
        rows = 1, self._signs.shape[1], len(steps.phrases)
        self._scales = np.repeat(np.array(THRESHOLDS.penalties) ** -0.5, rows, 0)
        self.size = self._scales.size

    def weights(self, flat: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The bias, and the weights of signs and of phrases as [count, (lasting, passing)]."""
        weights, signs_end = flat.reshape(-1, 2) * self._scales, 1 + self._signs.shape[1]
        return weights[0, 0], weights[1:signs_end], weights[signs_end:]

    def __call__(self, flat: np.ndarray) -> tuple[float, np.ndarray]:
        steps = self._steps
        bias, of_signs, of_phrases = self.weights(flat)
        texts = steps.matrix @ of_phrases
        lasting, passing = (
            texts[steps.actions] + texts[steps.observations] + self._signs @ of_signs
        ).T
        running = np.cumsum(lasting)
        after_step = running - (running - lasting)[steps.firsts] + passing
        logits = bias + np.where(self._is_first, 0, np.roll(after_step, 1))
        loss = self._importance @ (np.logaddexp(0, logits) - self._labels * logits)

        errors = self._importance * (special.expit(logits) - self._labels)
        by_passing = np.roll(np.where(self._is_first, 0, errors), -1)
        from_here_on = np.append(np.cumsum(by_passing[::-1])[::-1], 0)
        by_step = np.stack([from_here_on[:-1] - from_here_on[self._ends], by_passing], 1)
        by_text = np.zeros_like(texts)
        for rows in steps.actions, steps.observations:
            by_text += np.stack([np.bincount(rows, part, len(texts)) for part in by_step.T], 1)
        by_weight = [errors.sum(), 0], self._signs.T @ by_step, self._by_phrase @ by_text
        return loss + flat @ flat, (np.vstack(by_weight) * self._scales).ravel() + 2 * flat
