"""TextCraft's goals and splits."""

from pathlib import Path

from amc_jax.envs.suite import Suite, numbered_task, shuffled, split_of
from amc_jax.envs.textcraft.env import GUIDE, TextCraft, goal_named
from amc_jax.envs.textcraft.recipes import recipe_book
from amc_jax.envs.textcraft.stand_in import ScriptedCrafter
from amc_jax.errors import InputError
from amc_jax.util import task_lists

BRIEFING = (
    "An agent is crafting a Minecraft item from listed recipes. It makes progress by fetching "
    "raw materials and crafting the parts that the goal needs. Failed commands and unrelated "
    "items waste its steps. The score runs from 0 to 1."
)
_GOAL_TABLE = "textcraft_crafting_depths.csv"


class TextCraftSuite(Suite):
    """TextCraft's goals, played in this process."""

    guide = GUIDE
    briefing = BRIEFING

    def make(self) -> TextCraft:
        return TextCraft(self.settings.dense_reward)

    def stand_in(self, skill: float | None) -> ScriptedCrafter:
        return ScriptedCrafter() if skill is None else ScriptedCrafter(skill)

    def tasks(self, split: str) -> list[str]:
        """Returns a split's goals. Each depth is split by itself, whatever the filter."""
        book, settings = recipe_book(), self.settings
        chosen = []
        for depth in range(settings.min_depth, settings.max_depth + 1):
            goals = [goal for goal in book.recipes if book.depth(goal) == depth]
            chosen += split_of(goals, split, len(goals) * 35 // 100, len(goals) * 20 // 100)
        return shuffled(chosen)

    def task(self, name: str, source: Path | None = None) -> str | None:
        """Returns a goal's name, or a row of the goal table that the paper's task lists come with.

        Those lists hold goals of every depth, so the depth filter applies to them.
        """
        if not name.isdigit():
            return goal_named(name)
        if source is None or not source.with_name(_GOAL_TABLE).exists():
            raise InputError(
                f"TextCraft tasks are goal names, such as 'bookshelf', not numbers like {name}. "
                f"A file of row numbers needs {_GOAL_TABLE} beside it."
            )
        goals = [entry for _, entry in task_lists.read_list(source.with_name(_GOAL_TABLE))]
        goal = goal_named(goals[numbered_task(name, len(goals))])
        kept = self.settings.min_depth <= recipe_book().depth(goal) <= self.settings.max_depth
        return goal if kept else None
