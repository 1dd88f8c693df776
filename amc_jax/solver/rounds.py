"""One task under a plan: plain attempts, then steered rounds of growing size."""

import math
from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple

from amc_jax.protocols import derive_seed
from amc_jax.search.settings import DEFAULT_TARGET_ESS, Settings, beta_for
from amc_jax.search.weights import constant
from amc_jax.solver import evidence, forks
from amc_jax.solver.attempts import Attempts
from amc_jax.solver.plan import Kind, Plan
from amc_jax.solver.stalls import patience_of, share_of, with_rounds
from amc_jax.solver.thresholds import THRESHOLDS
from amc_jax.solver.values import GivenValue
from amc_jax.store import records
from amc_jax.store.rounds import as_notes
from amc_jax.value.linear.model import LinearValue

_BY_REWARD = "steering by the reward so far, since attempts earn reward before their end"
_UNFORKABLE = "retrying, since the environment is not replayable"
_CUT = "; an attempt ends once {} steps in a row show nothing new"

Replan = Callable[[Attempts, Plan], Awaitable[Plan]]


class _Room(NamedTuple):
    """What a task has left, and what one particle takes, both counted in failed attempts."""

    left: float
    particle: float


async def solve_in_rounds(
    made: Attempts,
    attempts: int,
    plan: Plan,
    value: GivenValue | None = None,
    replan: Replan | None = None,
) -> dict[str, Any]:
    """The episode's record. `replan` is awaited before each round, and may hold it back."""
    while not (made.solved or made.ran_out):
        if made.recall_round(attempts):
            continue
        if _room(made, attempts, plan).left < 1:
            break
        plan = await replan(made, plan) if replan else plan
        await _next_round(made, _room(made, attempts, plan), plan, value)
    return await _episode_record(made, plan, value)


async def _next_round(made: Attempts, room: _Room, plan: Plan, given: GivenValue | None) -> None:
    kind, _ = _approach(made, plan, given)
    patience = _patience(made, plan)
    fitting = int(room.left / room.particle + 0.25)
    size = max(THRESHOLDS.first_round, made.used)
    size = fitting if fitting < 2 * size else size
    # Only a result shows whether the environment can fork.
    steering = made.rounds and made.used >= plan.plain and _steering(made, kind, plan, given)
    if size < 2 or not steering:
        return await made.attempt(patience=patience)
    longest = max(plan.longest_win or made.max_steps, *(r.calls / r.particles for r in made.rounds))
    # Each call reads the whole history, so cost grows with the square of the steps.
    steps = longest * math.sqrt(max(1, room.left / size))
    value, rule = steering
    settings = Settings(
        size,
        min(made.max_steps, round(steps)),
        mode="search",
        stop_early=True,
        patience=patience,
        **rule,
    )
    await made.search(value, settings, by_value=kind is Kind.BY_VALUE)


def _steering(
    made: Attempts, kind: Kind, plan: Plan, given: GivenValue | None
) -> tuple[Any, dict[str, Any]] | None:
    """The value, and how hard to resample by it."""
    if kind is Kind.BY_VALUE and given:
        return given.guarded(made.account, derive_seed(made.seed, made.used)), given.rule
    if kind is Kind.BY_MODEL and plan.model:
        model = plan.model.checkpoint
        return LinearValue(model), {"beta": beta_for(model.card.confidence)}
    return (constant, {"target_ess": DEFAULT_TARGET_ESS}) if kind is Kind.BY_REWARD else None


def _approach(made: Attempts, plan: Plan, given: GivenValue | None) -> tuple[Kind, str]:
    """The plan's, unless this task's own attempts call for another."""
    if not made.replayable:
        return Kind.UNFORKABLE, _UNFORKABLE
    if made.forks.keep_diverging:
        return Kind.DOUBTING, f"retrying, since {forks.WHY}"
    if plan.kind is Kind.BY_VALUE and given and given.fault:
        return Kind.DOUBTING, f"retrying, since {given.fault}"
    lacks_a_model = plan.kind in (Kind.LEARNING, Kind.DOUBTING)
    if lacks_a_model and (plan.dense or evidence.is_dense(made)):
        return Kind.BY_REWARD, _BY_REWARD
    return plan.kind, plan.approach


def _patience(made: Attempts, plan: Plan) -> int | None:
    if plan.stalls is None or made.used < plan.uncut:
        return None
    least = patience_of(with_rounds(plan.stalls, made.rounds, plan.known_rounds))
    return least and least + made.used // THRESHOLDS.attempts_per_patience


def _room(made: Attempts, attempts: int, plan: Plan) -> _Room:
    """Steering may spend about what retrying would on this task, if it never solved it.

    A round gives the slots of finished particles to live ones, so a particle can cost more than
    an attempt does. Costs are the usual ones, or more if this task's attempts are longer.
    """
    plain = [one for one in made.rounds if not one.is_steered]
    steered = [one for one in made.rounds if one.is_steered]
    left = attempts - made.used + sum(1 - share_of(one) for one in plain)
    if not plain:
        return _Room(left, 1)
    own_cost = sum(one.cost for one in plain) / sum(map(share_of, plain))
    attempt_cost = max(plan.attempt_cost or 1, own_cost)
    left -= sum(max(0, one.cost / attempt_cost - one.particles) for one in steered)
    calls = max(1, *(one.calls for one in plain))
    return _Room(left, max(1, plan.particle_share or min(2, made.max_steps / calls)))


async def _episode_record(made: Attempts, plan: Plan, given: GivenValue | None) -> dict[str, Any]:
    result = made.result()
    kind, approach = _approach(made, plan, given)
    if cut := [len(one.by_stall) for one in made.rounds if one.is_cut]:
        approach += _CUT.format(min(cut))
    model = plan.model and LinearValue(plan.model.checkpoint)
    notes = {
        "approach": approach,
        "kind": kind.name,
        "model": plan.model and plan.model.name,
        **as_notes(made.rounds),
        "solved": made.solved,
        "max_reward": made.scoring.max_reward,
        "dense": evidence.is_dense(made),
        "repetition": evidence.repetition(made),
        "lesson": [result.trajectories.index(t) for t in evidence.training_group(made)],
        "agreement": model and await evidence.agreement(model, made),
    }
    if given and not given.fault:  # After a fault, rounds say nothing of how well it ranks.
        notes["value"] = given.name
        if plan.tests_value:
            value = given.guarded(made.account, derive_seed(made.seed, "test"))
            notes["value_agreement"] = await evidence.agreement(value, made, sparingly=True)
    return records.result_record(result) | {"auto": notes}
