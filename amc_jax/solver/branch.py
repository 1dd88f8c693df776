"""Plays one branch: it gets an environment to a state, and makes calls until it ends or is left."""

import dataclasses
import time
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from amc_jax.protocols import derive_seed, is_replayable, scoring_of
from amc_jax.search.agent_particle import open_particle
from amc_jax.search.particle import Particle
from amc_jax.search.population import turn_seed
from amc_jax.search.result import Result
from amc_jax.search.setup import SearchContext, Setup
from amc_jax.solver.forks import Spares
from amc_jax.solver.tree import Place
from amc_jax.trajectory import Scoring, Trajectory


class Origin(NamedTuple):
    """Where a branch begins.

    Attributes:
      slot: Names its random numbers. Attempt k draws what particle k of Best-of-N draws.
      place: That of the state which a fork leaves from.
      lineage: A number for the attempt that it comes from, and then the seed of each reply. By
        these, an agent finds what its tools did.
    """

    slot: int
    trajectory: Trajectory
    place: Place | None = None
    lineage: Sequence[int] = ()


class Traits(NamedTuple):
    """What only a running environment can tell. `opening_size` is that of its first prompt."""

    scoring: Scoring = Scoring()
    replayable: bool = True
    opening_size: int = 0


@dataclasses.dataclass
class BranchRun:
    """One try at playing a branch.

    Attributes:
      traits: None until the environment has started.
      lineage: As in `Origin`, with its own replies added.
    """

    setup: Setup
    seed: int
    origin: Origin
    max_steps: int
    spares: Spares
    particle: Particle = dataclasses.field(init=False)
    traits: Traits | None = None
    lineage: list[int] = dataclasses.field(default_factory=list)
    actions: list[str] = dataclasses.field(default_factory=list)
    has_diverged: bool = False
    replay_seconds: float = 0.0
    _system_prompt: str = ""

    async def play(self, goes_on: Callable[["BranchRun"], Awaitable[bool]]) -> Result:
        """`goes_on` is asked before each call. A fork whose replay diverges makes none."""
        particle = self.particle = await self._open()
        try:
            traits = await self._catch_up()
            while not (self.has_diverged and self.origin.place):
                if self.actions and traits.scoring.solves(particle.trajectory):
                    break
                if self.has_ended or not await goes_on(self):
                    await particle.finish()
                    break
                await self._call()
            return self.result(await particle.context.keep_files_of(particle.trajectory))
        finally:
            particle.context.stop_asking()
            await particle.close()

    @property
    def has_ended(self) -> bool:
        trajectory = self.particle.trajectory
        return trajectory.done or len(trajectory.steps) >= self.max_steps

    def result(self, files: Any = None) -> Result:
        trajectory = self.particle.trajectory
        return Result(
            trajectory,
            [trajectory],
            np.ones(1),
            policy_calls=len(self.actions),
            parse_failures=self.actions.count(""),
            divergences=int(self.has_diverged),
            step_limits=int(trajectory.hit_limit(self.max_steps)),
            files=files,
        )

    async def _open(self) -> Particle:
        slot, trajectory, place, lineage = self.origin
        self.lineage = list(lineage) or [derive_seed(self.seed, slot, len(trajectory.steps))]
        if spare := self.spares.take(place):
            return spare
        self.spares.contexts.append(context := SearchContext(self.setup, self.seed))
        return await open_particle(context, trajectory, self.lineage[0], self.lineage[1:])

    async def _catch_up(self) -> Traits:
        particle, started = self.particle, time.perf_counter()
        if not particle.is_caught_up:
            is_same = await particle.replay()
            self.has_diverged = not is_same and bool(self.origin.trajectory.steps)
        if self.origin.place:
            self.replay_seconds = round(time.perf_counter() - started, 3)
        env, given = particle.env, self.setup.system_prompt
        self._system_prompt = (getattr(env, "system_prompt", "") if given is None else given) or ""
        size = len(self._system_prompt) + len(particle.trajectory.instruction)
        self.traits = Traits(scoring_of(env, self.setup.max_reward), is_replayable(env), size)
        return self.traits

    async def _call(self) -> None:
        particle = self.particle
        seed = turn_seed(self.seed, len(particle.trajectory.steps), self.origin.slot)
        (reply,) = await self.setup.sampler.sample(particle.request((seed,), self._system_prompt))
        self.actions.append(action := particle.parse(reply))
        self.lineage.append(seed)
        await particle.execute(reply, action, seed)
