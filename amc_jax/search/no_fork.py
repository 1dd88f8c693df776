"""Steering in an environment that cannot be copied: propose several actions, execute one."""

import numpy as np

from amc_jax.protocols import Value, derive_seed
from amc_jax.search.agent_particle import open_particle
from amc_jax.search.result import Check, Result
from amc_jax.search.settings import Settings
from amc_jax.search.setup import SearchContext, Setup
from amc_jax.search.weights import count_shortened, equal_weights, predict, seeded_step, shares
from amc_jax.trajectory import Step, Trajectory

VOTE_POWER = 4.0


async def choose_actions(setup: Setup, value: Value, settings: Settings, seed: int) -> Result:
    """Draws `settings.particles` replies a step. The environment is made and reset once."""
    context, sampler, system_prompt = SearchContext(setup, seed), setup.sampler, setup.system_prompt
    particle = await open_particle(context, Trajectory(setup.task.original, ""), seed)
    checks: list[Check] = []
    parse_failures = 0
    try:
        await particle.replay()
        if system_prompt is None:
            system_prompt = getattr(particle.env, "system_prompt", "")
        while not particle.trajectory.done and len(checks) < settings.max_steps:
            state, step = particle.trajectory, len(checks) + 1
            seeds = tuple(derive_seed(seed, step - 1, slot) for slot in range(settings.particles))
            replies = await sampler.sample(particle.request(seeds, system_prompt))
            actions = [particle.parse(reply) for reply in replies]
            parse_failures += actions.count("")
            values = await predict(value, [state.proposing(action) for action in actions])
            log_weights = _log_weights(actions, values / settings.beta)
            equal = equal_weights(len(actions))
            _, info = seeded_step(seed, step, equal, log_weights, "multinomial", None)
            chosen = int(info.ancestors[0])
            await particle.execute(replies[chosen], actions[chosen], seeds[chosen])
            tried = [
                state.then(Step(reply, action, "(not executed)"))
                for reply, action in zip(replies, actions, strict=True)
            ]
            tried[chosen] = particle.trajectory
            figures = (
                tuple(values.tolist()),
                tuple(shares(info.log_weights).tolist()),
                float(info.ess),
            )
            ancestors = (chosen,) * settings.particles
            checks.append(Check(step, tuple(tried), *figures, ancestors))
        await particle.finish()
        files = await context.keep_files_of(particle.trajectory)
    finally:
        context.stop_asking()
        await particle.close()
        await context.close()
    return Result(
        best=particle.trajectory,
        trajectories=[particle.trajectory],
        weights=np.ones(1),
        checks=tuple(checks),
        policy_calls=len(checks) * settings.particles,
        parse_failures=parse_failures,
        step_limits=int(particle.trajectory.hit_limit(settings.max_steps)),
        shortened=await count_shortened(value, checks),
        files=files,
    )


def _log_weights(actions: list[str], potentials: np.ndarray) -> np.ndarray:
    """Favours a high value, and an action that several replies agree on.

    The choice is then drawn: always taking the top one makes an imperfect value repeat its mistake.
    """
    votes = np.array([actions.count(action) for action in actions])
    usable = np.array([bool(action) or not any(actions) for action in actions])
    if np.isneginf(potentials[usable]).all():
        potentials = np.zeros(len(actions))
    return np.where(usable, potentials + VOTE_POWER * np.log(votes), -np.inf)
