"""FrozenLake, from `gymnasium`, on random maps and in words. A hole is fatal."""

import collections
import functools
import random
from typing import Any

from gymnasium.envs.toy_text import frozen_lake

from amc_jax.protocols import derive_seed
from benchmarks.environments.game import Game, Place, View

_SIZE = 6
_MOVES = {"west": (0, -1), "south": (1, 0), "east": (0, 1), "north": (-1, 0)}
_GROUND = {"S": "ice", "F": "ice", "H": "a hole", "G": "the goal", "": "the shore"}


class Lake(Game):
    """The stand-in repeats its own errors, within an attempt and from one attempt to the next.

    It follows a shortest path 35% of the time. Half of its other moves are its habit for that
    cell of that task, a quarter repeat its last move, and a quarter are random.
    """

    guide = "You walk on a frozen lake. Your actions: go north, go south, go east, go west."
    skill = 0.35

    def start(self, task: int) -> View:
        view = _view(task, (0, 0))
        return view._replace(observation=f"Cross the lake to the goal.\n{view.observation}")

    def step(self, place: Place, action: str) -> View:
        env, (row, column) = _simulator(place.task), place.state
        env.s = row * _SIZE + column
        if (direction := action.removeprefix("go ")) in _MOVES:
            env.step(list(_MOVES).index(direction))
        return _view(place.task, divmod(int(env.s), _SIZE))

    def commands(self, task: int, state: tuple[int, int]) -> list[str]:
        return [f"go {name}" for name in _MOVES]

    def useful(self, task: int, state: tuple[int, int]) -> str | None:
        return _ways_to_the_goal(task).get(state)

    def mistake(self, task: int, state: Any, actions: list[str], rng: random.Random) -> str:
        kind = rng.random()
        if kind < 0.5:
            rng = random.Random(derive_seed("habit", task, state))
        elif kind < 0.75 and actions:
            return actions[-1]
        return rng.choice(self.commands(task, state))


def _view(task: int, cell: tuple[int, int]) -> View:
    (row, column), here = cell, _ground(task, cell)
    if here in ("H", "G"):
        return View(f"You reach {_GROUND[here]}.", cell, here == "G", here == "H")
    around = (
        f"To the {name} is {_GROUND[_ground(task, (row + dr, column + dc))]}."
        for name, (dr, dc) in _MOVES.items()
    )
    goal = f"The goal is {_SIZE - 1 - row} south and {_SIZE - 1 - column} east."
    return View(" ".join([goal, *around]), cell)


@functools.lru_cache(256)
def _simulator(task: int) -> Any:
    return frozen_lake.FrozenLakeEnv(desc=_map(task), is_slippery=False)


@functools.cache
def _map(task: int) -> list[str]:
    return frozen_lake.generate_random_map(_SIZE, p=0.8, seed=task)


def _ground(task: int, cell: tuple[int, int]) -> str:
    return _map(task)[cell[0]][cell[1]] if min(cell) >= 0 and max(cell) < _SIZE else ""


@functools.cache
def _ways_to_the_goal(task: int) -> dict[tuple[int, int], str]:
    ways: dict[tuple[int, int], str] = {}
    queue = collections.deque([(_SIZE - 1, _SIZE - 1)])
    while queue:
        row, column = queue.popleft()
        for name, (dr, dc) in _MOVES.items():
            before = row - dr, column - dc
            if _ground(task, before) in ("S", "F") and before not in ways:
                ways[before] = f"go {name}"
                queue.append(before)
    return ways
