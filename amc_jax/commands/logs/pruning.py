"""Logged attempts, replayed with the weak ones dropped by a value, against Best-of-N.

Several attempts start, and after t steps only the better half go on. Each fold of the tasks is
scored by a model that never saw it, with t chosen on the other folds. Their models saw neither
fold.
"""

import functools
import random
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from amc_jax.policies.billing import episode_tokens
from amc_jax.training.linear import fitting
from amc_jax.trajectory import Trajectory
from amc_jax.value.linear.model import LinearValue

LEAST_ATTEMPTS = 4
_FOLDS, _MOST_TASKS, _MOST_ATTEMPTS = 4, 200, 32
_ORDERS, _RESAMPLES = 200, 1000
_MOST_STARTED = 8  # Further on, Best-of-N's reward is too flat to give a steady ratio of tokens.
_WAYS = (0.2, 0.4, 0.6, 0.8)  # Of the median attempt: where half may be dropped.


class BilledAttempt(NamedTuple):
    """One logged attempt, with all the tokens that it took."""

    trajectory: Trajectory
    system_prompt: str
    tokens: float


class Interval(NamedTuple):
    """A figure, and the ends of its 95% interval over tasks."""

    mean: float
    low: float
    high: float


class PruningReplay(NamedTuple):
    """What dropping attempts saves.

    Attributes:
      by_value, at_random: The tokens, as a share of those that Best-of-N needs for equal reward.
      over_random: The reward that the value adds at equal tokens.
      attempts: The N that costs as much.
    """

    by_value: Interval
    at_random: Interval
    over_random: Interval
    attempts: float


class _Task:
    """One task's attempts in many random orders. An outcome is (mean tokens, mean best reward)."""

    def __init__(
        self,
        attempts: Sequence[BilledAttempt],
        count: int,
        steps: Sequence[int],
        rng: np.random.Generator,
    ) -> None:
        self.trajectories = [attempt.trajectory for attempt in attempts]
        self._orders = np.argsort(rng.random((_ORDERS, len(attempts))), 1)[:, :count]
        self.random_scores = {step: rng.random(self._orders.shape) for step in steps}
        self._rewards = np.array([t.total_reward for t in self.trajectories])[self._orders]
        self._lengths = np.array([len(t.steps) for t in self.trajectories])[self._orders]
        self._tokens = np.array([attempt.tokens for attempt in attempts])[self._orders]
        self._until = {
            n: np.array([_tokens_until(a, n) for a in attempts])[self._orders] for n in steps
        }

    def best_of_n(self) -> np.ndarray:
        """[N, 2]"""
        best = np.maximum.accumulate(self._rewards, 1)
        return np.stack([self._tokens.cumsum(1).mean(0), best.mean(0)], 1)

    def scores(self, value: LinearValue | None) -> dict[int, np.ndarray]:
        def at(step: int) -> np.ndarray:
            states = [t.until(step) for t in self.trajectories]
            return (value(states) if value else 0) + np.array([s.total_reward for s in states])

        return {step: at(step)[self._orders] for step in self._until}

    def outcome(self, step: int, scores: dict[int, np.ndarray]) -> tuple[float, float]:
        started = np.s_[:, :_MOST_STARTED]
        is_live = self._lengths[started] > step
        ranked = np.argsort(np.where(is_live, -scores[step][started], np.inf), 1, "stable")
        ends = ~is_live | (np.argsort(ranked, 1) < is_live.shape[1] / 2)
        tokens = np.where(ends, self._tokens[started], self._until[step][started])
        return tokens.sum(1).mean(), np.where(ends, self._rewards[started], -np.inf).max(1).mean()


