"""The public ways to steer one task."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from amc_jax.errors import CopyError, require
from amc_jax.protocols import DEFAULT_TIMEOUT, Calibrated, Env, Policy, Sampler, Value
from amc_jax.search.filter import Filter
from amc_jax.search.no_fork import choose_actions
from amc_jax.search.result import Result
from amc_jax.search.settings import CANDIDATE_BETA, DEFAULT_TARGET_ESS, Settings, beta_for
from amc_jax.search.setup import Setup
from amc_jax.trajectory import exceeds
from amc_jax.util import concurrency, reporting


@concurrency.cancelled_at_once
async def steer_async(
    make_env: Callable[[], Env],
    policy: Policy | Sampler,
    *,
    task: Any = None,
    value: Value | None = None,
    particles: int = 15,
    max_steps: int = 20,
    resample_at: Iterable[int] | None = None,
    ess_threshold: float | None = None,
    target_ess: float | None = None,
    beta: float | None = None,
    scheme: str = "systematic",
    seed: int = 0,
    mode: str = "posterior",
    hedge: float = 0.0,
    hidden_rewards: bool = False,
    system_prompt: str | None = None,
    env_timeout: float = DEFAULT_TIMEOUT,
) -> Result:
    """Runs copies of an agent on one task, dropping weak ones and forking strong ones.

    Args:
      make_env: Returns a new object with `reset(task) -> str` and
        `step(action) -> (observation, reward, done)`.
      policy: Chat messages to reply text; plain or async. A plain one is called from threads.
      task: Passed to `reset`.
      value: Trajectories to the predicted future reward of each. None gives Best-of-N.
      particles: How many copies run at once.
      max_steps: The most actions in one trajectory.
      resample_at: The steps at which to weigh and resample. Default: every step.
      ess_threshold: Resample only if the ESS is below this share of the particles.
      target_ess: Temper the weights so that each resampling keeps this share as its ESS.
        It is 0.5 if none of these three is given, except in a search with a `ValueModel` and no
        `beta`. There the weights follow the model's own log-odds, so a weak model steers weakly.
      beta: The target is the policy's own distribution times exp(total reward / beta).
        It is 1 unless it is set, or a `ValueModel` sets it as above.
      scheme: "systematic", "stratified", "multinomial", "residual", or the import path of a
        function as `kernels.resample` takes it.
      seed: Fixes the resampling.
      mode: "posterior" returns a weighted sample of the target. "search" only hunts for the best
        trajectory: it keeps every finished one, and stops at the environment's `max_reward`.
      hedge: In search mode, the share of particles that are never dropped, in case the value
        misleads.
      hidden_rewards: Ignore rewards. `value` then predicts the whole return, and the answer is
        the trajectory with the highest final value.
      system_prompt: Replaces the environment's own `system_prompt`.
      env_timeout: Seconds for one call of the environment. A copy that takes longer or raises is
        dropped, with a warning. If no copy is left, its error is raised.
    """
    setup = Setup.of(make_env, policy, system_prompt, timeout=env_timeout, drops_failed=True)
    require(
        value is not None or not hidden_rewards,
        "With hidden_rewards, only a value can rank trajectories. Pass value=...",
    )
    if resample_at is None and ess_threshold is None and target_ess is None:
        if mode == "search" and beta is None and (own := _own_beta(value)):
            beta = own
        else:
            target_ess = DEFAULT_TARGET_ESS
    settings = Settings(
        particles=particles,
        max_steps=max_steps,
        resample_at=None if resample_at is None else tuple(resample_at),
        ess_threshold=ess_threshold,
        target_ess=target_ess,
        beta=1.0 if beta is None else beta,
        scheme=scheme,
        mode=mode,
        hedge=hedge,
        hidden_rewards=hidden_rewards,
        stop_early=mode == "search",
    )
    search = Filter(setup.on(task), value, settings, seed)
    with own_errors():
        result = await search.run()
    warn_of_faults(result, search.population.scoring.max_reward)
    return result


steer = concurrency.sync_form(steer_async, "steer")


@concurrency.cancelled_at_once
async def steer_without_forking_async(
    make_env: Callable[[], Env],
    policy: Policy | Sampler,
    *,
    value: Value,
    task: Any = None,
    candidates: int = 4,
    beta: float | None = None,
    max_steps: int = 20,
    seed: int = 0,
    system_prompt: str | None = None,
    env_timeout: float = DEFAULT_TIMEOUT,
) -> Result:
    """Samples `candidates` replies each step and executes one of them in the one environment.

    `value` gets trajectories whose `proposal` holds the action under consideration. A reply is
    drawn with weight exp(value / beta) * votes**4, where its votes are the replies with the same
    action. Lower `beta` to trust the value more; unless it is given, a `ValueModel` sets it from
    its own confidence, and other values get 0.1. The other arguments are those of `steer`.
    """
    setup = Setup.of(make_env, policy, system_prompt, timeout=env_timeout)
    beta = _own_beta(value) or CANDIDATE_BETA if beta is None else beta
    settings = Settings(particles=candidates, max_steps=max_steps, beta=beta)
    with own_errors():
        return await choose_actions(setup.on(task), value, settings, seed)


steer_without_forking = concurrency.sync_form(steer_without_forking_async, "steer_without_forking")


def _own_beta(value: Value | None) -> float | None:
    confidence = value.confidence if isinstance(value, Calibrated) else None
    return None if confidence is None else beta_for(confidence)


@contextlib.contextmanager
def own_errors() -> Iterator[None]:
    """Raises the environment's exception as it was raised, unless it would exit."""
    try:
        yield
    except CopyError as error:
        if not isinstance(error.cause, Exception):
            raise
        raise error.cause from error.cause.__cause__


def warn_of_faults(result: Result, max_reward: float | None) -> None:
    if exceeds(result.best.total_reward, max_reward):
        reporting.warn(
            f"An attempt earned more than max_reward={max_reward:g}, the score at which a task "
            "counts as solved and stops. Set max_reward to the full score.",
        )
    if result.divergences:
        reporting.warn(
            f"{result.divergences} replays diverged from their parent's history. Make the "
            "environment deterministic or give it a fork(); amc_jax.check_env shows where.",
        )
    if result.failures:
        reporting.warn(
            f"{len(result.failures)} copies failed, and were dropped. "
            f"The first:\n{result.failures[0]}",
        )
