"""The states that a search would weigh against each other: one task, one step, two outcomes."""

import dataclasses
import itertools
import math
import random
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from amc_jax.trajectory import Trajectory


@dataclasses.dataclass(frozen=True)
class Pairs:
    """Pairs of a better and a worse state.

    The trajectories' steps are numbered in one sequence. A step stands for the state after it.

    Attributes:
      better, worse, task, step: [pairs] `step` counts the actions taken.
      sample_weight: [pairs] Adds up to about 1 for a task with one win, and grows with more.
      gap: The typical difference in return within a pair.
    """

    trajectories: list[Trajectory]
    better: np.ndarray
    worse: np.ndarray
    task: np.ndarray
    step: np.ndarray
    sample_weight: np.ndarray
    gap: float

    def differences(self, steps: int) -> sparse.csr_array:
        """Returns the matrix [pairs, steps] that subtracts each worse state from the better."""
        one_hot = sparse.eye_array(steps, format="csr")
        return one_hot[self.better] - one_hot[self.worse]


def pairs_in(tasks: Sequence[Sequence[Trajectory]], most: int, with_ends: bool) -> Pairs | None:
    """Up to `most` pairs of trajectories from each task, at the steps from which both go on.

    An episode's end gives its outcome away, and no search has to judge it. Only `with_ends`, for
    hidden rewards, is a finished trajectory compared with its rival's later states.
    """
    used: list[Trajectory] = []
    rows, steps = [], 0
    for number, trajectories in enumerate(tasks):
        firsts: dict[int, int] = {}
        for pair, gap, share in _pairs(trajectories, most, with_ends):
            for index in pair:
                if index not in firsts:
                    firsts[index], steps = steps, steps + len(trajectories[index].steps)
                    used.append(trajectories[index])
            lengths = (len(trajectories[index].steps) for index in pair)
            rows.append((*map(firsts.get, pair), *lengths, number, gap, share))
    if not rows:
        return None
    table = np.array(rows)
    spans = (table[:, 2:4].max(1) if with_ends else table[:, 2:4].min(1) - 1).astype(int)
    step = np.concatenate([np.arange(span) for span in spans]) + 1
    better, worse, better_length, worse_length, task = (
        np.repeat(table[:, :5], spans, 0).astype(int).T
    )
    gap = float(np.average(table[:, 5], weights=table[:, 6]))
    # States near the better one's end say most about its outcome.
    lateness = 2 * np.minimum(step / np.maximum(better_length - 1, 1), 1)
    sample_weight = np.repeat(table[:, 5] / gap * table[:, 6], spans) * lateness * len(used) / steps
    better = better + np.minimum(step, better_length) - 1
    worse = worse + np.minimum(step, worse_length) - 1
    return Pairs(used, better, worse, task, step, sample_weight, gap)


def has_pairs(trajectories: Sequence[Trajectory]) -> bool:
    return bool(_pairs(trajectories, 1, with_ends=False))


def _pairs(
    trajectories: Sequence[Trajectory], most: int, with_ends: bool
) -> list[tuple[tuple[int, int], float, float]]:
    """(indices, gap in return, share of the task) for those above the mean against those below."""
    shortest = 1 if with_ends else 2
    returns = {i: t.total_reward for i, t in enumerate(trajectories) if len(t.steps) >= shortest}
    mean = math.fsum(returns.values()) / max(len(returns), 1)
    rounding = 1e-9 * max(map(abs, returns.values()), default=0)
    better = [index for index, reward in returns.items() if reward > mean + rounding]
    worse = [index for index, reward in returns.items() if reward < mean - rounding]
    if len(better) * len(worse) <= most:
        pairs = list(itertools.product(better, worse))
    else:  # Each is used as evenly as can be.
        rng = random.Random(len(trajectories))
        sides = (
            [i for _ in range(most // len(s) + 1) for i in rng.sample(s, len(s))]
            for s in (better, worse)
        )
        pairs = list(zip(*sides, strict=False))[:most]
    share = math.sqrt(min(len(better), len(worse))) / max(len(pairs), 1)
    return [((i, j), returns[i] - returns[j], share) for i, j in pairs]
