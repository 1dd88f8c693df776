"""Steering in an environment that cannot be copied: propose several actions, execute one."""

from collections.abc import Callable
from typing import Any

import numpy as np

from amc_jax.protocols import Env, Request, Sampler, Value, derive_seed
from amc_jax.search.particle import Particle
from amc_jax.search.result import Check, Result
from amc_jax.search.settings import Settings
from amc_jax.search.weights import predict
from amc_jax.trajectory import Step


async def choose_actions(
    make_env: Callable[[], Env],
    sampler: Sampler,
    value: Value,
    settings: Settings,
    seed: int,
    task: Any,
    system_prompt: str | None = None,
) -> Result:
    """Draws `settings.particles` replies a step. The environment is made and reset once."""
    candidates = range(settings.particles)
    particle = await Particle.start(make_env, task)
    if system_prompt is None:
        system_prompt = getattr(particle.env, "system_prompt", "")
    checks: list[Check] = []
    parse_failures = 0
    try:
        while not particle.trajectory.done and len(checks) < settings.max_steps:
            state = particle.trajectory
            seeds = tuple(derive_seed(seed, len(checks), slot) for slot in candidates)
            replies = await sampler.sample(Request(state.messages(system_prompt), seeds, task))
            actions = [particle.parse(reply) for reply in replies]
            parse_failures += actions.count("")
            values = await predict(value, [state.proposing(action) for action in actions])
            chosen = max(candidates, key=lambda slot: (bool(actions[slot]), values[slot]))
            await particle.execute(replies[chosen], actions[chosen])
            tried = [
                state.then(Step(reply, action, "(not executed)"))
                for reply, action in zip(replies, actions, strict=True)
            ]
            tried[chosen] = particle.trajectory
            weights = tuple(float(slot == chosen) for slot in candidates)
            ancestors = (chosen,) * settings.particles
            step = len(checks) + 1
            checks.append(Check(step, tuple(tried), tuple(values.tolist()), weights, 1, ancestors))
        await particle.finish()
    finally:
        await particle.close()
    return Result(
        best=particle.trajectory,
        trajectories=[particle.trajectory],
        weights=np.ones(1),
        checks=tuple(checks),
        policy_calls=len(checks) * settings.particles,
        parse_failures=parse_failures,
    )
