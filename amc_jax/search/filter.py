"""The particle filter: an async host loop around the JAX kernels."""

import asyncio
import collections
import itertools
from collections.abc import Awaitable, Sequence
from typing import Any

import numpy as np

from amc_jax.errors import CopyError, InputError
from amc_jax.plumbing import concurrency
from amc_jax.protocols import OwnLoop, Sampler, SlowToStart, Value, derive_seed, top_reward
from amc_jax.search.context import SearchContext
from amc_jax.search.copies import EnvPool
from amc_jax.search.particle import Particle
from amc_jax.search.result import Check, Result
from amc_jax.search.settings import Settings
from amc_jax.search.weights import Weights, count_shortened, predict
from amc_jax.trajectory import Trajectory, best_of, reaches

_STARTS = 3


class Filter:
    """One search on one task. The result depends on the seed, never on timing."""

    def __init__(
        self,
        envs: EnvPool,
        sampler: Sampler,
        value: Value | None,
        settings: Settings,
        seed: int,
        system_prompt: str | None = None,
        first_slot: int = 0,
    ) -> None:
        """Searches that share a seed are independent if their slots do not overlap."""
        self.context = SearchContext(envs, sampler, seed)
        self._value = value
        self._settings = settings
        self._seed = seed
        self._system_prompt = system_prompt
        self._weights = Weights(settings, derive_seed(seed, first_slot) if first_slot else seed)
        self._first_slot = first_slot
        self._particles: list[Particle] = []
        self._retired: list[Trajectory] = []
        self._checks: list[Check] = []
        self.top_reward: float | None = None
        self._last_step = settings.max_steps  # Falls when a particle reaches the top reward.
        self._turns: list[tuple[int, bool]] = []  # (step, whether the reply held an action)
        self._divergences = 0
        self._own_loop = False
        self._failures: list[CopyError] = []

    async def run(
        self, task: Any, prefix: Trajectory | None = None, max_reward: float | None = None
    ) -> Result:
        """Searches from the start of `task`, or from the end of `prefix`.

        `max_reward` stands in for the environment's own, if it has none.
        """
        try:
            await self._populate(task, prefix, max_reward)
            for step in self._settings.check_steps if self._value is not None else ():
                self._announce_forks(task)
                await self._advance(step)
                if step >= self._last_step or all(p.trajectory.done for p in self._particles):
                    break
                await self._check(step)
            await self._advance(self._settings.max_steps)
            return await self._result()
        finally:
            self.context.close()
            await _close(self._particles)

    @property
    def calls(self) -> int:
        return len(self._turns)

    @property
    def dropped_copies(self) -> bool:
        return bool(self._failures)

    async def _populate(
        self, task: Any, prefix: Trajectory | None, max_reward: float | None
    ) -> None:
        first = await self._first(task, prefix)
        self._own_loop = isinstance(first.env, OwnLoop)
        if self._system_prompt is None:
            self._system_prompt = getattr(first.env, "system_prompt", "")
        if self._settings.stop_early and not self._settings.hidden_rewards:
            self.top_reward = top_reward(first.env, max_reward)
        await self._replace([0] * self._settings.particles)

    async def _first(self, task: Any, prefix: Trajectory | None) -> Particle:
        """All others are copies of it, so one bad start should not end a drops_failed search."""
        for _ in range(min(self._settings.particles, _STARTS)):
            self._particles = [first := Particle(self.context, prefix or Trajectory(task, ""))]
            try:
                self._divergences += not await first.replay() and prefix is not None
                return first
            except CopyError as error:
                if isinstance(error.cause, InputError):  # A time-out or a broken contract.
                    raise
                self._drop(error)
                await first.close()
        raise self._failures[0]

    def _announce_forks(self, task: Any) -> None:
        """Drawing by even weights leaves about a third of the particles out."""
        if env := next((p.env for p in self._particles if isinstance(p.env, SlowToStart)), None):
            env.expect_copies(task, (len(self._particles) + 2) // 3)

    async def _advance(self, until: int) -> None:
        """Moves every particle to step `until`, none waiting for another."""
        twins = collections.defaultdict(list)
        for slot, particle in enumerate(self._particles):
            if self._can_act(particle, until):
                twins[id(particle.trajectory)].append(slot)
        await concurrency.gather(self._advance_twins(slots, until) for slots in twins.values())

    async def _advance_twins(self, slots: list[int], until: int) -> None:
        """Copies of one particle share a request, and replay while they wait for it."""
        replies = asyncio.ensure_future(self._sample(self._particles[slots[0]], slots))
        foresee = getattr(self._value, "foresee", None)

        async def advance(index: int, slot: int) -> None:
            particle = self._particles[slot]
            if particle.env is None and not await particle.replay():
                self._divergences += 1
            else:
                await self._act(particle, (await replies)[index])
            while self._can_act(particle, until):
                await self._act(particle, (await self._sample(particle, [slot]))[0])
            if foresee and not particle.trajectory.done and until < self._last_step:
                foresee(particle.trajectory)  # It can be scored while the others still wait.

        async def advance_or_lose(index: int, slot: int) -> None:
            try:
                await advance(index, slot)
            except CopyError as error:
                self._drop(error)
                await self._particles[slot].lose()

        try:
            await concurrency.gather(advance_or_lose(*pair) for pair in enumerate(slots))
        finally:
            replies.cancel()

    def _drop(self, error: CopyError) -> None:
        # An agent's own code fails on some replies, as it would in a retry loop.
        if not (self.context.envs.drops_failed or self._own_loop):
            raise error
        self._failures.append(error)

    def _can_act(self, particle: Particle, until: int) -> bool:
        trajectory = particle.trajectory
        return not trajectory.done and len(trajectory.steps) < min(until, self._last_step)

    def _sample(self, particle: Particle, slots: Sequence[int]) -> Awaitable[list[str]]:
        step = len(particle.trajectory.steps)
        seeds = tuple(turn_seed(self._seed, step, self._first_slot + slot) for slot in slots)
        return self.context.sampler.sample(particle.request(seeds, self._system_prompt or ""))

    async def _act(self, particle: Particle, reply: str) -> None:
        action = particle.parse(reply)
        step = len(particle.trajectory.steps) + 1
        self._turns.append((step, bool(action)))
        await particle.execute(reply, action)
        if self.top_reward is not None and reaches(
            particle.trajectory.total_reward, self.top_reward
        ):
            self._last_step = min(self._last_step, step)
        if particle.trajectory.done or step == self._settings.max_steps:
            await particle.finish()

    async def _check(self, step: int) -> None:
        trajectories = [particle.trajectory for particle in self._particles]
        searching = self._settings.mode == "search"
        needed = [
            (self._settings.hidden_rewards and not searching) or not t.done for t in trajectories
        ]
        lost = np.array([particle.lost for particle in self._particles])
        values = await self._values(trajectories, needed)
        check = self._weights.check(step, trajectories, np.where(lost, -np.inf, values))
        self._checks.append(check)
        if check.ancestors is not None:
            if searching:
                self._retired += [
                    p.trajectory for p in self._particles if p.trajectory.done and not p.lost
                ]
            await self._replace(check.ancestors)

    async def _values(self, trajectories: list[Trajectory], needed: list[bool]) -> np.ndarray:
        values = np.zeros(len(trajectories))
        if self._value is not None and any(needed):
            asked = [t for t, need in zip(trajectories, needed, strict=True) if need]
            values[np.array(needed)] = await predict(self._value, asked)
        return values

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

    async def _result(self) -> Result:
        trajectories = [particle.trajectory for particle in self._particles]
        if self._last_step < self._settings.max_steps:
            trajectories = [trajectory.until(self._last_step) for trajectory in trajectories]
        trajectories += self._retired
        hidden = self._settings.hidden_rewards
        values = await self._values(trajectories, [hidden] * len(trajectories))
        kept = np.array([not p.lost for p in self._particles] + [True] * len(self._retired))
        if not kept.any():
            raise self._failures[0]
        weights = self._weights.final(trajectories, np.where(kept, values, -np.inf))[kept]
        trajectories = list(itertools.compress(trajectories, kept))
        by_reward = best_of(trajectories)
        used = [parsed for step, parsed in self._turns if step <= self._last_step]
        return Result(
            best=trajectories[int(np.argmax(weights))] if hidden else by_reward,
            trajectories=trajectories,
            weights=weights,
            checks=tuple(self._checks),
            policy_calls=len(used),
            surplus_calls=len(self._turns) - len(used),
            parse_failures=used.count(False),
            divergences=self._divergences,
            step_limits=sum(t.hit_limit(self._settings.max_steps) for t in trajectories),
            shortened=await count_shortened(self._value, self._checks),
            failures=tuple(failure.traceback for failure in self._failures),
        )


def turn_seed(seed: int, step: int, slot: int) -> int:
    return derive_seed(seed, step, slot)


async def _close(particles: Sequence[Particle]) -> None:
    await concurrency.gather(p.close() for p in particles if p.env is not None)
