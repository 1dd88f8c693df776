"""One task under a plan: plain attempts, then steered rounds of growing size."""

from typing import Any

import numpy as np

from amc_jax.search.settings import DEFAULT_TARGET_ESS, Settings, beta_for
from amc_jax.search.weights import constant
from amc_jax.solver.attempts import Attempts
from amc_jax.solver.plan import Kind, Plan, RoundSummary
from amc_jax.solver.thresholds import THRESHOLDS
from amc_jax.store import records
from amc_jax.training.pairs import has_pairs, pairs_in
from amc_jax.trajectory import Trajectory
from amc_jax.value.linear import LinearCheckpoint, LinearValue

_BY_REWARD = "steering by the reward so far, since attempts earn reward before their end"
_UNFORKABLE = "retrying, since the environment is not replayable"


async def solve_in_rounds(made: Attempts, attempts: int, plan: Plan) -> dict[str, Any]:
    """The episode's record. It never starts more particles than `attempts`."""
    await made.retry(min(plan.plain, attempts))
    while not made.results and made.used < attempts:  # Only a result shows whether it can fork.
        await made.attempt()
    kind, approach = plan.kind, plan.approach
    lacks_a_model = kind in (Kind.LEARNING, Kind.DOUBTING)
    if not made.replayable:
        kind, approach = Kind.UNFORKABLE, _UNFORKABLE
        await made.retry(attempts)
    elif kind is Kind.BY_MODEL and plan.model:
        model = plan.model.checkpoint
        beta = beta_for(model.card.confidence)
        await steer_in_rounds(made, attempts, plan, LinearValue(model), beta=beta)
    elif lacks_a_model and (plan.dense or await _retry_until_dense(made, attempts)):
        kind, approach = Kind.BY_REWARD, _BY_REWARD
        await steer_in_rounds(made, attempts, plan, constant, target_ess=DEFAULT_TARGET_ESS)
    else:
        await made.retry(attempts)
    return episode_record(made, plan, kind, approach)


async def steer_in_rounds(
    made: Attempts, attempts: int, plan: Plan, value: Any, **rule: Any
) -> None:
    """Spends about what retrying would on this task, if it never solved it.

    A round gives the slots of finished particles to live ones, so a particle can cost more than
    an attempt does.
    """
    while not made.solved and made.used < attempts:
        attempt_calls, particle_calls = _costs(made, plan)
        calls_left = attempts * attempt_calls - made.calls
        room = min(attempts - made.used, int(calls_left / particle_calls + 0.25))
        size = max(THRESHOLDS.first_round, made.used)
        size = room if room < 2 * size else size
        if size > 1:
            steps = min(made.max_steps, max(int(calls_left / size), round(particle_calls)))
            await made.search(value, Settings(size, steps, mode="search", stop_early=True, **rule))
        elif calls_left >= attempt_calls:
            await made.attempt()
        else:
            break


def episode_record(made: Attempts, plan: Plan, kind: Kind, approach: str) -> dict[str, Any]:
    result = made.result()
    group = _training_group(made)
    tried = [r.best for r in made.results if len(r.trajectories) == 1]
    return records.result_record(result) | {
        "auto": {
            "approach": approach,
            "kind": kind.name,
            "model": plan.model and plan.model.name,
            "rounds": _summaries(made),
            "solved": made.solved,
            "max_reward": made.scoring.max_reward,
            "dense": any(map(_pays_early, tried)),
            "lesson": [result.trajectories.index(t) for t in group] if has_pairs(group) else [],
            "agreement": _agreement(plan.model.checkpoint, tried) if plan.model else None,
        }
    }


def _summaries(made: Attempts) -> list[RoundSummary]:
    return [
        RoundSummary(
            len(r.checks[0].weights) if r.checks else len(r.trajectories),
            r.policy_calls,
            r.best.total_reward,
        )
        for r in made.results
    ]


def _costs(made: Attempts, plan: Plan) -> tuple[float, float]:
    """The calls of an attempt and of a particle: the usual ones, or more if this task is longer."""
    rounds = _summaries(made)
    plain = [one.calls for one in rounds if one.particles == 1]
    attempt = plan.attempt_calls or max(sum(plain) / len(plain), 1)
    particle = plan.particle_calls or min(made.max_steps, 2 * attempt)
    usual = sum(attempt if one.particles == 1 else one.particles * particle for one in rounds)
    longer = max(1, sum(one.calls for one in rounds) / usual)
    return min(made.max_steps, longer * attempt), min(made.max_steps, longer * particle)


async def _retry_until_dense(made: Attempts, attempts: int) -> bool:
    while not any(_pays_early(result.best) for result in made.results):
        if made.solved or made.used >= attempts:
            return False
        await made.attempt()
    return True


def _training_group(made: Attempts) -> list[Trajectory]:
    """Each round's best few; of equals, those that got furthest.

    Against plain attempts alone, a steered winner would confirm whatever the model already likes.
    """
    scoring, group = made.scoring, []
    for result in made.results:
        ranked = sorted(
            result.trajectories, key=lambda t: (scoring.rank(t), len(t.steps)), reverse=True
        )
        group += list({t.steps: t for t in ranked}.values())[: THRESHOLDS.taught_per_round]
    # Beside a finished attempt below 0, an unfinished one would teach the model to stall.
    misleads = any(t.total_reward < 0 or (scoring.solves(t) and t.total_reward <= 0) for t in group)
    return list(filter(scoring.is_scored, group)) if misleads else group


def _pays_early(trajectory: Trajectory) -> bool:
    return any(reward > 0 for reward in trajectory.rewards[:-1])


def _agreement(model: LinearCheckpoint, attempts: list[Trajectory]) -> float | None:
    """From -1 to 1: whether the model, which has not seen this task, ranks its attempts rightly."""
    if (pairs := pairs_in([attempts], 8, with_ends=False)) is None:
        return None
    states = [t.until(step + 1) for t in pairs.trajectories for step in range(len(t.steps))]
    values = LinearValue(model)(states) + [state.total_reward for state in states]
    signs = np.sign(((values[pairs.better] - values[pairs.worse]) / pairs.gap).round(9))
    return round(float(np.average(signs, weights=pairs.importance)), 4)
