"""One task under a plan: plain attempts, then steered rounds of growing size."""

import math
from collections.abc import Awaitable, Callable
from typing import Any

from amc_jax.protocols import derive_seed
from amc_jax.search.settings import DEFAULT_TARGET_ESS, Settings, beta_for
from amc_jax.search.weights import constant
from amc_jax.solver import allowance, evidence, forks
from amc_jax.solver.allowance import Room
from amc_jax.solver.attempts import Attempts
from amc_jax.solver.giving_up.prospects import prospects_of
from amc_jax.solver.giving_up.rule import Doubt
from amc_jax.solver.plan import Kind, Plan
from amc_jax.solver.thresholds import THRESHOLDS
from amc_jax.solver.values import GivenValue
from amc_jax.store import records
from amc_jax.store.rounds import Round, as_notes
from amc_jax.trajectory import Trajectory
from amc_jax.value.linear.model import LinearValue

_BY_REWARD = "steering by the reward so far, since attempts earn reward before their end"
_UNFORKABLE = "retrying, since the environment is not replayable"
_UNINVITED = (
    "retrying, since steering would execute actions again. To allow that, set replayable = True "
    "on the environment or the agent"
)
_GIVING_UP = "; it gives an attempt up once a fresh one promises more"

Replan = Callable[[Attempts, Plan], Awaitable[Plan]]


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
        await _next_round(made, attempts, plan, value)
    if made.failures and not (made.has_finished_one or made.ran_out):
        raise made.failures[0]
    return await _episode_record(made, plan, value)


async def _next_round(made: Attempts, attempts: int, plan: Plan, given: GivenValue | None) -> None:
    room = _room(made, attempts, plan)
    kind, _ = _approach(made, plan, given)
    fitting = int(room.left / room.particle + 0.25)
    size = max(THRESHOLDS.first_round, int(room.used))
    size = fitting if fitting < 2 * size else size
    # Only a result shows whether the environment can fork.
    steering = made.rounds and room.used >= plan.plain and _steering(made, kind, plan, given)
    if size < 2 or not steering:
        return await _plain_attempt(made, attempts, plan)
    longest = max(plan.longest_win or made.max_steps, *(r.calls / r.particles for r in made.rounds))
    # Each call reads the whole history, so cost grows with the square of the steps.
    steps = longest * math.sqrt(max(1, room.left / size))
    value, rule = steering
    settings = Settings(
        size, min(made.max_steps, round(steps)), mode="search", stop_early=True, **rule
    )
    await made.search(value, settings, by_value=kind is Kind.BY_VALUE)


async def _plain_attempt(made: Attempts, attempts: int, plan: Plan) -> None:
    earlier = [one.trajectory for one in made.plain]
    model = plan.prospects
    doubts = Doubt(prospects_of(model.checkpoint), plan.growth, earlier) if model else None

    def gives_up(state: Trajectory) -> bool:
        """An attempt is given up only for a fresh one, which the allowance must pay for whole."""
        if not (doubts and doubts(state)):
            return False
        stub = Round(1, len(state.steps), 0, cost=made.round_cost, is_cut=True)
        return _room(made, attempts, plan, stub).left >= 1

    may_give_up = _may_give_up(made, _room(made, attempts, plan), plan)
    settings = Settings(
        1, made.max_steps, stop_early=True, gives_up=gives_up if may_give_up else None
    )
    await made.search(None, settings, doubts=doubts)


def _may_give_up(made: Attempts, room: Room, plan: Plan) -> bool:
    # If attempts end by themselves, but only late, the task is longer than those the model knows.
    ended = [one.cost for one in made.rounds if not (one.is_cut or one.hit_limit)]
    is_longer = min(ended, default=0) > THRESHOLDS.longer * (plan.attempt_cost or math.inf)
    given_up = room.given_up_lately if plan.is_proven else room.given_up
    is_spared = plan.is_control and not made.rounds
    return plan.gives_up and not (is_spared or is_longer or given_up >= THRESHOLDS.most_given_up)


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
    if not (made.invites_forks or given):
        return Kind.UNINVITED, _UNINVITED
    if plan.kind in (Kind.UNINVITED, Kind.UNFORKABLE):  # That was true of an earlier task.
        return Kind.LEARNING, "retrying, until a model is ready"
    if made.forks.keep_diverging:
        return Kind.DOUBTING, f"retrying, since {forks.WHY}"
    if plan.kind is Kind.BY_VALUE and given and given.fault:
        return Kind.DOUBTING, f"retrying, since {given.fault}"
    lacks_a_model = plan.kind in (Kind.LEARNING, Kind.DOUBTING)
    if lacks_a_model and (plan.dense or evidence.is_dense(made)):
        return Kind.BY_REWARD, _BY_REWARD
    return plan.kind, plan.approach


def _room(made: Attempts, attempts: int, plan: Plan, *more: Round) -> Room:
    rounds = [*made.rounds, *more]
    lost = made.used - sum(one.particles for one in rounds)
    usual = plan.attempt_cost, plan.particle_share
    room = allowance.room(rounds, attempts - lost, made.max_steps, *usual)
    return room._replace(used=room.used + lost)


async def _episode_record(made: Attempts, plan: Plan, given: GivenValue | None) -> dict[str, Any]:
    result = made.result()
    kind, approach = _approach(made, plan, given)
    if any(one.is_cut for one in made.rounds):
        approach += _GIVING_UP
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
        "attempts": [result.trajectories.index(one.trajectory) for one in made.plain],
        "agreement": model and await evidence.agreement(model, made),
    }
    if given and not given.fault:  # After a fault, rounds say nothing of how well it ranks.
        notes["value"] = given.name
        if plan.tests_value:
            value = given.guarded(made.account, derive_seed(made.seed, "test"))
            notes["value_agreement"] = await evidence.agreement(value, made, sparingly=True)
    return records.result_record(result) | {"auto": notes}
