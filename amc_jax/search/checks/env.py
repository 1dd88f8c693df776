"""Tells whether an environment can be steered: it must replay, and its forks must be apart."""

import dataclasses
import random
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from amc_jax.errors import CopyError, InputError
from amc_jax.protocols import Env, Policy, Sampler
from amc_jax.search.checks import agent
from amc_jax.search.checks.replayer import Replayer
from amc_jax.search.filter import Filter
from amc_jax.search.particle import Particle
from amc_jax.search.settings import Settings
from amc_jax.search.setup import Setup
from amc_jax.util import concurrency, process
from amc_jax.util.content import Content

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
    fork_cost: str = ""

    def __bool__(self) -> bool:
        return not self.problems

    def __str__(self) -> str:
        return "\n".join(filter(None, [*(self.problems or [self.verdict]), self.fork_cost]))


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
    cost = ""
    setup = dataclasses.replace(setup, keeps_files=False)
    for seed in range(episodes):
        search = Filter(setup, None, Settings(particles=1, max_steps=max_steps), seed)
        try:
            result = await search.run()
            if not search.population.replayable:
                return EnvCheck(tuple(problems), _NOT_REPLAYED)
            problem, cost = await _examine(Replayer(search.population.context, result.best))
            problems += filter(None, [problem])
        except CopyError as error:
            if isinstance(error.cause, InputError):
                raise error.cause from None
            problems.append(f"{error}\n{error.traceback}")
    distinct = {p.partition(":")[0] if "run to run" in p else p: p for p in problems}
    return EnvCheck(tuple(distinct.values()), fork_cost=cost)


async def _examine(replayer: Replayer) -> tuple[str | None, str]:
    """The first problem, and for an agent what a fork costs."""
    try:
        first, draws_globally = await _start_watched(replayer)
        if not first.has_own_loop:
            return await _first_problem(replayer, first, draws_globally), ""
        problem, fork_cost, repeats = await agent.examine(replayer)
        if repeats and not problem:
            problem = await _first_problem(replayer, await replayer.start(), draws_globally)
        return problem, fork_cost
    finally:
        await replayer.close()


async def _start_watched(replayer: Replayer) -> tuple[Particle, bool]:
    """A new copy, and whether its reset used a global generator."""
    with _generators_restored():
        random.random(), np.random.random()  # A reset may leave them just as the last one did.
        ours = _global_randomness()
        return await replayer.start(), ours != _global_randomness()


@process.shared
def _generators_restored() -> Iterator[None]:
    states = random.getstate(), np.random.get_state()
    yield
    random.setstate(states[0])
    np.random.set_state(states[1])


async def _first_problem(replayer: Replayer, first: Particle, draws_globally: bool) -> str | None:
    start, follow = replayer.start, replayer.follow
    if difference := await follow([first]):
        return f"Replay is not deterministic: {difference}. Seed all randomness from the task."
    in_turn = [await start(), await start()]
    agreed = _agreed_attributes(in_turn) if draws_globally else set()
    if difference := await follow(in_turn):
        return f"Two environments share state: {difference}. Keep state in the instance."
    together = await concurrency.gather(start() for _ in range(_OVERLAPPING))
    unlike = [name for name, _ in agreed and agreed - _agreed_attributes(together)]
    hidden = f"their attribute {min(unlike)!r} differs" if unlike else None
    if difference := hidden or await follow(together):
        fix = _OWN_GENERATOR if draws_globally else "Keep state in the instance."
        return f"Environments that are reset at the same time share state: {difference}. {fix}"
    parent = await start()
    if hasattr(parent.env, "fork"):
        await follow([parent], until=len(replayer.played.steps) // 2)
        if difference := await follow([await replayer.fork(parent), parent]):
            return f"A fork is not an independent copy: {difference}. Copy all mutable state."
    return None


def _global_randomness() -> object:
    return random.getstate(), Content(np.random.get_state()).digest


def _agreed_attributes(particles: list[Particle]) -> set[tuple[str, str | None]]:
    """Digests of what all hold alike. They show a secret that no episode happened to reveal."""
    held = ({} if p.has_own_loop else getattr(p.env, "__dict__", {}) for p in particles)
    return set.intersection(*({(k, Content(v).digest) for k, v in one.items()} for one in held))
