"""An adapter for Gymnasium environments whose observations and actions are text."""

import numbers
from typing import Any

from amc_jax.errors import require


class GymnasiumEnv:
    """An adapter for one Gymnasium environment. A task is the seed of its `reset`."""

    def __init__(self, env: Any) -> None:
        self._env = env
        self.replayable = getattr(getattr(env, "unwrapped", env), "replayable", None)

    def reset(self, task: int | None) -> str:
        require(
            task is None or isinstance(task, numbers.Integral),
            f"A Gymnasium task is a seed, so it must be a whole number, not {task!r}.",
        )
        return str(self._env.reset(seed=int(task or 0))[0])

    def step(self, action: str) -> tuple[str, float, bool]:
        observation, reward, terminated, truncated, _ = self._env.step(action)
        return str(observation), float(reward), bool(terminated or truncated)

    def close(self) -> None:
        self._env.close()
