"""A user's own environment, named by import path."""

import inspect
import sys
from pathlib import Path
from typing import Any

from amc_jax.envs.gymnasium import GymnasiumEnv
from amc_jax.envs.suite import EnvSettings, Suite, split_by_share
from amc_jax.errors import require, require_choice
from amc_jax.protocols import Env, is_replayable, is_top_assumed, scoring_of
from amc_jax.trajectory import Scoring
from amc_jax.util import concurrency, imports, task_lists


class CustomSuite(Suite):
    """The suite of a user's own environment.

    Reads `tasks`, `system_prompt`, `briefing` and `max_reward` from one instance.
    """

    def __init__(self, settings: EnvSettings) -> None:
        super().__init__(settings)
        self._factory = self.factory(settings)
        sample = self._factory()
        require(
            hasattr(sample, "reset") and hasattr(sample, "step"),
            f"{settings.name} must make an object with reset(task) and step(action).",
        )
        self._system_prompt = getattr(sample, "system_prompt", "")
        self._parse_action = getattr(sample, "parse_action", None)
        self.briefing = getattr(sample, "briefing", self.briefing)
        self._scoring = scoring_of(sample, settings.max_reward)
        self.max_reward = self._scoring.max_reward
        self.assumes_max_reward = is_top_assumed(sample)
        self.replayable = is_replayable(sample)
        tasks = getattr(sample, "tasks", range(settings.task_count))
        self._tasks = {str(task): task for task in (tasks() if callable(tasks) else tasks)}
        require(
            not any(" at 0x" in name for name in self._tasks),
            "Tasks are stored by their str(), which must be the same in every run. Use ids.",
        )
        closing = sample.close() if hasattr(sample, "close") else None
        if inspect.iscoroutine(closing):
            concurrency.run(closing)

    @property
    def users_code(self) -> Any:
        """The class or function that the config names."""
        return imports.resolve(self.settings.label)

    def factory(self, settings: EnvSettings) -> Any:
        return self.users_code

    def make(self) -> Env:
        env = self._factory()
        gymnasium = sys.modules.get("gymnasium")
        return GymnasiumEnv(env) if gymnasium and isinstance(env, gymnasium.Env) else env

    @property
    def scoring(self) -> Scoring:
        return self._scoring

    def action_parser(self) -> Any:
        return self._parse_action

    def system_prompt(self, style: str) -> str:
        return self._system_prompt

    def tasks(self, split: str) -> list[Any]:
        return split_by_share(list(self._tasks.values()), split)

    def task(self, name: str, source: Path | None = None) -> Any:
        if not self._tasks:
            task_lists.check_task(name)
            return int(name) if name.isdecimal() else name
        require_choice("task", name, self._tasks)
        return self._tasks[name]
