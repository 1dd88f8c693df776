"""Tells whether an environment can be steered: it must replay, and its forks must be apart."""

import dataclasses
import itertools
import json
from collections.abc import Callable
from typing import Any

from amc_jax import chats
from amc_jax.errors import CopyError, InputError
from amc_jax.plumbing import concurrency
from amc_jax.protocols import Env, OwnLoop, Policy, Sampler, as_sampler
from amc_jax.search.context import SearchContext
from amc_jax.search.copies import EnvPool
from amc_jax.search.filter import Filter
from amc_jax.search.particle import Particle
from amc_jax.search.settings import Settings
from amc_jax.trajectory import Trajectory


@dataclasses.dataclass(frozen=True)
class EnvCheck:
    """What `check_env` found. True if it found no problem."""

    problems: tuple[str, ...]

    def __bool__(self) -> bool:
        return not self.problems

    def __str__(self) -> str:
        return "\n".join(self.problems) or "Replays repeat, and copies are independent."


def check_env(
    make_env: Callable[[], Env],
    policy: Policy | Sampler,
    *,
    task: Any = None,
    max_steps: int = 10,
    episodes: int = 3,
) -> EnvCheck:
    """Plays a few episodes with `policy`, then repeats them alone, side by side and in forks."""
    return concurrency.run(check(EnvPool(make_env), as_sampler(policy), task, max_steps, episodes))


async def check(
    envs: EnvPool,
    sampler: Sampler,
    task: Any,
    max_steps: int,
    episodes: int,
    system_prompt: str | None = None,
) -> EnvCheck:
    problems = []
    for seed in range(episodes):
        settings = Settings(particles=1, max_steps=max_steps)
        try:
            search = Filter(envs, sampler, None, settings, seed, system_prompt)
            played = (await search.run(task)).best
            if problem := await _first_problem(search.context, played):
                problems.append(problem)
        except CopyError as error:
            if isinstance(error.cause, InputError):
                raise error.cause from None
            problems.append(f"{error}\n{error.traceback}")
    return EnvCheck(
        tuple({p.partition(":")[0] if "run to run" in p else p: p for p in problems}.values())
    )


async def _first_problem(context: SearchContext, played: Trajectory) -> str | None:
    opened: list[Particle] = []

    async def start() -> Particle:
        opened.append(await Particle.start(context, played.task))
        return opened[-1]

    try:
        first = await start()
        if isinstance(first.env, OwnLoop) and (
            note := await _unsteady([first, await start()], played)
        ):
            return note
        if difference := await _follow(
            [await start() if isinstance(first.env, OwnLoop) else first], played
        ):
            return f"Replay is not deterministic: {difference}. Seed all randomness from the task."
        if difference := await _follow([await start(), await start()], played):
            return f"Two environments share state: {difference}. Keep state in the instance."
        parent = await start()
        if hasattr(parent.env, "fork"):
            await _follow([parent], played.until(len(played.steps) // 2))
            opened.append(await parent.copy())
            if difference := await _follow([opened[-1], parent], played):
                return f"A fork is not an independent copy: {difference}. Copy all mutable state."
        return None
    finally:
        await concurrency.gather(particle.close() for particle in opened)


async def _unsteady(twins: list[Particle], played: Trajectory) -> str | None:
    """Compares all of an agent's requests in two runs, and not only its observations."""
    for number, step in enumerate(played.steps, 1):
        if any(twin.trajectory.done for twin in twins):
            break
        ours, theirs = (
            json.dumps([r.messages, r.options], ensure_ascii=False)
            for r in (twin.request((), "") for twin in twins)
        )
        if ours != theirs:
            start = max(
                0,
                next((i for i, (a, b) in enumerate(zip(ours, theirs, strict=False)) if a != b), 0)
                - 60,
            )
            effect = (
                "That looks like a time stamp or a random id. Searches allow for it, but it spoils "
                "the provider's prompt cache."
                if chats.steady(ours) == chats.steady(theirs)
                else "Searches go on, but forks may diverge, and a resumed run pays again. Seed "
                "all randomness from the task."
            )
            shown = " and then ".join(repr(text[start : start + 120]) for text in (ours, theirs))
            return f"The agent's request {number} differs from run to run: {shown}. {effect}"
        for twin in twins:
            await twin.execute(step.whole_reply, step.action)
    return None


async def _follow(particles: list[Particle], played: Trajectory) -> str | None:
    """Steps the particles in turn through the rest of `played`; describes the first difference."""
    for particle in particles:
        if particle.trajectory.instruction != played.instruction:
            found = particle.trajectory.instruction
            return f"reset gave {played.instruction!r:.200}, then {found!r:.200}"
    remaining = range(len(particles[0].trajectory.steps), len(played.steps))
    for index, particle in itertools.product(remaining, particles):
        step = played.steps[index]
        await particle.execute(step.whole_reply, step.action)
        again = particle.trajectory.steps[-1]
        before = step.observation, step.reward, played.until(index + 1).done
        after = again.observation, again.reward, particle.trajectory.done
        if before != after:
            return f"step {index + 1} ({step.action!r}) gave {before!r:.200}, then {after!r:.200}"
    return None