def replay(logged: Sequence[Sequence[BilledAttempt]]) -> PruningReplay | None:
    """None if the tasks have too few attempts. Those with fewer than the median are left out."""
    count = min(int(np.median([len(task) for task in logged])), _MOST_ATTEMPTS)
    usable = [task for task in logged if len(task) >= count]
    if count < LEAST_ATTEMPTS or len(usable) < 2 * _FOLDS:
        return None
    usable = random.Random(0).sample(usable, min(len(usable), _MOST_TASKS))
    length = np.median([len(attempt.trajectory.steps) for task in usable for attempt in task])
    steps, rng = sorted({max(1, round(way * length)) for way in _WAYS}), np.random.default_rng(0)
    tasks = [_Task(task, count, steps, rng) for task in usable]
    curves = np.array([task.best_of_n() for task in tasks])
    folds = np.arange(len(tasks)) % _FOLDS

    @functools.cache
    def model(*unseen: int) -> LinearValue | None:
        seen = [t.trajectories for t, fold in zip(tasks, folds, strict=True) if fold not in unseen]
        fit = fitting.fit(seen, cautious=False)
        return None if fit is None else LinearValue(fit.model)

    outcomes = np.empty((len(tasks), 2, 2))  # By value, and at random.
    for fold in range(_FOLDS):
        others = np.flatnonzero(folds != fold)
        scored = [(tasks[i], tasks[i].scores(model(*sorted([fold, folds[i]])))) for i in others]
        tried = np.array([[task.outcome(step, s) for step in steps] for task, s in scored])
        chances = _chances_of_being_best(tried, curves[others])
        for i in np.flatnonzero(folds == fold):
            for way, scores in enumerate([tasks[i].scores(model(fold)), tasks[i].random_scores]):
                outcomes[i, way] = chances @ [tasks[i].outcome(step, scores) for step in steps]

    def figures(shares: np.ndarray) -> list[float]:
        curve, ours = (np.tensordot(shares, array, 1) for array in (curves, outcomes))
        gains = [_gain(outcome, curve) for outcome in ours]
        return [*(_token_share(outcome, curve) for outcome in ours), gains[0] - gains[1]]

    evenly = np.ones(len(tasks)) / len(tasks)
    resampled = list(map(figures, _resamples(len(tasks))))
    low, high = np.quantile(resampled, [0.025, 0.975], 0, method="nearest")
    by_value, at_random, over_random = map(Interval, figures(evenly), low, high)
    attempts = outcomes[:, 0, 0].mean() / curves[:, 0, 0].mean()
    return PruningReplay(by_value, at_random, over_random, attempts)


def _chances_of_being_best(outcomes: np.ndarray, curves: np.ndarray) -> np.ndarray:
    """The rule draws its t with these chances, since on few tasks the very best t is mostly luck.

    `outcomes` is [tasks, steps, 2].
    """
    wins = np.zeros(outcomes.shape[1])
    for shares in _resamples(len(outcomes)):
        curve, by_step = (np.tensordot(shares, array, 1) for array in (curves, outcomes))
        wins[np.argmax([_gain(outcome, curve) for outcome in by_step])] += 1
    return wins / wins.sum()


def _resamples(tasks: int) -> np.ndarray:
    """[resamples, tasks] Each task's share in a bootstrap."""
    evenly = np.ones(tasks) / tasks
    return np.random.default_rng(0).multinomial(tasks, evenly, _RESAMPLES) / tasks


def _gain(outcome: np.ndarray, curve: np.ndarray) -> float:
    return float(outcome[1] - np.interp(outcome[0], *curve.T))


def _token_share(outcome: np.ndarray, curve: np.ndarray) -> float:
    """A reward beyond the best of all attempts counts as that."""
    return float(outcome[0] / np.interp(outcome[1], curve[:, 1], curve[:, 0]))


def _tokens_until(attempt: BilledAttempt, step: int) -> float:
    """The share of its bill that its first steps take, by the length of their prompts."""
    whole, start = (
        episode_tokens(t, attempt.system_prompt)
        for t in (attempt.trajectory, attempt.trajectory.until(step))
    )
    return attempt.tokens * start / whole if whole else 0.0
