"""Sokoban with two boxes. A box in a corner is lost, but the attempt goes on."""

import collections
import functools
import itertools
import random
from typing import NamedTuple

from benchmarks.environments.game import Game, Place, View

_SIZE = 7  # With the outer walls.
_MOVES = {"up": -_SIZE, "down": _SIZE, "left": -1, "right": 1}
_INNER_WALLS = 5
_SOLUTION_LENGTHS = range(8, 19)

State = tuple[int, tuple[int, ...]]  # The cells of the player and of the boxes.


class Puzzle(NamedTuple):
    """`ways` has the next move of a shortest solution, for each state that has one."""

    floor: frozenset[int]
    targets: tuple[int, ...]
    first: State
    ways: dict[State, str]


class Sokoban(Game):
    guide = (
        "You are @ on a map with walls #, boxes $ and targets x; a box on a target is *. Walk into "
        f"a box to push it. You cannot pull. Your actions: {', '.join(_MOVES)}."
    )

    def start(self, task: int) -> View:
        puzzle = _puzzle(task)
        return View(f"Push each box onto a target.\n{_map(puzzle, puzzle.first)}", puzzle.first)

    def step(self, place: Place, action: str) -> View:
        puzzle, (player, boxes) = _puzzle(place.task), place.state
        to, beyond = (player + n * _MOVES.get(action, 0) for n in (1, 2))
        if to not in puzzle.floor or (to in boxes and beyond not in puzzle.floor - set(boxes)):
            event, state = "The way is blocked.", place.state
        elif to in boxes:
            event = f"You push a box{' onto a target' * (beyond in puzzle.targets)}."
            state = to, _moved(boxes, to, beyond)
        else:
            event, state = "You walk.", (to, boxes)
        return View(f"{event}\n{_map(puzzle, state)}", state, state[1] == puzzle.targets)

    def useful(self, task: int, state: State) -> str | None:
        return _puzzle(task).ways.get(state)

    def commands(self, task: int, state: State) -> tuple[str, ...]:
        return tuple(_MOVES)

    def situation(self, task: int, state: State) -> State:
        return state


def _moved(boxes: tuple[int, ...], source: int, to: int) -> tuple[int, ...]:
    return tuple(sorted(to if box == source else box for box in boxes))


def _map(puzzle: Puzzle, state: State) -> str:
    signs = dict.fromkeys(puzzle.floor, ".") | dict.fromkeys(puzzle.targets, "x")
    signs |= {box: "*" if box in puzzle.targets else "$" for box in state[1]} | {state[0]: "@"}
    rows = (range(row * _SIZE, (row + 1) * _SIZE) for row in range(_SIZE))
    return "\n".join(" ".join(signs.get(cell, "#") for cell in row) for row in rows)


@functools.lru_cache(256)
def _puzzle(task: int) -> Puzzle:
    """Plays backwards from the solved states, so every puzzle has a solution."""
    rng, inner = random.Random(task), range(1, _SIZE - 1)
    cells = [row * _SIZE + column for row, column in itertools.product(inner, inner)]
    while True:
        floor = rng.sample(cells, len(cells) - _INNER_WALLS)
        targets = tuple(sorted(floor[:2]))
        lengths: dict[State, int] = {(cell, targets): 0 for cell in floor[2:]}
        ways, queue = {}, collections.deque(lengths)
        while queue:
            player, boxes = state = queue.popleft()
            for name, move in _MOVES.items():
                if (before := player - move) in floor and before not in boxes:
                    for earlier in (before, boxes), (before, _moved(boxes, player + move, player)):
                        if earlier not in lengths:
                            lengths[earlier], ways[earlier] = lengths[state] + 1, name
                            queue.append(earlier)
        if starts := [state for state, length in lengths.items() if length in _SOLUTION_LENGTHS]:
            return Puzzle(frozenset(floor), targets, rng.choice(starts), ways)
