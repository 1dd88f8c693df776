"""What one task's attempts teach: a training group, and whether a value ranks them rightly."""

import itertools

import numpy as np

from amc_jax.errors import OutOfBudget
from amc_jax.protocols import Value
from amc_jax.search.weights import predict
from amc_jax.solver.attempts import Attempts
from amc_jax.solver.thresholds import THRESHOLDS
from amc_jax.training.linear.pairs import has_pairs, pairs_in
from amc_jax.training.metrics import credit
from amc_jax.trajectory import Trajectory


def training_group(attempts: Attempts) -> list[Trajectory]:
    """Returns each round's best few; of equals, those that got furthest. Empty if none is better.

    Against plain attempts alone, a steered winner would confirm whatever the model already likes.
    """
    scoring, group = attempts.scoring, []
    for result in attempts.results:
        ranked = sorted(
            result.trajectories, key=lambda t: (scoring.rank(t), len(t.steps)), reverse=True
        )
        group += list({t.steps: t for t in ranked}.values())[: THRESHOLDS.taught_per_round]
    # Beside a finished attempt below 0, an unfinished one would teach the model to stall.
    misleads = any(t.total_reward < 0 or (scoring.solves(t) and t.total_reward <= 0) for t in group)
    group = list(filter(scoring.is_scored, group)) if misleads else group
    return group if has_pairs(group) else []


def is_dense(attempts: Attempts) -> bool:
    return any(reward > 0 for attempt in _plain(attempts) for reward in attempt.rewards[:-1])


def repetition(attempts: Attempts) -> float | None:
    """How far two plain attempts take the same actions, as a share of the shorter one."""
    pairs = itertools.pairwise(attempt.actions for attempt in _plain(attempts) if attempt.steps)
    shares = [np.cumprod([a == b for a, b in zip(*pair, strict=False)]).mean() for pair in pairs]
    return round(float(np.mean(shares)), 4) if shares else None


async def agreement(value: Value, attempts: Attempts, sparingly: bool = False) -> float | None:
    """Returns how rightly a value that has not seen this task ranks its attempts, from -1 to 1.

    One that may be paid for is asked `sparingly`: about two attempts, half way and near the end.
    """
    if (pairs := pairs_in([_plain(attempts)], 1 if sparingly else 8, with_ends=False)) is None:
        return None
    count = len(pairs.step)
    chosen = np.unique([count // 2, count - 1]) if sparingly else np.arange(count)
    states = [t.until(step + 1) for t in pairs.trajectories for step in range(len(t.steps))]
    asked = np.union1d(pairs.better[chosen], pairs.worse[chosen])
    values = np.array([state.total_reward for state in states])
    try:
        values[asked] += np.nan_to_num(
            await predict(value, [states[i] for i in asked]), neginf=-1e9
        )
    except OutOfBudget:
        return None
    signs = 2 * credit((values[pairs.better] - values[pairs.worse]) / pairs.gap, 0, digits=9) - 1
    return round(float(np.average(signs[chosen], weights=pairs.sample_weight[chosen])), 4)


def _plain(attempts: Attempts) -> list[Trajectory]:
    return [result.best for result in attempts.results if len(result.trajectories) == 1]
