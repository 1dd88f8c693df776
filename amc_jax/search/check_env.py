"""Tells whether an environment can be steered: it must replay, and its forks must be apart."""

import dataclasses
import itertools
import json
import random
from collections.abc import Callable
from typing import Any

import numpy as np

from amc_jax import chats
from amc_jax.errors import CopyError, InputError
from amc_jax.plumbing import concurrency
from amc_jax.plumbing.content import Content
from amc_jax.protocols import Env, OwnLoop, Policy, Sampler
from amc_jax.search.context import SearchContext
from amc_jax.search.filter import Filter
from amc_jax.search.particle import Particle
from amc_jax.search.settings import Settings
from amc_jax.search.setup import Setup
from amc_jax.trajectory import Trajectory

_OVERLAPPING = 4
_NOT_REPLAYED = "One episode ran. The environment sets replayable = False, so nothing was repeated."
_OWN_GENERATOR = (
    "reset uses the global generator of `random` or NumPy, which all copies share. Give each its "
    "own, such as random.Random(task)."
)


@dataclasses.dataclass(frozen=True)
class EnvCheck:
    """What `check_env` found. True if it found no problem."""

    problems: tuple[str, ...]
    verdict: str = "Replays repeat, and copies are independent."

    def __bool__(self) -> bool:
        return not self.problems

    def __str__(self) -> str:
        return "\n".join(self.problems) or self.verdict


def check_env(
    make_env: Callable[[], Env],
    policy: Policy | Sampler,
    *,
    task: Any = None,
    max_steps: int = 10,
    episodes: int = 3,
) -> EnvCheck:
    """Plays a few episodes with `policy`, then repeats them alone, side by side and in forks."""
    return concurrency.run(check(Setup.of(make_env, policy).on(task), max_steps, episodes))


async def check(setup: Setup, max_steps: int, episodes: int) -> EnvCheck:
    problems: list[str] = []
    for seed in range(episodes):
        search = Filter(setup, None, Settings(particles=1, max_steps=max_steps), seed)
        try:
            played = (await search.run()).best
            if not search.population.replayable:
                return EnvCheck(tuple(problems), _NOT_REPLAYED)
            if problem := await _first_problem(search.population.context, played):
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
        opened.append(await Particle.start(context))
        return opened[-1]

    try:
        random.random(), np.random.random()  # A reset may leave them just as the last one did.
        before = _global_randomness()
        first = await start()
        draws_globally = before != _global_randomness()
        if isinstance(first.env, OwnLoop) and (
            note := await _unsteady([first, await start()], played)
        ):
            return note
        if difference := await _follow(
            [await start() if isinstance(first.env, OwnLoop) else first], played
        ):
            return f"Replay is not deterministic: {difference}. Seed all randomness from the task."
        in_turn = [await start(), await start()]
        agreed = _agreed_attributes(in_turn) if draws_globally else set()
        if difference := await _follow(in_turn, played):
            return f"Two environments share state: {difference}. Keep state in the instance."
        together = await concurrency.gather(start() for _ in range(_OVERLAPPING))
        unlike = [name for name, _ in agreed and agreed - _agreed_attributes(together)]
        hidden = f"their attribute {min(unlike)!r} differs" if unlike else None
        if difference := hidden or await _follow(together, played):
            fix = _OWN_GENERATOR if draws_globally else "Keep state in the instance."
            return f"Environments that are reset at the same time share state: {difference}. {fix}"
        parent = await start()
        if hasattr(parent.env, "fork"):
            await _follow([parent], played.until(len(played.steps) // 2))
            opened.append(await parent.copy())
            if difference := await _follow([opened[-1], parent], played):
                return f"A fork is not an independent copy: {difference}. Copy all mutable state."
        return None
    finally:
        await concurrency.gather(particle.close() for particle in opened)


def _global_randomness() -> object:
    return random.getstate(), Content(np.random.get_state()).digest


def _agreed_attributes(particles: list[Particle]) -> set[tuple[str, str | None]]:
    """Digests of what all hold alike. They show a secret that no episode happened to reveal."""
    envs = (p.env for p in particles)
    held = ({} if isinstance(env, OwnLoop) else getattr(env, "__dict__", {}) for env in envs)
    return set.intersection(*({(k, Content(v).digest) for k, v in one.items()} for one in held))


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
