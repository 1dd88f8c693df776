"""One trajectory together with its own copy of the environment."""

import dataclasses
import math
import numbers
from typing import Any

import numpy as np

from amc_jax import react, replies
from amc_jax.errors import CopyError, InputError
from amc_jax.protocols import Request
from amc_jax.search.copies import Arena, Copy
from amc_jax.trajectory import Step, Trajectory


class Particle:
    """Holds no environment while it is finished, or is a copy that has yet to be replayed."""

    def __init__(self, arena: Arena, trajectory: Trajectory, copy: Copy | None = None) -> None:
        self.trajectory = trajectory
        self.lost = False
        self._arena = arena
        self._copy = copy

    @property
    def env(self) -> Any:
        return self._copy and self._copy.env

    @classmethod
    async def start(cls, arena: Arena, task: Any) -> "Particle":
        particle = cls(arena, Trajectory(task, ""))
        try:
            await particle.replay()
        except BaseException:
            await particle.close()
            raise
        return particle

    async def copy(self) -> "Particle":
        """Forks now if the environment can. Otherwise the copy replays before it next acts."""
        can_fork = self._copy and hasattr(self.env, "fork")
        return Particle(
            self._arena,
            self.trajectory,
            await self._copy.fork() if self._copy and can_fork else None,
        )

    async def replay(self) -> bool:
        """Repeats the history in a new environment, and says whether it came out the same.

        The trajectory becomes what really happened, so it always matches the environment.
        """
        expected = self.trajectory
        self._copy = await self._arena.open()
        instruction = await self._call("reset", expected.task)
        if not isinstance(instruction, str):
            raise _broken(
                f"reset(task) must return text, not {type(instruction).__name__}. "
                "Wrap a Gymnasium environment in amc_jax.GymnasiumEnv."
            )
        self.trajectory = Trajectory(expected.task, str(instruction))
        for step in expected.steps:
            if not self.trajectory.done:
                await self.execute(step.reply, step.action)
        return self.trajectory == expected

    def request(self, seeds: tuple[int, ...], system_prompt: str) -> Request:
        state = self.trajectory
        verbatim = state.messages(system_prompt, verbatim=True)
        return Request(state.messages(system_prompt), seeds, state.task, verbatim)

    def parse(self, reply: str) -> str:
        try:
            action = (
                getattr(self.env, "parse_action", replies.parse_action)(replies.spoken(reply)) or ""
            )
        except Exception as error:
            raise CopyError("parse_action", error) from error
        self._arena.note(reply, action)
        return action

    async def execute(self, reply: str, action: str) -> None:
        """Takes one turn. A reply with no action uses up the turn and gets a reminder."""
        outcome = await self._call("step", action) if action else (react.NO_ACTION, 0.0, False)
        observation, reward, done = _checked(outcome)
        self.trajectory = self.trajectory.then(Step(reply, action, observation, reward), done)

    async def finish(self) -> None:
        """Applies any actions that the environment forces at the step limit, and closes it."""
        if hasattr(self.env, "final_actions") and not self.trajectory.done:
            for action in await self._call("final_actions"):
                if not self.trajectory.done:
                    await self.execute("", action)
        await self.close()

    async def lose(self) -> None:
        """Its copy has failed. It acts no more, and has no weight."""
        self.lost, self.trajectory = True, dataclasses.replace(self.trajectory, done=True)
        await self.close()

    async def close(self) -> None:
        copy, self._copy = self._copy, None
        if copy:
            await copy.close()

    async def _call(self, method: str, *args: Any) -> Any:
        assert self._copy is not None
        return await self._copy.call(method, *args)


def _checked(outcome: Any) -> tuple[str, float, bool]:
    try:
        observation, reward, done = outcome
    except (TypeError, ValueError):
        raise _broken(
            f"step(action) must return (text, reward, done), not {outcome!r:.200}."
        ) from None
    if not isinstance(observation, str):
        raise _broken(
            f"step(action) must return its observation as text, not {observation!r:.200}."
        )
    try:
        is_number = np.ndim(reward) == 0 and math.isfinite(reward)
    except (TypeError, ValueError, OverflowError):
        is_number = False
    if not is_number:
        raise _broken(f"step(action) must return a finite reward, not {reward!r:.200}.")
    flag = done.item() if getattr(done, "shape", None) == () else done
    if not (flag is None or (isinstance(flag, numbers.Real) and flag in (0, 1))):
        raise _broken(f"step(action) must return True or False as `done`, not {done!r:.200}.")
    return str(observation), float(reward), bool(flag)


def _broken(contract: str) -> CopyError:
    return CopyError("", InputError(f"The environment's {contract}"))
