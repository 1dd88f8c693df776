"""SciWorld and TextCraft on their AgentGym servers."""

import threading
from typing import Any

from amc_jax.envs.agentgym.env import ServerEnv, ServerSuite
from amc_jax.envs.sciworld import env as sciworld
from amc_jax.envs.sciworld.suite import SciWorldSuite
from amc_jax.envs.suite import split_by_share
from amc_jax.envs.textcraft import env as textcraft
from amc_jax.envs.textcraft.suite import TextCraftSuite
from amc_jax.protocols import Env, Sampler

_DEEP_GOALS = range(421, 544)  # The server sorts its goals by depth.


class SciWorldClient(ServerEnv):
    """An episode of SciWorld on its server."""

    parse_action = staticmethod(sciworld.parse_action)

    def instruction(self, reply: Any) -> str:
        return f"{reply['task_description']}\n{reply['observation']}"

    def total_reward(self, reply: Any) -> float:
        return reply["score"] / 100


class TextCraftClient(ServerEnv):
    """An episode of TextCraft on its server."""

    parse_action = staticmethod(textcraft.parse_action)
    _one_at_a_time = threading.Lock()  # The server draws its recipe list from a global generator.

    def reset(self, task: int) -> str:
        with self._one_at_a_time:
            return super().reset(task)


class SciWorldServerSuite(ServerSuite, SciWorldSuite):
    """SciWorld's tasks, played on its server.

    The splits and the stand-in's gold paths still come from a local simulator.
    """

    guide = SciWorldSuite.guide
    tasks = SciWorldSuite.tasks

    def make(self) -> Any:
        return SciWorldClient(self.server)


class TextCraftServerSuite(ServerSuite):
    """TextCraft's tasks, played on its server.

    A task is the server's index, whose goal depends on the order of that server's files.
    """

    guide = TextCraftSuite.guide
    briefing = TextCraftSuite.briefing

    def make(self) -> Env:
        return TextCraftClient(self.server)

    def tasks(self, split: str) -> list[int]:
        return split_by_share(_DEEP_GOALS, split)

    def stand_in(self, skill: float | None) -> Sampler:
        return TextCraftSuite(self.settings).stand_in(skill)
