"""Logged attempts, replayed through `Solver`, against plain retrying at equal tokens.

Each `reset` draws another logged attempt at the task, so nothing is simulated.
"""

import collections
import contextlib
import logging
import random
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from amc_jax.errors import OutOfBudget
from amc_jax.policies.paid import Account, Completion, PaidSampler
from amc_jax.protocols import Request
from amc_jax.solver.solver import Solver
from amc_jax.trajectory import Step, Trajectory, reaches
from amc_jax.util import concurrency

LEAST_ATTEMPTS = 4
_MOST_TASKS, _MOST_ATTEMPTS = 200, 64
_STEP_LIMITS = np.linspace(0.1, 1, 10)  # Quantiles of the attempts' lengths.


class BilledAttempt(NamedTuple):
    """One logged attempt, with the tokens of each of its calls."""

    trajectory: Trajectory
    tokens: np.ndarray


class Gain(NamedTuple):
    """A gain in mean reward, and the ends of its 95% interval over tasks."""

    mean: float
    low: float
    high: float


class SolverReplay(NamedTuple):
    """What a solver with so many `attempts` earns for each task, and its gains at equal tokens.

    Attributes:
      over_limit: Over retrying with `best_limit`, the step limit that does best in hindsight.
    """

    attempts: int
    reward: float
    tokens: float
    over_retrying: Gain
    over_limit: Gain
    best_limit: int


class _Log(PaidSampler):
    """The policy and the environment of a replay. It hands out each task's attempts in turn.

    One that was given up goes to the back of the queue, for a log with too few for all restarts.
    """

    blocking = False

    def __init__(self, tasks: Sequence[Sequence[BilledAttempt]], max_steps: int) -> None:
        super().__init__(max_requests=1)
        self._tasks, self._max_steps = list(map(collections.deque, tasks)), max_steps
        self._left: list[tuple[Step, float]] = []

    def reset(self, task: int) -> str:
        self._queue, self._left = self._tasks[task], []
        if not self._queue:
            return ""
        self._attempt, tokens = self._queue[0]
        self._queue.rotate(-1)
        self._left = list(zip(self._attempt.steps, tokens, strict=True))
        return self._attempt.instruction

    async def complete(self, request: Request, account: Account) -> Completion:
        if not self._left:
            raise OutOfBudget("The log has no further attempt at this task.")
        return Completion(["As logged."], {"input_tokens": self._left[0][1], "unpriced": 1})

    def parse_action(self, reply: str) -> str:
        return self._left[0][0].action or "(no action)"

    def step(self, action: str) -> tuple[str, float, bool]:
        step, _ = self._left.pop(0)
        if not self._left:
            self._queue.pop()
        is_over = not (self._left or self._attempt.hit_limit(self._max_steps))
        return step.observation, step.reward, is_over


def replay(
    logged: Sequence[Sequence[BilledAttempt]], top: float, runs: int = 200
) -> SolverReplay | None:
    """Returns what a solver earns, or None if the tasks have too few attempts.

    Args:
      top: The reward of a solved task.
      runs: How many tasks are solved in all. Fewer tasks are replayed in more orders.
    """
    logged = [[one for one in task if one.trajectory.steps] for task in logged]
    count = min(int(np.median(list(map(len, logged)))), _MOST_ATTEMPTS)
    if count < LEAST_ATTEMPTS:
        return None
    usable, rng = [task for task in logged if len(task) >= count], random.Random(0)
    usable = rng.sample(usable, min(len(usable), _MOST_TASKS))
    lengths = [len(one.tokens) for task in usable for one in task]
    limits = np.unique(np.quantile(lengths, _STEP_LIMITS, method="higher"))
    attempts = min(4, count // 2)  # Restarts draw more than that.
    ours, rivals = [], []
    for _ in range(max(1, runs // len(usable))):
        tasks = [rng.sample(task, count) for task in usable]
        order = rng.sample(range(len(tasks)), len(tasks))
        ours.append(_solved(tasks, order, attempts, max(lengths), top))
        rivals.append([[_retried(task, limit, top) for limit in limits] for task in tasks])
    outcomes, curves = np.mean(ours, 0), np.mean(rivals, 0)

    def gains(chosen: np.ndarray) -> np.ndarray:
        tokens, reward = outcomes[chosen].mean(0)
        return reward - np.array([np.interp(tokens, *curve.T) for curve in curves[chosen].mean(0)])

    everything = np.arange(len(usable))
    low, high = stats.bootstrap(
        (everything,), gains, n_resamples=1000, vectorized=False, method="percentile", rng=0
    ).confidence_interval
    means = gains(everything)
    found = list(map(Gain, means, low, high))
    best, (tokens, reward) = int(np.argmin(means)), outcomes.mean(0)
    return SolverReplay(attempts, reward, tokens, found[-1], found[best], int(limits[best]))


def _solved(
    tasks: list[list[BilledAttempt]], order: list[int], attempts: int, max_steps: int, top: float
) -> list[tuple[float, float]]:
    """Returns each task's tokens and best reward under one solver that starts with no model."""
    log = _Log(tasks, max_steps)
    solver = Solver(lambda: log, log, attempts=attempts, max_steps=max_steps, max_reward=top)

    async def in_turn() -> dict[int, tuple[float, float]]:
        results = {task: await solver.solve_async(task) for task in order}
        return {task: (r.tokens or 0, r.best.total_reward) for task, r in results.items()}

    with _quietly():
        return [outcome for _, outcome in sorted(concurrency.run(in_turn()).items())]


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Drops the solver's advice, which is for a live run."""
    log = logging.getLogger("amc_jax.solver")
    with warnings.catch_warnings(action="ignore"), contextlib.ExitStack() as undo:
        undo.callback(log.setLevel, log.level)
        log.setLevel(logging.ERROR)
        yield


def _retried(task: list[BilledAttempt], limit: int, top: float) -> np.ndarray:
    """Returns [attempts + 1, 2]: tokens and best reward of a loop that stops at a full score."""
    rewards = np.array([sum(one.trajectory.rewards[:limit]) for one in task])
    tokens = np.array([one.tokens[:limit].sum() for one in task])
    is_needed = np.cumsum([False, *(reaches(reward, top) for reward in rewards[:-1])]) == 0
    curve = np.stack([np.cumsum(tokens * is_needed), np.maximum.accumulate(rewards)], 1)
    return np.vstack([[0, min(0, rewards.min())], curve])
