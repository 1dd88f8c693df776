"""The agent that `env.agent` names, with its tasks."""

import inspect
from typing import Any

from amc_jax.envs.agent.env import AgentEnv
from amc_jax.envs.custom import CustomSuite
from amc_jax.envs.suite import EnvSettings
from amc_jax.plumbing import imports


class AgentSuite(CustomSuite):
    """Reads `tasks`, `briefing`, `max_reward` and `replayable` from the function or its module."""

    def factory(self, settings: EnvSettings) -> Any:
        agent = imports.resolve(settings.agent)
        homes = (inspect.getmodule(agent), agent)
        stated = {
            name: getattr(home, spelling)
            for home in homes
            for name in ("tasks", "briefing", "max_reward", "replayable")
            for spelling in (name.upper(), name)
            if hasattr(home, spelling)
        }

        def make() -> AgentEnv:
            env = AgentEnv(agent, 1.0 if settings.max_reward is None else settings.max_reward)
            vars(env).update(stated)
            return env

        return make
