"""The agent that `env.agent` names, with its tasks."""

import inspect
from typing import Any

from amc_jax.agents.env import AgentEnv, takes_arguments
from amc_jax.envs.custom import CustomSuite
from amc_jax.envs.suite import EnvSettings

_ATTRIBUTES = ("tasks", "briefing", "max_reward", "replayable")
_OPTIONS = ("workspace", "keep_files", "is_side_call")


class AgentSuite(CustomSuite):
    """The suite of a user's agent.

    Reads its tasks, and the options of `AgentEnv`, from the function or its module.
    """

    def factory(self, settings: EnvSettings) -> Any:
        agent = self.users_code
        homes = (inspect.getmodule(agent), agent)
        stated = {
            name: getattr(home, spelling)
            for home in homes
            for name in (*_ATTRIBUTES, *_OPTIONS)
            for spelling in (name.upper(), name)
            if hasattr(home, spelling)
        }
        options = {name: stated.pop(name) for name in _OPTIONS if name in stated}
        # The module of an agent that needs no workspace may use the name for something else.
        if takes_arguments(agent, 2) and not hasattr(agent, "workspace"):
            options = {k: v for k, v in options.items() if k not in ("workspace", "keep_files")}
        # A module's IGNORE may mean anything, so only the function's own attribute counts.
        options["ignore"] = getattr(agent, "ignore", ())
        top = stated.pop(
            "max_reward", "auto" if settings.max_reward is None else settings.max_reward
        )

        def make() -> AgentEnv:
            env = AgentEnv(agent, top, **options)
            vars(env).update(stated)
            return env

        return make
