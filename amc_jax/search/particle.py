"""One trajectory together with its own copy of the environment."""

import math
from collections.abc import Callable
from typing import Any

from amc_jax import concurrency, react
from amc_jax.errors import InputError, require
from amc_jax.protocols import Env
from amc_jax.trajectory import Step, Trajectory


class Particle:
    """Holds no environment while it is finished, or is a copy that has yet to be replayed."""

    def __init__(self, trajectory: Trajectory, env: Any = None) -> None:
        self.trajectory = trajectory
        self.env = env

    @classmethod
    async def start(cls, make_env: Callable[[], Env], task: Any) -> "Particle":
        particle = cls(Trajectory(task, ""))
        try:
            await particle.replay(make_env)
        except BaseException:
            await particle.close()
            raise
        return particle

    async def copy(self) -> "Particle":
        """Forks now if the environment can. Otherwise the copy replays before it next acts."""
        env = await self._call("fork") if hasattr(self.env, "fork") else None
        require(
            env is None or env is not self.env,
            "The environment's fork() returned the environment itself. Return a copy.",
        )
        return Particle(self.trajectory, env)

    async def replay(self, make_env: Callable[[], Env]) -> bool:
        """Repeats the history in a new environment, and says whether it came out the same.

        The trajectory becomes what really happened, so it always matches the environment.
        """
        expected = self.trajectory
        self.env = await concurrency.call(make_env, blocking=False)
        instruction = await self._call("reset", expected.task)
        require(
            isinstance(instruction, str),
            f"The environment's reset(task) must return text, not {type(instruction).__name__}. "
            "Wrap a Gymnasium environment in amc_jax.GymnasiumEnv.",
        )
        self.trajectory = Trajectory(expected.task, instruction)
        for step in expected.steps:
            if not self.trajectory.done:
                await self.execute(step.reply, step.action)
        return self.trajectory == expected

    def parse(self, reply: str) -> str:
        return getattr(self.env, "parse_action", react.parse_action)(reply) or ""

    async def execute(self, reply: str, action: str) -> None:
        """Takes one turn. A reply with no action uses up the turn and gets a reminder."""
        outcome = await self._call("step", action) if action else (react.NO_ACTION, 0.0, False)
        try:
            observation, reward, done = outcome
            valid = isinstance(observation, str) and math.isfinite(reward)
        except (TypeError, ValueError):
            valid = False
        if not valid:
            raise InputError(
                "The environment's step(action) must return (text, finite reward, done), "
                f"not {outcome!r:.200}."
            )
        step = Step(reply, action, observation, float(reward))
        self.trajectory = self.trajectory.then(step, bool(done))

    async def finish(self) -> None:
        """Applies any actions that the environment forces at the step limit, and closes it."""
        if hasattr(self.env, "final_actions") and not self.trajectory.done:
            for action in await self._call("final_actions"):
                await self.execute("", action)
        await self.close()

    async def close(self) -> None:
        env, self.env = self.env, None
        if hasattr(env, "close"):
            await concurrency.call(env.close, blocking=getattr(env, "blocking", True))

    async def _call(self, method: str, *args: Any) -> Any:
        blocking = getattr(self.env, "blocking", True)
        return await concurrency.call(getattr(self.env, method), *args, blocking=blocking)
