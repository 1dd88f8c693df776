"""Fits `Prospects` to earlier tasks. Each call is one example.

A call that led to a win is labelled with a discount for each call that the win still took, and any
other with 0. Without that discount, a value cannot tell progress from time that is wasted.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from amc_jax.solver import prospects
from amc_jax.solver.prospects import Scale, Seen
from amc_jax.solver.thresholds import THRESHOLDS
from amc_jax.store.branches import Walk
from amc_jax.training.linear.fitting import GAP_IN_LOG_ODDS, step_offsets
from amc_jax.training.linear.steps import Steps
from amc_jax.trajectory import Step
from amc_jax.value.linear.model import ALWAYS, NOW, PROPOSED, ROLES, LinearCard, LinearCheckpoint


class _Labelled(NamedTuple):
    """A walk, with a label for each of its own calls."""

    walk: Walk
    labels: np.ndarray


def fit(
    tasks: Sequence[Sequence[Walk]], max_steps: int, are_log_odds: bool
) -> LinearCheckpoint | None:
    """None until one attempt has ended better than another. The newest task comes last.

    The checkpoint also opens as an ordinary linear model, which reads only its phrases.
    """
    ended = [walk.trajectory for task in tasks for walk in task if not walk.is_cut]
    rewards = np.array([trajectory.total_reward for trajectory in ended])
    # Where only the winners were let end, those that were given up show what a failure earns.
    all_alike = len(set(rewards)) == 1
    counted = (walk for task in tasks for walk in task if all_alike or not walk.is_cut)
    worst = min((walk.trajectory.total_reward for walk in counted), default=0)
    if not (rewards > worst).any():
        return None
    length = np.average([len(t.steps) for t in ended], weights=rewards - worst)
    outcomes = _Outcomes(worst, rewards.max(), math.exp(-1 / max(length, 1)))
    kept = [labelled for task in tasks if (labelled := list(outcomes.label(task)))]
    trajectories = [[walk.trajectory for walk, _ in task] for task in kept]
    everything = [trajectory for task in trajectories for trajectory in task]
    steps = Steps(trajectories, everything)
    scores = [score for task in kept for walk, _ in task for score in walk.scores[walk.start :]]
    scale = Scale() if are_log_odds else Scale.of(scores)
    is_constant = len(set(scores) - {None}) == 1
    problem = _Problem(steps, kept, scale, max_steps, first_trust=0 if is_constant else 1)
    found = optimize.minimize(
        problem, np.zeros(problem.size), method="L-BFGS-B", jac=True, options={"ftol": 1e-5}
    )
    bias, trust, of_signs, of_phrases = problem.weights(found.x)

    by_role = np.zeros((len(steps.phrases), len(ROLES)), np.float32)
    by_role[:, [ALWAYS, NOW]], by_role[:, PROPOSED] = of_phrases, of_phrases.sum(1)
    card = LinearCard(
        confidence=GAP_IN_LOG_ODDS,
        earned_weight=GAP_IN_LOG_ODDS,
        step_offsets=step_offsets(everything, steps.log_odds(by_role) / GAP_IN_LOG_ODDS),
        tasks=tuple(sorted({str(trajectory.task) for trajectory in everything})),
    )
    weights = {
        "phrases": by_role,
        prospects.SIGNS: np.ascontiguousarray(of_signs.T),
        prospects.BIAS_AND_TRUST: np.array([bias, trust]),
    }
    if scale.quantiles is not None:
        weights[prospects.QUANTILES] = scale.quantiles
    return LinearCheckpoint(card, steps.vocabulary, steps.phrases, weights)


class _Outcomes(NamedTuple):
    """The worst and the best reward of all tasks. One between them is a part of a win."""

    worst: float
    best: float
    discount: float

    def label(self, task: Sequence[Walk]) -> Iterator[_Labelled]:
        """A task's first calls, and those that led somewhere."""
        numbers: dict[tuple[int, Step], int] = {}
        labels: dict[int, float] = {}  # By the number of a call. Forks share those of their paths.
        paths = []
        for walk in task:
            path = [-1]
            for step in walk.trajectory.steps:
                path.append(numbers.setdefault((path[-1], step), len(numbers)))
            paths.append(path := path[1:])
            share = (walk.trajectory.total_reward - self.worst) / (self.best - self.worst)
            for to_go, call in enumerate(reversed([] if walk.is_cut else path), 1):
                labels[call] = max(labels.get(call, 0), share * self.discount**to_go)
        room = THRESHOLDS.kept_calls
        for walk, path in zip(task, paths, strict=True):
            own = np.array([labels.get(call, 0.0) for call in path[walk.start :]])
            if count := min(len(own), max(room, int(np.count_nonzero(own)))):
                room -= count
                shortened = walk.trajectory.until(walk.start + count)
                yield _Labelled(walk._replace(trajectory=shortened), own[:count])


