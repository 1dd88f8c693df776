"""One task under a plan: plain attempts, then steered rounds of growing size."""

import dataclasses
import functools
from typing import Any

import numpy as np

from amc_jax.search.settings import DEFAULT_TARGET_ESS, Settings, beta_for
from amc_jax.search.weights import constant
from amc_jax.solver.attempts import Rounds
from amc_jax.store import records
from amc_jax.training.pairs import has_pairs, pairs_in
from amc_jax.trajectory import Trajectory
from amc_jax.value.linear import LinearCheckpoint, LinearValue

_FIRST_ROUND = 3
_TEACHERS = 2
_BY_REWARD = "steering by the reward so far, since attempts earn reward before their end"


@dataclasses.dataclass(frozen=True)
class Plan:
    """Attributes:

    approach: What is done, and why.
    model: Steers if `by_model`. Otherwise it is only tested against the attempts.
    by_reward: Whether to steer by the reward so far, if rewards turn out to be dense.
    dense: Whether earlier tasks had dense rewards.
    plain: How many plain attempts come first.
    attempt_calls, particle_calls: What a failed attempt, and a particle of a failed round, has
      cost so far.
    """

    approach: str
    model: LinearCheckpoint | None = None
    by_model: bool = False
    by_reward: bool = False
    dense: bool = False
    plain: int = 1
    attempt_calls: float | None = None
    particle_calls: float | None = None


async def solve_in_rounds(rounds: Rounds, attempts: int, plan: Plan) -> dict[str, Any]:
    """The episode's record. It never starts more particles than `attempts`."""
    plain = min(plan.plain, attempts)
    await rounds.retry(plain)
    approach = plan.approach
    if plan.by_model and plan.model:
        beta = beta_for(plan.model.card.confidence)
        await steer_in_rounds(rounds, attempts, plan, _value_of(plan.model), beta=beta)
    elif plan.by_reward and (plan.dense or await _retry_until_dense(rounds, attempts)):
        approach = _BY_REWARD
        await steer_in_rounds(rounds, attempts, plan, constant, target_ess=DEFAULT_TARGET_ESS)
    else:
        await rounds.retry(attempts)
    result = rounds.result()
    taught = [t for r in rounds.results for t in _best_few(r.trajectories)]
    tried = [r.best for r in rounds.results if len(r.trajectories) == 1]
    return records.result_record(result) | {
        "auto": {
            "approach": approach,
            "rounds": [
                [
                    len(r.checks[0].weights) if r.checks else len(r.trajectories),
                    r.policy_calls,
                    r.best.total_reward,
                ]
                for r in rounds.results
            ],
            "solved": rounds.solved,
            "dense": any(map(_pays_early, tried)),
            "lesson": [result.trajectories.index(t) for t in taught] if has_pairs(taught) else [],
            "agreement": _agreement(plan.model, tried) if plan.model else None,
        }
    }


async def _retry_until_dense(rounds: Rounds, attempts: int) -> bool:
    while not any(_pays_early(result.best) for result in rounds.results):
        if rounds.solved or rounds.used >= attempts:
            return False
        await rounds.attempt()
    return True


async def steer_in_rounds(
    rounds: Rounds, attempts: int, plan: Plan, value: Any, **rule: Any
) -> None:
    """Spends at most what retrying would on a task that it never solves.

    A round gives the slots of finished particles to live ones, so a particle can cost more than
    an attempt does.
    """
    attempt_calls = plan.attempt_calls or max(rounds.calls / rounds.used, 1)
    particle_calls = plan.particle_calls or min(rounds.max_steps, 2 * attempt_calls)
    while not rounds.solved and rounds.used < attempts:
        calls_left = attempts * attempt_calls - rounds.calls
        room = min(attempts - rounds.used, int(calls_left / particle_calls + 0.25))
        size = max(_FIRST_ROUND, rounds.used)
        size = room if room < 2 * size else size
        if size > 1:
            steps = min(rounds.max_steps, max(int(calls_left / size), round(particle_calls)))
            settings = Settings(size, steps, mode="search", stop_early=True, **rule)
            await rounds.search(value, settings)
        elif calls_left >= attempt_calls:
            await rounds.attempt()
        else:
            break


def _best_few(trajectories: list[Trajectory]) -> list[Trajectory]:
    """A round's best few; of equals, those that got furthest.

    Against plain attempts alone, a steered winner would confirm whatever the model already likes.
    """
    ranked = sorted(trajectories, key=lambda t: (-t.total_reward, -len(t.steps)))
    return list({t.steps: t for t in ranked}.values())[:_TEACHERS]


def _pays_early(trajectory: Trajectory) -> bool:
    return any(reward > 0 for reward in trajectory.rewards[:-1])


def _agreement(model: LinearCheckpoint, attempts: list[Trajectory]) -> float | None:
    """From -1 to 1: whether the model, which has not seen this task, ranks its attempts rightly."""
    if (pairs := pairs_in([attempts], 8, with_ends=False)) is None:
        return None
    states = [t.until(step + 1) for t in pairs.trajectories for step in range(len(t.steps))]
    values = _value_of(model)(states) + [state.total_reward for state in states]
    signs = np.sign((values[pairs.better] - values[pairs.worse]).round(9))
    return round(float(np.average(signs, weights=pairs.importance)), 4)


_value_of = functools.lru_cache(8)(LinearValue)
