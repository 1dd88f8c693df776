"""Plays a finished episode again, in as many copies of its environment as a check needs."""

import itertools

from amc_jax.search.agent_particle import open_particle
from amc_jax.search.particle import Particle
from amc_jax.search.setup import SearchContext
from amc_jax.trajectory import Trajectory
from amc_jax.util import concurrency


class Replayer:
    """A player of one finished episode in new copies of its environment."""

    def __init__(self, context: SearchContext, played: Trajectory) -> None:
        self.played = played
        self._context = context
        self._opened: list[Particle] = []
        self._seeds = itertools.count()  # Each is new, so that no tool's recording is reused.

    async def start(self) -> Particle:
        particle = await open_particle(
            self._context, Trajectory(self.played.task, ""), next(self._seeds)
        )
        self._opened.append(particle)
        await particle.replay()
        return particle

    async def fork(self, parent: Particle) -> Particle:
        self._opened.append(twin := await parent.copy())
        return twin

    async def advance(self, particle: Particle) -> None:
        step = self.played.steps[len(particle.trajectory.steps)]
        await particle.execute(step.whole_reply, step.action, next(self._seeds))

    async def follow(self, particles: list[Particle], until: int | None = None) -> str | None:
        """Steps the particles in turn through the episode, and describes the first difference."""
        played = self.played
        seen = particles[0].comparable
        for particle in particles:
            if seen(found := particle.trajectory.instruction) != seen(played.instruction):
                return f"reset gave {played.instruction!r:.200}, then {found!r:.200}"
        remaining = range(len(played.steps))[len(particles[0].trajectory.steps) : until]
        for index, particle in itertools.product(remaining, particles):
            await self.advance(particle)
            step, again = played.steps[index], particle.trajectory.steps[-1]
            before = seen(step.observation), step.reward, played.until(index + 1).done
            after = seen(again.observation), again.reward, particle.trajectory.done
            if before != after:
                return (
                    f"step {index + 1} ({step.action!r}) gave {before!r:.200}, then {after!r:.200}"
                )
        return None

    async def close(self) -> None:
        await concurrency.gather(particle.close() for particle in self._opened)
        await self._context.close()
