"""The suite's environments and agents.

Each agent was set by retrying alone, on training tasks, to lie near its real profile. Changing one
after steering has run on it would spoil the yardstick.
"""

import dataclasses
from typing import Any, NamedTuple

from amc_jax.envs.suite import EnvSettings
from amc_jax.util import imports
from benchmarks.environments.game import Game
from benchmarks.quality.suite.agents import Agent, Quirky
from benchmarks.quality.suite.cloned import Cloned

LIMIT_FACTORS = (1, 2, 3)


class Profile(NamedTuple):
    """How an agent fares over `tries` attempts at each task. None is unknown.

    Attributes:
      always, never: The shares of tasks that all and none of the attempts solve.
      one_try: The share of attempts that succeed.
      same_start: The share of pairs of attempts whose first three actions are the same.
    """

    name: str
    tries: int
    always: float | None
    never: float
    one_try: float
    median_steps: float | None = None
    same_start: float | None = None


TERMINAL_BENCH = Profile("Terminal-Bench 2.1, DeepSeek", 5, 50 / 89, 3 / 89, 0.79, 38, 0.0)
TAU_BENCH = Profile("tau-bench airline, GPT-4o", 4, 10 / 50, 14 / 50, 0.42, 11, 0.02)
PAPER = Profile("The paper's TextCraft, GPT-4.1-mini", 15, None, 0.272, 0.432)


@dataclasses.dataclass(frozen=True)
class Case:
    """An environment with its agent.

    Attributes:
      settings: The agent's arguments, after the game.
      limit: The usual step limit.
      held_out: Only retrying runs on it, until a design is final.
    """

    game: str
    agent: Any
    settings: tuple[float, ...]
    like: Profile
    limit: int = 20
    held_out: bool = False

    @property
    def longest_limit(self) -> int:
        return LIMIT_FACTORS[-1] * self.limit

    def open(self) -> tuple[Game, Agent]:
        game = imports.resolve(f"benchmarks.environments.{self.game}")(EnvSettings())
        return game, self.agent(game, *self.settings)


CASES = {
    "cooking": Case("cooking:Cooking", Quirky, (4.25, 7.5, 1.75), TAU_BENCH),
    "textcraft": Case("crafting:Crafting", Quirky, (2, 5.5, 1.5), PAPER),
    "babyai": Case("babyai:BabyAI", Cloned, (40, 0.8), PAPER),
    "lake": Case("lake:Lake", Cloned, (6, 3.5), TAU_BENCH),
    "orders": Case("orders:Orders", Quirky, (4, 7.5, 1.75), TAU_BENCH),
    "taxi": Case("taxi:Taxi", Quirky, (4, 7, 1.5), TERMINAL_BENCH),
    "sokoban": Case("sokoban:Sokoban", Quirky, (3, 5, 1.75), TAU_BENCH),
    "door_key": Case("door_key:DoorKey", Cloned, (6, 1.5), TAU_BENCH, limit=30),
    "shop": Case("shop:Shop", Quirky, (2.75, 5.25, 1.75), TAU_BENCH, held_out=True),
    "blocks": Case("blocks:Blocks", Quirky, (2, 5, 1.75), TAU_BENCH, held_out=True),
}
