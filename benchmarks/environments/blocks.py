"""The blocks world: build one tower with a single hand. Every mistake can be undone."""

import functools
import random
from typing import NamedTuple

from benchmarks.environments.game import Game, Place, View

_COLOURS = ("red", "blue", "green", "yellow", "white", "black", "orange", "purple")
_TABLE = "the table"

Tower = tuple[str, ...]  # From the bottom up.


class Scene(NamedTuple):
    """The towers in sorted order, and the block in the hand."""

    towers: tuple[Tower, ...]
    held: str = ""


class Blocks(Game):
    guide = (
        "You move blocks, one at a time. Your actions: take COLOUR, put it on COLOUR, "
        f"put it on {_TABLE}."
    )

    def start(self, task: int) -> View:
        goal, scene = _puzzle(task)
        wish = f"Build this tower, from the bottom up: {', '.join(goal)}."
        return View(f"{wish}\n{_described(scene)}", scene)

    def step(self, place: Place, action: str) -> View:
        towers, held = place.state
        if action not in self.commands(place.task, place.state):
            return View("You cannot do that.", place.state)
        top = action.split()[-1]
        if not held:
            towers, held = [t[:-1] if t[-1] == top else t for t in towers], top
        elif action.endswith(_TABLE):
            towers, held = [*towers, (held,)], ""
        else:
            towers, held = [(*t, held) if t[-1] == top else t for t in towers], ""
        scene = Scene(tuple(sorted(filter(None, towers))), held)
        return View(_described(scene), scene, scene.towers == (_puzzle(place.task)[0],))

    def useful(self, task: int, state: Scene) -> str:
        goal = _puzzle(task)[0]
        base = next((tower for tower in state.towers if tower[0] == goal[0]), ())
        is_clear = base == goal[: len(base)]
        if state.held:
            fits = is_clear and base and state.held == goal[len(base)]
            return f"put it on {base[-1] if fits else _TABLE}"
        if not is_clear:
            return f"take {base[-1]}"
        return f"take {next(tower for tower in state.towers if goal[len(base)] in tower)[-1]}"

    def commands(self, task: int, state: Scene) -> list[str]:
        tops = [tower[-1] for tower in state.towers]
        if state.held:
            return [f"put it on {place}" for place in (*tops, _TABLE)]
        return [f"take {top}" for top in tops]

    def situation(self, task: int, state: Scene) -> Scene:
        return state


def _described(scene: Scene) -> str:
    towers = "; ".join(" under ".join(tower) for tower in scene.towers)
    return f"On the table: {towers}. You hold {scene.held or 'nothing'}."


@functools.cache
def _puzzle(task: int) -> tuple[Tower, Scene]:
    rng = random.Random(task)
    goal = tuple(rng.sample(_COLOURS, rng.randint(4, 5)))
    blocks, cut = rng.sample(goal, len(goal)), rng.randrange(1, len(goal))
    return goal, Scene(tuple(sorted([tuple(blocks[:cut]), tuple(blocks[cut:])])))
