"""The particles of one search: moving them, copying them, and going on without failed ones."""

import asyncio
import collections
import functools
import json
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

import numpy as np

from amc_jax.errors import CopyError, require
from amc_jax.protocols import (
    SlowToStart,
    Value,
    derive_seed,
    invites_forks,
    is_replayable,
    is_top_assumed,
    scoring_of,
)
from amc_jax.search.agent_particle import AgentParticle, open_particle
from amc_jax.search.particle import CANNOT_FORK, Particle
from amc_jax.search.settings import Settings
from amc_jax.search.setup import SearchContext, Setup
from amc_jax.trajectory import Scoring, Trajectory, exceeds
from amc_jax.util import concurrency

_STARTS = 3


class Population:
    """The particles of one search.

    Attributes:
      check_steps: The steps at which it is weighed. There are none without a value.
      scoring, replayable, invites_forks: The environment's, once it has started.
      failures: Of the copies that were dropped.
    """

    def __init__(
        self, setup: Setup, settings: Settings, seed: int, first_slot: int, value: Value | None
    ) -> None:
        self.context = SearchContext(setup, seed)
        self.check_steps = [] if value is None else settings.check_steps
        self.scoring = Scoring(setup.max_reward)
        self.replayable = self.invites_forks = True
        self.failures: list[CopyError] = []
        self._setup = setup
        self._settings = settings
        self._seed = seed
        self._first_slot = first_slot
        self._prefetch = getattr(value, "prefetch", None)
        self._system_prompt = setup.system_prompt
        self._drops_failed = setup.envs.drops_failed
        self._particles: list[Particle] = []
        self._retired: list[Trajectory] = []
        self._last_step = settings.max_steps  # Falls when a particle reaches the top reward.
        self._turns: list[tuple[int, bool]] = []  # (step, whether the reply held an action)
        self._divergences = 0
        self._assumes_top = False

    @property
    def trajectories(self) -> list[Trajectory]:
        return [particle.trajectory for particle in self._particles]

    @property
    def lost(self) -> np.ndarray:
        return np.array([particle.lost for particle in self._particles])

    @property
    def cut(self) -> np.ndarray:
        """Which particles were given up."""
        return np.array([particle.is_cut for particle in self._particles])

    @property
    def calls(self) -> int:
        return len(self._turns)

    def has_ended(self, step: int) -> bool:
        return step >= self._last_step or all(p.has_stopped for p in self._particles)

    async def start(self, prefix: Trajectory | None) -> None:
        first = await self._first(prefix)
        env = first.env
        self.scoring, self.replayable = scoring_of(env, self._setup.max_reward), is_replayable(env)
        self.invites_forks = invites_forks(env)
        self._assumes_top = self._setup.max_reward is None and is_top_assumed(env)
        self._review_top(0.0)
        require(self.replayable or not self.check_steps, CANNOT_FORK)
        # An agent's own code fails on some replies, as it would in a retry loop.
        self._drops_failed |= first.has_own_loop
        if self._system_prompt is None:
            self._system_prompt = getattr(env, "system_prompt", "")
        if first.has_own_loop and not (prefix and prefix.steps):
            await self._start_agents()
        else:
            await self._replace([0] * self._settings.particles)

    async def propose(self, until: int) -> None:
        """Moves every particle to step `until`, none waiting for another."""
        if until < self._settings.max_steps:
            self._announce_forks()
        twins = collections.defaultdict(list)
        for slot, particle in enumerate(self._particles):
            if self._can_act(particle, until):
                twins[id(particle.trajectory)].append(slot)
        await concurrency.gather(self._advance_twins(slots, until) for slots in twins.values())

    async def resample(self, ancestors: Sequence[int]) -> None:
        """Replaces the particles by their ancestors' forks. A search keeps finished ones aside."""
        if self._settings.mode == "search":
            finished = (p for p in self._particles if p.has_stopped and not p.lost)
            self._retired += [particle.trajectory for particle in finished]
        await self._replace(ancestors)

    def finals(self) -> tuple[list[Trajectory], np.ndarray]:
        """The last trajectories, and which of them were not lost. It raises if all were."""
        trajectories = self.trajectories
        if self._last_step < self._settings.max_steps:
            trajectories = [trajectory.until(self._last_step) for trajectory in trajectories]
        kept = np.array([*~self.lost, *[True] * len(self._retired)])
        if not kept.any():
            raise self.failures[0]
        return trajectories + self._retired, kept

    def counts(self) -> dict[str, Any]:
        """Returns the counts that a `Result` has."""
        used = [parsed for step, parsed in self._turns if step <= self._last_step]
        return {
            "policy_calls": len(used),
            "surplus_calls": len(self._turns) - len(used),
            "parse_failures": used.count(False),
            "divergences": self._divergences,
            "failures": tuple(failure.traceback for failure in self.failures),
        }

    async def close(self) -> None:
        self.context.stop_asking()
        try:
            await _close(self._particles)
        finally:
            await self.context.close()

    async def _first(self, prefix: Trajectory | None) -> Particle:
        """All others are copies of it, so one bad start should not end the search."""
        start = prefix or Trajectory(self._setup.task.original, "")
        for _ in range(min(self._settings.particles, _STARTS)):
            try:
                first = await open_particle(self.context, start, self._attempt(0, start))
                self._particles = [first]
                self._divergences += not await first.replay() and prefix is not None
                return first
            except CopyError as error:
                if error.is_misuse:
                    raise
                self._drop(error)
                await _close(self._particles)
        raise self.failures[0]

    def _attempt(self, slot: int, start: Trajectory) -> int:
        return derive_seed(self._seed, self._first_slot + slot, len(start.steps))

    async def _start_agents(self) -> None:
        """Each run of an agent writes its own prompt. Only those that ask the same become twins."""
        start = Trajectory(self._setup.task.original, "")
        self._particles += [
            AgentParticle(self.context, start, self._attempt(slot, start))
            for slot in range(1, self._settings.particles)
        ]
        await concurrency.gather(self._or_lose(p, p.replay) for p in self._particles[1:])
        openings: dict[str, Trajectory] = {}
        for particle in (p for p in self._particles if not p.lost):
            request = particle.request((), "")
            asked = json.dumps([request.name, request.messages, request.options])
            particle.trajectory = openings.setdefault(asked, particle.trajectory)

    def _announce_forks(self) -> None:
        """Drawing by even weights leaves about a third of the particles out."""
        if env := next((p.env for p in self._particles if isinstance(p.env, SlowToStart)), None):
            env.expect_copies(self._setup.task.original, (len(self._particles) + 2) // 3)

    async def _advance_twins(self, slots: list[int], until: int) -> None:
        """Copies of one particle share a request, and replay while they wait for it."""
        replies = asyncio.ensure_future(self._sample(self._particles[slots[0]], slots))

        def prefetch(particle: Particle, goes_on: bool) -> None:
            """The value model can read a state while the policy writes."""
            if self._prefetch and not particle.trajectory.done and until < self._last_step:
                self._prefetch(id(particle), particle.trajectory, goes_on)

        async def advance(index: int, slot: int) -> None:
            particle = self._particles[slot]
            if particle.env is None and not await particle.replay():
                self._divergences += 1
            else:
                await self._act(slot, (await replies)[index])
            while self._can_act(particle, until):
                prefetch(particle, goes_on=True)
                await self._act(slot, (await self._sample(particle, [slot]))[0])
            prefetch(particle, goes_on=False)

        try:
            await concurrency.gather(
                self._or_lose(self._particles[slot], functools.partial(advance, index, slot))
                for index, slot in enumerate(slots)
            )
        finally:
            replies.cancel()

    async def _or_lose(self, particle: Particle, work: Callable[[], Awaitable[Any]]) -> None:
        try:
            await work()
        except CopyError as error:
            self._drop(error)
            await particle.lose()

    def _drop(self, error: CopyError) -> None:
        if not self._drops_failed:
            raise error
        self.failures.append(error)

    def _can_act(self, particle: Particle, until: int) -> bool:
        steps = len(particle.trajectory.steps)
        return not particle.has_stopped and steps < min(until, self._last_step)

    def _sample(self, particle: Particle, slots: Sequence[int]) -> Awaitable[list[str]]:
        seeds = tuple(self._turn_seed(particle, slot) for slot in slots)
        return self._setup.sampler.sample(particle.request(seeds, self._system_prompt or ""))

    def _turn_seed(self, particle: Particle, slot: int) -> int:
        return turn_seed(self._seed, len(particle.trajectory.steps), self._first_slot + slot)

    async def _act(self, slot: int, reply: str) -> None:
        particle = self._particles[slot]
        action = particle.parse(reply)
        step = len(particle.trajectory.steps) + 1
        self._turns.append((step, bool(action)))
        await particle.execute(reply, action, self._turn_seed(particle, slot))
        self._review_top(particle.trajectory.total_reward)
        stops_early = self._settings.stop_early and not self._settings.hidden_rewards
        if stops_early and self.scoring.solves(particle.trajectory):
            self._last_step = min(self._last_step, step)
        if particle.trajectory.done or step == self._settings.max_steps:
            await particle.finish()
        elif self._gives_up(particle.trajectory):
            particle.is_cut = True
            await particle.finish()

    def _review_top(self, reward: float) -> None:
        """A full score that we only assumed is dropped for good, once any attempt earns more."""
        envs, top = self._setup.envs, self.scoring.max_reward
        if self._assumes_top and (envs.has_exceeded_top or exceeds(reward, top)):
            envs.has_exceeded_top, self._assumes_top = True, False
            self._last_step = self._settings.max_steps
            self.scoring = self.scoring._replace(max_reward=None)

    def _gives_up(self, trajectory: Trajectory) -> bool:
        """Actions with real effects are never broken off."""
        gives_up = self._settings.gives_up
        return gives_up is not None and self.replayable and gives_up(trajectory)

    async def _replace(self, ancestors: Sequence[int]) -> None:
        """Each survivor keeps its environment. Only extra copies fork."""
        parents = list(self._particles)
        offspring = collections.Counter(ancestors)
        await _close([parent for index, parent in enumerate(parents) if not offspring[index]])

        async def family(index: int) -> list[Particle]:
            members = [parents[index]]
            for _ in range(offspring[index] - 1):
                try:
                    members.append(await parents[index].copy())
                except CopyError as error:
                    self._drop(error)
                    members.append(Particle(self.context, parents[index].trajectory))
                    await members[-1].lose()
                self._particles.append(members[-1])  # So that it is closed if another fork fails.
            return members

        families = await concurrency.gather(family(index) for index in offspring)
        by_parent = dict(zip(offspring, map(iter, families), strict=True))
        self._particles = [next(by_parent[index]) for index in ancestors]


def turn_seed(seed: int, step: int, slot: int) -> int:
    return derive_seed(seed, step, slot)


async def _close(particles: Sequence[Particle]) -> None:
    await concurrency.gather(p.close() for p in particles if p.env is not None)
