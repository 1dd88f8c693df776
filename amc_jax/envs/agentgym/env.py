"""An episode in one slot of an AgentGym server. No server has snapshots, so forks replay."""

import contextlib
from typing import Any

from amc_jax.envs.agentgym.server import Server, Slot
from amc_jax.envs.suite import EnvSettings, Suite, split_by_share
from amc_jax.errors import ServiceError
from amc_jax.protocols import Env


class ServerEnv:
    """An episode on an AgentGym server.

    Speaks the dialect that most servers share. A step's `score` or `reward` is the total.
    """

    replayable = True

    def __init__(self, server: Server, task_key: str = "data_idx") -> None:
        self._server = server
        self._task_key = task_key
        self._slot: Slot | None = None
        self._total = 0.0

    def reset(self, task: int) -> str:
        self.close()
        self._total = 0.0
        while slot := self._server.take_idle():
            with contextlib.suppress(ServiceError):  # It may date from before a restart.
                return self._reset(slot, task)
        return self._reset(self._server.create(self.create_body(task)), task)

    def step(self, action: str) -> tuple[str, float, bool]:
        assert self._slot is not None, "reset comes first"
        reply = self._server.post("/step", self._slot, action=action)
        with self._server.reading(reply):
            before, self._total = self._total, self.total_reward(reply)
            return self.observation(reply), self._total - before, bool(reply["done"])

    def close(self) -> None:
        slot, self._slot = self._slot, None
        if slot is not None:
            self._server.release(slot)

    def create_body(self, task: int) -> dict[str, Any]:
        return {}

    def instruction(self, reply: Any) -> str:
        if isinstance(reply, list):
            return str(reply[0])
        return reply if isinstance(reply, str) else self.observation(reply)

    def observation(self, reply: Any) -> str:
        return str(reply["observation" if "observation" in reply else "state"])

    def total_reward(self, reply: Any) -> float:
        return float(reply["score" if "score" in reply else "reward"])

    def _reset(self, slot: Slot, task: int) -> str:
        reply = self._server.post("/reset", slot, **{self._task_key: task})
        self._slot = slot
        with self._server.reading(reply):
            return self.instruction(reply)


class ServerSuite(Suite):
    """Any other AgentGym server. Describe its actions in the file that `prompts.agent` names."""

    guide = "You are an agent in a text environment. Read what it tells you, and complete the task."

    def __init__(self, settings: EnvSettings) -> None:
        super().__init__(settings)
        self.server = Server(settings.url)
        self.max_reward = settings.max_reward or 1.0

    def make(self) -> Env:
        return ServerEnv(self.server, self.settings.task_key)

    def tasks(self, split: str) -> list[int]:
        return split_by_share(range(self.settings.task_count), split)

    def close(self) -> None:
        self.server.close()
        super().close()
