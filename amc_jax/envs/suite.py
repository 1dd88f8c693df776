"""A family of tasks in one environment: what the commands need beyond a single episode."""

import abc
import dataclasses
import re
from pathlib import Path
from typing import Any

from amc_jax.chat import react
from amc_jax.errors import InputError, require
from amc_jax.protocols import DEFAULT_TIMEOUT, Env, Sampler, derive_seed, scoring_of
from amc_jax.trajectory import Scoring

SPLITS = ("train", "validation", "test")


DEFAULT_ENV = "textcraft"


@dataclasses.dataclass(frozen=True)
class EnvSettings:
    """Which environment to run.

    Attributes:
      name: A built-in environment, or `module:attribute` or `file.py:attribute` for your own.
      agent: `module:function` or `file.py:function` of an agent for `AgentEnv`. It replaces `name`.
      url: The address of an AgentGym server.
      timeout: Seconds for one call of the environment.
      slots: The most slots held on a WebShop server.
      task_count: How many numbered tasks there are, if the environment does not list its own.
      task_key: The name under which an AgentGym server of unknown kind takes its task.
      max_reward: The total reward of a solved task, if the environment does not say.
      min_depth, max_depth: TextCraft: the recipe depths of its goals.
      dense_reward: TextCraft: reward progress, not only the goal.
      topics: SciWorld: keep only these task names, such as `find-plant`.
    """

    name: str | None = None
    url: str = ""
    slots: int = 8
    task_count: int = 0
    task_key: str = "data_idx"
    max_reward: float | None = None
    min_depth: int = 3
    max_depth: int = 4
    dense_reward: bool = False
    topics: tuple[str, ...] = ()
    timeout: float = DEFAULT_TIMEOUT
    agent: str = ""

    @property
    def label(self) -> str:
        return self.agent or self.name or DEFAULT_ENV

    @property
    def is_chosen(self) -> bool:
        return bool(self.agent or self.url or self.name)

    def __post_init__(self) -> None:
        require(self.timeout > 0, "env.timeout must be above 0.")
        require(self.slots >= 1, "env.slots must be at least 1.")


class Suite(abc.ABC):
    """An environment's tasks, prompts and reward scale.

    Attributes:
      guide: Tells the agent what it can do.
      briefing: Tells a value model what progress looks like.
      worked_examples: Scored trajectories for the `foa` baseline.
      max_reward: The total reward of a solved task, if it is known.
      replayable: As on an environment.
    """

    guide = ""
    briefing = "An agent works on a task. Judge how much reward it has yet to earn."
    worked_examples = ""
    assumes_max_reward = False
    max_reward: float | None = 1.0
    replayable = True

    def __init__(self, settings: EnvSettings) -> None:
        self.settings = settings

    @abc.abstractmethod
    def make(self) -> Env: ...

    @abc.abstractmethod
    def tasks(self, split: str) -> list[Any]:
        """The tasks of a split, in an order of which any first few are a fair sample."""

    def task(self, name: str, source: Path | None = None) -> Any:
        """The task that a user means by `name`, in the file `source`. None leaves it out."""
        return numbered_task(name, self.settings.task_count)

    @property
    def stated_max_reward(self) -> float | None:
        """`max_reward`, unless that is only assumed until an attempt earns more."""
        return None if self.assumes_max_reward else self.max_reward

    @property
    def scoring(self) -> Scoring:
        return scoring_of(None, self.max_reward)

    def action_parser(self) -> Any:
        """The `parse_action` of its environments, if they have their own."""
        return getattr(self.make(), "parse_action", None)

    def system_prompt(self, style: str) -> str:
        return react.system_prompt(self.guide, style)

    def stand_in(self, skill: float | None) -> Sampler:
        """Returns a seeded scripted policy that takes a useful action with probability `skill`."""
        raise InputError(
            f"{self.settings.label} has no scripted policy. Name a model with "
            "--config.policy.model=NAME, and its server with --config.policy.base_url=URL."
        )

    def close(self) -> None:  # noqa: B027
        """Releases simulators and server slots."""


def shuffled(tasks: Any) -> list[Any]:
    """Returns an order that looks random and is the same on every machine."""
    return sorted(tasks, key=lambda task: derive_seed("order", task))


def split_of(tasks: Any, split: str, test: int, validation: int) -> list[Any]:
    """Cuts tasks into disjoint splits, with `test` and `validation` as counts."""
    ordered = shuffled(tasks)
    return {
        "test": ordered[:test],
        "validation": ordered[test : test + validation],
        "train": ordered[test + validation :],
    }[split]


def split_by_share(tasks: Any, split: str) -> list[Any]:
    """Splits a user's own tasks: a quarter to test, and a tenth to validate."""
    require(tasks, "The environment lists no tasks. Give it a `tasks` list, or set env.task_count.")
    return split_of(tasks, split, max(1, len(tasks) // 4), len(tasks) // 10)


def numbered_task(name: str, count: int | None) -> int:
    name = re.sub(r"^(?:webshop|sciworld|textcraft|weather|movie)_", "", name)  # AgentGym's ids.
    span = f" from 0 to {count - 1}" if count else ""
    require(
        name.isascii() and name.isdigit() and (not count or int(name) < count),
        f"A task is a whole number{span}, not {name!r}.",
    )
    return int(name)
