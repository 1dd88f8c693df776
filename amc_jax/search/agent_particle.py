"""The particle of an agent with its own loop, and the choice between the two kinds of particle."""

import dataclasses
from typing import Any, Self

from amc_jax.chat.messages import message_of
from amc_jax.protocols import OwnLoop, Request
from amc_jax.search.particle import Particle
from amc_jax.search.setup import SearchContext
from amc_jax.trajectory import Step, Trajectory


class AgentParticle(Particle):
    """A particle whose environment writes its own requests, and takes each reply whole."""

    has_own_loop = True

    # The name of each request that was answered, with the seed of its reply.
    _answered: tuple[tuple[str, int], ...] = ()
    _parents_request = ""
    _parents_files: Any = None

    def comparable(self, text: str) -> str:
        return self._steady(text)

    async def copy(self) -> Self:
        twin = await super().copy()
        if self.env is not None and twin.env is None:
            twin._answered, twin._parents_request = self._answered, self.env.asking
            twin._parents_files = await self._call("snapshot")
        return twin

    async def replay(self) -> bool:
        """Repeats the history, up to the first request that differs from the recorded one."""
        expected = self.trajectory
        answered = self._answered or [(_request_of(step), 0) for step in expected.steps]
        script = [*(name for name, _ in answered), self._parents_request]
        await self._open()
        self._steady = self.env.steady
        self.env.attach(self._context.host, self._attempt, script, self._parents_files)
        await self._reset()
        self._answered = ()
        for number, (name, seen) in enumerate(zip(script, expected.observations, strict=True)):
            if self.trajectory.done:
                return expected.done and self.trajectory.rewards == expected.rewards
            if not self._asks_as_before(name, seen):
                return False
            if number < len(expected.steps):
                step = expected.steps[number]
                await self.execute(step.whole_reply, step.action, answered[number][1])
        return not expected.done

    def request(self, seeds: tuple[int, ...], system_prompt: str) -> Request:
        return self.env.request(seeds)

    async def execute(self, reply: str, action: str, seed: int = 0) -> None:
        self._answered += ((self.env.asking, seed),)
        self._append(reply, action, await self._step(reply, seed))
        if self.trajectory.done:
            self.trajectory = dataclasses.replace(self.trajectory, output=self.env.output)
            if self._context.setup.keeps_files and (save := await self._call("hold_files")):
                self._context.finished.append((self.trajectory, save))

    def _asks_as_before(self, name: str, observation: str) -> bool:
        if name:
            return self.env.asking == name
        return self.comparable(self.trajectory.observations[-1]) == self.comparable(observation)


async def open_particle(context: SearchContext, trajectory: Trajectory, attempt: int) -> Particle:
    """Returns a particle of the kind that the environment needs. It has yet to `replay`."""
    hosted = await context.setup.envs.open()
    kind = AgentParticle if isinstance(hosted.env, OwnLoop) else Particle
    return kind(context, trajectory, attempt, hosted)


def _request_of(step: Step) -> str:
    return message_of(step.whole_reply).get("asked", "")
