"""Plans from listed recipes alone, for the scripted policy and the dense reward."""

import functools
import math
from collections.abc import Mapping, Sequence

from amc_jax.envs.textcraft.recipes import Recipe

_KINDS = ("planks", "wool")  # The only groups that recipes ask for.
_MAX_DEPTH = 6


def plan(recipes: Sequence[Recipe], goal: str, inventory: Mapping[str, int]) -> list[str]:
    """Returns a short list of actions that makes `goal` from `inventory`."""

    @functools.cache
    def ways(name: str) -> list[Recipe]:
        return [recipe for recipe in recipes if _counts_as(recipe.item, name)]

    def obtain(
        name: str, count: int, stock: dict[str, int], above: tuple[str, ...]
    ) -> tuple[list[str], str, dict[str, int]] | None:
        """The actions, the item that they supply for `name`, and the stock once it is used."""
        for item, held in stock.items():
            if held >= count and _counts_as(item, name):
                return [], item, {**stock, item: held - count}
        if not ways(name):
            return [f"get {count - stock.get(name, 0)} {name}"], name, {**stock, name: 0}
        options = (make(way, count, stock, above) for way in ways(name) if way.item not in above)
        return min(filter(None, options), key=lambda option: len(option[0]), default=None)

    def make(
        recipe: Recipe, count: int, stock: dict[str, int], above: tuple[str, ...]
    ) -> tuple[list[str], str, dict[str, int]] | None:
        if len(above) > _MAX_DEPTH:
            return None
        batches = math.ceil((count - stock.get(recipe.item, 0)) / recipe.count)
        actions, inputs = [], []
        for name, needed in recipe.inputs:
            supply = obtain(name, needed * batches, stock, (*above, recipe.item))
            if supply is None:
                return None
            actions += supply[0]
            inputs.append((supply[1], needed))
            stock = supply[2]
        actions += [str(Recipe(recipe.item, recipe.count, tuple(inputs)))] * batches
        left = stock.get(recipe.item, 0) + batches * recipe.count - count
        return actions, recipe.item, {**stock, recipe.item: left}

    found = obtain(goal, 1, dict(inventory), ())
    return found[0] if found else []


def _counts_as(item: str, name: str) -> bool:
    # White wool is in no group: it is what the other colours are dyed from.
    return item == name or (name in _KINDS and item.endswith(name) and item != "white wool")
