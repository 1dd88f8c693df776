"""CookingWorld, from `textworld-express`: one room, two ingredients, four distractors."""

import random
import re

from benchmarks.environments.express import ExpressGame, Scene

_CUT = {"chop": "chopped", "dice": "diced", "slice": "sliced"}


class Cooking(ExpressGame):
    """The stand-in acts usefully 27% of the time. A wrong cut, heat or bite is fatal."""

    name = "cookingworld"
    parameters = "numLocations=1,numIngredients=2,numDistractorItems=4,limitInventorySize=0"
    guide = "You are in a kitchen. Open, take, read, cut and cook things; then prepare the meal."
    skill = 0.27

    def useful(self, task: int, state: Scene) -> str | None:
        """The first command of the simulator's gold path that is still to be done."""
        for last in ("eat meal", "take meal", "prepare meal"):
            if last in state.commands:
                return last
        gold = self.gold_path(task)
        cuts = any(command.split()[0] in _CUT for command in gold)
        for index, command in enumerate(gold):
            verb, _, thing = re.sub(r" in .*", "", command).partition(" ")
            held = next((line for line in state.inventory.split("\n") if line.endswith(thing)), "")
            if verb == "take" and not held and thing != "cookbook" and (cuts or thing != "knife"):
                return command if command in state.commands else _opening(gold[:index], state)
            if verb in _CUT and _CUT[verb] not in held:
                return command
            if verb == "cook" and not re.search("fried|grilled|roasted", held):
                return command
        return None

    def stage(self, task: int, state: Scene) -> tuple[str | None, int]:
        return self.useful(task, state), state.inventory.count("\n")

    def mistake(self, task: int, state: Scene, actions: list[str], rng: random.Random) -> str:
        """Half are commands of any kind; the rest only open, take or look."""
        if rng.random() < 0.5:
            return super().mistake(task, state, actions, rng)
        harmless = ("open", "take", "examine", "read", "look", "inventory")
        return rng.choice([command for command in state.commands if command.startswith(harmless)])


def _opening(earlier: list[str], state: Scene) -> str | None:
    """The gold path opens a thing's container last before it takes the thing."""
    closed = [command for command in state.commands if command.startswith("open ")]
    return next((command for command in [*earlier[::-1], *closed] if command in closed), None)
