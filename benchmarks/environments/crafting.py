"""The built-in TextCraft as a game, on goals of depth 2 to 4. Every mistake can be undone."""

import functools

from amc_jax.envs.suite import SPLITS, EnvSettings
from amc_jax.envs.textcraft import env
from amc_jax.envs.textcraft.planner import _counts_as, plan
from amc_jax.envs.textcraft.suite import TextCraftSuite
from benchmarks.environments.game import Game, Place, View

Inventory = tuple[tuple[str, int], ...]


class Crafting(Game):
    """A split has fewer goals than tasks, so its goals recur."""

    guide = env.GUIDE

    def start(self, task: int) -> View:
        return View(env.TextCraft().reset(_goal(task)), ())

    def step(self, place: Place, action: str) -> View:
        table = env.TextCraft()
        table.reset(_goal(place.task))
        table._inventory = dict(place.state)
        observation, _, won = table.step(action)
        return View(observation, tuple(sorted(table._inventory.items())), won)

    def useful(self, task: int, state: Inventory) -> str | None:
        return next(iter(_plan(task, state)), None)

    def stage(self, task: int, state: Inventory) -> tuple[object, ...]:
        actions = _plan(task, state)
        return len(actions), *actions[:1], len(state)

    def commands(self, task: int, state: Inventory) -> list[str]:
        """Any listed recipe or ingredient, unless the agent already holds what it would give."""
        held = dict(state)
        return [command for command, item in _listed(_goal(task)).items() if item not in held]


def _goal(task: int) -> str:
    goals = _goals(SPLITS[task // 1000])
    return goals[task % len(goals)]


@functools.cache
def _goals(split: str) -> list[str]:
    return TextCraftSuite(EnvSettings(min_depth=2)).tasks(split)


@functools.cache
def _listed(goal: str) -> dict[str, str]:
    recipes = env._listed_recipes(goal)
    gets = {f"get {count} {name}": name for recipe in recipes for name, count in recipe.inputs}
    return {str(recipe): recipe.item for recipe in recipes} | gets | {"inventory": ""}


def _plan(task: int, inventory: Inventory) -> list[str]:
    goal = _goal(task)
    return _plan_from(goal, tuple(held for held in inventory if held[0] in _of_use(goal)))


@functools.cache
def _of_use(goal: str) -> set[str]:
    """The items that a plan could take in."""
    recipes, names = env._listed_recipes(goal), [goal]
    for name in names:
        inputs = (n for way in recipes if _counts_as(way.item, name) for n, _ in way.inputs)
        names += set(inputs) - set(names)
    return {item for item in _listed(goal).values() if any(_counts_as(item, n) for n in names)}


@functools.lru_cache(2**16)
def _plan_from(goal: str, inventory: Inventory) -> list[str]:
    return plan(env._listed_recipes(goal), goal, dict(inventory))