class _Problem:
    """The penalised cross-entropy of the calls, and its gradient.

    Its variables are the weights times the roots of their penalties, which helps the optimiser.
    """

    def __init__(
        self,
        steps: Steps,
        tasks: Sequence[Sequence[_Labelled]],
        scale: Scale,
        max_steps: int,
        first_trust: float,
    ) -> None:
        signs: list[tuple[float, ...]] = []
        importance: list[float] = []
        rows, odds = [], []  # For each call. The root's row is -1.
        for number, task in enumerate(tasks):
            read = [list(_read(walk, scale, max_steps)) for walk, _ in task]
            fresh = (path for path, (walk, _) in zip(read, task, strict=True) if not walk.start)
            at_start = prospects.log_odds_of_start([path[0][1] for path in fresh])
            for path, (walk, _) in zip(read, task, strict=True):
                for depth in range(walk.start, len(path)):
                    rows.append(len(signs) + depth - 1 if depth else -1)
                    odds.append(path[depth - 1][1] if depth else at_start)
                signs += [of_step for of_step, _ in path]
            # The calls of one task are alike, so each counts for less where there are many.
            count = len(rows) - len(importance)
            recency = 0.5 ** ((len(tasks) - 1 - number) / THRESHOLDS.half_life)
            importance += [recency * math.sqrt(20 / count)] * count
        self._steps, self._by_phrase = steps, steps.matrix.T.tocsr()
        self._signs, self._rows, self._odds = np.array(signs, float), np.array(rows), np.array(odds)
        self._labels = np.concatenate([labels for task in tasks for _, labels in task])
        self._importance = np.array(importance)
        counts = 1, self._signs.shape[1], len(steps.phrases)
        self._scales = np.repeat(np.reshape(THRESHOLDS.penalties, (3, 2)) ** -0.5, counts, 0)
        self._first_trust = first_trust
        self.size = self._scales.size

    def weights(self, flat: np.ndarray) -> tuple[float, float, np.ndarray, np.ndarray]:
        """The bias, the trust, and those of signs and of phrases as [count, (lasting, passing)]."""
        weights, signs_end = flat.reshape(-1, 2) * self._scales, 1 + self._signs.shape[1]
        bias, more_trust = weights[0]
        return bias, self._first_trust + more_trust, weights[1:signs_end], weights[signs_end:]

    def __call__(self, flat: np.ndarray) -> tuple[float, np.ndarray]:
        steps = self._steps
        bias, trust, of_signs, of_phrases = self.weights(flat)
        texts = steps.matrix @ of_phrases
        of_steps = texts[steps.actions] + texts[steps.observations] + self._signs @ of_signs
        lasting, passing = of_steps.T
        running = np.cumsum(lasting)
        of_states = np.append(running - (running - lasting)[steps.firsts] + passing, 0)
        logits = bias + trust * self._odds + of_states[self._rows]
        loss = self._importance @ (np.logaddexp(0, logits) - self._labels * logits)

        errors = self._importance * (special.expit(logits) - self._labels)
        by_state = np.bincount(self._rows + 1, errors, len(of_states))[1:]
        later = np.append(np.cumsum(by_state[::-1])[::-1], 0)
        ends = np.repeat(np.cumsum(steps.lengths), steps.lengths)
        by_step = np.stack([later[:-1] - later[ends], by_state], 1)
        by_text = np.zeros_like(texts)
        for rows in steps.actions, steps.observations:
            by_text += np.stack([np.bincount(rows, part, len(texts)) for part in by_step.T], 1)
        by_weight = np.vstack(
            [
                [errors.sum(), errors @ self._odds],
                self._signs.T @ by_step,
                self._by_phrase @ by_text,
            ]
        )
        return loss + flat @ flat, (by_weight * self._scales).ravel() + 2 * flat


def _read(walk: Walk, scale: Scale, max_steps: int) -> Iterator[tuple[tuple[float, ...], float]]:
    """For each step, its signs and the log-odds of its score."""
    seen = Seen(max_steps)
    for depth, step in enumerate(walk.trajectory.steps):
        seen, signs = seen.then(step, walk.scores[depth] if depth < len(walk.scores) else None)
        yield signs, scale.log_odds(seen.score)
