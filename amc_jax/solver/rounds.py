"""One task under a plan: plain attempts, then steered rounds of growing size."""

import math
from collections.abc import Awaitable, Callable
from typing import Any

from amc_jax.protocols import derive_seed
from amc_jax.search.settings import DEFAULT_TARGET_ESS, Settings, beta_for
from amc_jax.search.weights import constant
from amc_jax.solver import allowance, evidence, forks
from amc_jax.solver.allowance import Allowance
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
    attempts: Attempts,
    most: int,
    plan: Plan,
    value: GivenValue | None = None,
    replan: Replan | None = None,
) -> dict[str, Any]:
    """The episode's record. `replan` is awaited before each round, and may hold it back."""
    while not (attempts.solved or attempts.ran_out):
        if attempts.recall_round(most):
            continue
        if _allowance(attempts, most, plan).left < 1:
            break
        plan = await replan(attempts, plan) if replan else plan
        await _next_round(attempts, most, plan, value)
    if attempts.failures and not (attempts.has_finished_one or attempts.ran_out):
        raise attempts.failures[0]
    return await _episode_record(attempts, plan, value)


async def _next_round(attempts: Attempts, most: int, plan: Plan, given: GivenValue | None) -> None:
    budget = _allowance(attempts, most, plan)
    kind, _ = _approach(attempts, plan, given)
    fitting = int(budget.left / budget.particle + 0.25)
    size = max(THRESHOLDS.first_round, int(budget.used))
    size = fitting if fitting < 2 * size else size
    # Only a result shows whether the environment can fork.
    steering = (
        attempts.rounds and budget.used >= plan.plain and _steering(attempts, kind, plan, given)
    )
    if size < 2 or not steering:
        return await _plain_attempt(attempts, most, plan, budget)
    longest = max(
        plan.longest_win or attempts.max_steps, *(r.calls / r.particles for r in attempts.rounds)
    )
    # Each call reads the whole history, so cost grows with the square of the steps.
    steps = longest * math.sqrt(max(1, budget.left / size))
    value, rule = steering
    settings = Settings(
        size, min(attempts.max_steps, round(steps)), mode="search", stop_early=True, **rule
    )
    await attempts.search(value, settings, by_value=kind is Kind.BY_VALUE)


async def _plain_attempt(attempts: Attempts, most: int, plan: Plan, budget: Allowance) -> None:
    earlier = [one.trajectory for one in attempts.plain]
    model = plan.prospects
    doubts = Doubt(prospects_of(model.checkpoint), plan.growth, earlier) if model else None

    def gives_up(state: Trajectory) -> bool:
        """Returns whether a fresh attempt promises more, and the allowance pays for one."""
        if not (doubts and doubts(state)):
            return False
        stub = Round(1, len(state.steps), 0, cost=attempts.round_cost, is_cut=True)
        return _allowance(attempts, most, plan, stub).left >= 1

    may_give_up = _may_give_up(attempts, budget, plan)
    settings = Settings(
        1, attempts.max_steps, stop_early=True, gives_up=gives_up if may_give_up else None
    )
    await attempts.search(None, settings, doubts=doubts)


def _may_give_up(attempts: Attempts, budget: Allowance, plan: Plan) -> bool:
    # If attempts end by themselves, but only late, the task is longer than those the model knows.
    ended = [one.cost for one in attempts.rounds if not (one.is_cut or one.hit_limit)]
    is_longer = min(ended, default=0) > THRESHOLDS.longer * (plan.attempt_cost or math.inf)
    given_up = budget.given_up_lately if plan.is_proven else budget.given_up
    is_spared = plan.is_control and not attempts.rounds
    return plan.gives_up and not (is_spared or is_longer or given_up >= THRESHOLDS.most_given_up)


def _steering(
    attempts: Attempts, kind: Kind, plan: Plan, given: GivenValue | None
) -> tuple[Any, dict[str, Any]] | None:
    """The value, and how hard to resample by it."""
    if kind is Kind.BY_VALUE and given:
        return given.guarded(
            attempts.account, derive_seed(attempts.seed, attempts.used)
        ), given.rule
    if kind is Kind.BY_MODEL and plan.model:
        model = plan.model.checkpoint
        return LinearValue(model), {"beta": beta_for(model.card.confidence)}
    return (constant, {"target_ess": DEFAULT_TARGET_ESS}) if kind is Kind.BY_REWARD else None


def _approach(attempts: Attempts, plan: Plan, given: GivenValue | None) -> tuple[Kind, str]:
    """The plan's, unless this task's own attempts call for another."""
    if not attempts.replayable:
        return Kind.UNFORKABLE, _UNFORKABLE
    if not (attempts.invites_forks or given):
        return Kind.UNINVITED, _UNINVITED
    if plan.kind in (Kind.UNINVITED, Kind.UNFORKABLE):  # That was true of an earlier task.
        return Kind.LEARNING, "retrying, until a model is ready"
    if attempts.forks.keep_diverging:
        return Kind.DOUBTING, f"retrying, since {forks.WHY}"
    if plan.kind is Kind.BY_VALUE and given and given.fault:
        return Kind.DOUBTING, f"retrying, since {given.fault}"
    lacks_a_model = plan.kind in (Kind.LEARNING, Kind.DOUBTING)
    if lacks_a_model and (plan.dense or evidence.is_dense(attempts)):
        return Kind.BY_REWARD, _BY_REWARD
    return plan.kind, plan.approach


def _allowance(attempts: Attempts, most: int, plan: Plan, *more: Round) -> Allowance:
    rounds = [*attempts.rounds, *more]
    lost = attempts.used - sum(one.particles for one in rounds)
    usual = plan.attempt_cost, plan.particle_share
    budget = allowance.remaining(rounds, most - lost, attempts.max_steps, *usual)
    return budget._replace(used=budget.used + lost)


async def _episode_record(
    attempts: Attempts, plan: Plan, given: GivenValue | None
) -> dict[str, Any]:
    result = attempts.result()
    kind, approach = _approach(attempts, plan, given)
    if any(one.is_cut for one in attempts.rounds):
        approach += _GIVING_UP
    model = plan.model and LinearValue(plan.model.checkpoint)
    notes = {
        "approach": approach,
        "kind": kind.name,
        "model": plan.model and plan.model.name,
        **as_notes(attempts.rounds),
        "solved": attempts.solved,
        "max_reward": attempts.scoring.max_reward,
        "dense": evidence.is_dense(attempts),
        "repetition": evidence.repetition(attempts),
        "lesson": [result.trajectories.index(t) for t in evidence.training_group(attempts)],
        "attempts": [result.trajectories.index(one.trajectory) for one in attempts.plain],
        "agreement": model and await evidence.agreement(model, attempts),
    }
    if given and not given.fault:  # After a fault, rounds say nothing of how well it ranks.
        notes["value"] = given.name
        if plan.tests_value:
            value = given.guarded(attempts.account, derive_seed(attempts.seed, "test"))
            notes["value_agreement"] = await evidence.agreement(value, attempts, sparingly=True)
    return records.result_record(result) | {"auto": notes}
