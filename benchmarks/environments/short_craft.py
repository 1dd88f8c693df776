"""TextCraft with short texts, for a language model on a CPU. Its rules are unchanged.

The goals are those of depth 2 that take at most five actions. A task lists the recipes of one
shortest plan and two others, where the full game lists about thirteen. One error message
loses the Python object that it quotes.

Goals that differ only in colour, wood or a tool's material are one family, and no family is in
both splits. The test split has one goal from each of its families, and there is no third split.
"""

import collections
import functools
import itertools
import re

from amc_jax.envs.suite import shuffled, split_of
from amc_jax.envs.textcraft import env
from amc_jax.envs.textcraft.planner import plan
from amc_jax.envs.textcraft.recipes import recipe_book
from amc_jax.envs.textcraft.stand_in import ScriptedCrafter
from amc_jax.envs.textcraft.suite import TextCraftSuite
from amc_jax.trajectory import Message

_LONGEST_PLAN, _DISTRACTORS = 5, 2
_TEST_FAMILIES = 48
_VARIANT = re.compile(
    r"^(light |dark )?(black|blue|brown|cyan|gray|green|lime|magenta|orange|pink|purple|red|white"
    r"|yellow|acacia|birch|crimson|jungle|oak|spruce|warped) "
    r"|^\w+ (?=axe|hoe|pickaxe|shovel|sword|banner)"
)
_PROMPT = "Craft the goal item. Reply with one command: get COUNT ITEM, or a crafting command."


class ShortEpisode(env.TextCraft):
    def reset(self, task: str) -> str:
        super().reset(task)
        return _task_text(task)

    def step(self, action: str) -> tuple[str, float, bool]:
        observation, reward, done = super().step(action)
        return observation.partition(" for ItemTagWithCount(")[0], reward, done


class Expert(ScriptedCrafter):
    """Gives the demonstrations, as bare commands."""

    def reply(self, messages: list[Message], seed: int) -> str:
        return super().reply(messages, seed).partition("Action: ")[2]


class ShortCraft(TextCraftSuite):
    def make(self) -> ShortEpisode:
        return ShortEpisode()

    def system_prompt(self, style: str) -> str:
        return _PROMPT

    def stand_in(self, skill: float | None) -> Expert:
        return Expert(1.0)

    def tasks(self, split: str) -> list[str]:
        book = recipe_book()
        families = collections.defaultdict(list)
        for goal in shuffled(book.recipes):
            if book.depth(goal) == 2 and len(_plan(goal)) <= _LONGEST_PLAN:
                families[_VARIANT.sub("", goal)].append(goal)
        chosen = [families[name] for name in split_of(families, split, _TEST_FAMILIES, 0)]
        if split != "train":
            return [goals[0] for goals in chosen]
        # The families take turns, so that the first goals are as varied as they can be.
        return [goal for turn in itertools.zip_longest(*chosen) for goal in turn if goal]


@functools.cache
def _plan(goal: str) -> list[str]:
    return plan(env._listed_recipes(goal), goal, {})


@functools.cache
def _task_text(goal: str) -> str:
    listed = env._listed_recipes(goal)
    crafted = {action.partition(" using ")[0] for action in _plan(goal)}
    others = [recipe for recipe in listed if str(recipe).partition(" using ")[0] not in crafted]
    recipes = "\n".join(str(recipe) for recipe in listed if recipe not in others[_DISTRACTORS:])
    return f"Crafting commands:\n{recipes}\n\nGoal: craft {goal}."
