"""DoorKey, from `minigrid`, in words: fetch the key, open the door and reach the goal."""

import collections
import functools
from typing import Any, NamedTuple

from benchmarks.environments.game import Game, Place, View
from benchmarks.environments.minigrids import (
    ACTIONS,
    HEADINGS,
    Cell,
    levels,
    offset,
    steps,
    whereabouts,
)

_SIZE = 8
_GOAL = (_SIZE - 2, _SIZE - 2)
_NEEDED = tuple(action for action in ACTIONS if action != "drop")


class Rooms(NamedTuple):
    """`key` is None while it is carried."""

    agent: Cell
    heading: int
    key: Cell | None
    door: str


class DoorKey(Game):
    guide = f"You are in one of two rooms. Your actions: {', '.join(_NEEDED)}."

    def start(self, task: int) -> View:
        level = _level(task)
        return View(f"Your mission: {level.env.mission}.\n{level.text(level.first)}", level.first)

    def step(self, place: Place, action: str) -> View:
        level = _level(place.task)
        rooms = level.after(place.state, action) if action in _NEEDED else place.state
        return View(level.text(rooms), rooms, rooms.agent == _GOAL)

    def useful(self, task: int, state: Rooms) -> str | None:
        level = _level(task)
        firsts: dict[Rooms, str | None] = {state: None}
        queue = collections.deque([state])
        while queue and (rooms := queue.popleft()).agent != _GOAL:
            for action in _NEEDED:
                if (after := level.after(rooms, action)) not in firsts:
                    firsts[after] = firsts[rooms] or action
                    queue.append(after)
        return firsts[rooms]

    def commands(self, task: int, state: Rooms) -> tuple[str, ...]:
        return _NEEDED


def new_level(task: int) -> Any:
    env = levels().DoorKeyEnv(size=_SIZE, max_steps=10**9)
    env.reset(seed=task)
    return env


class _Level:
    def __init__(self, task: int) -> None:
        self.env = env = new_level(task)
        env.gen_obs = dict  # Its picture would take most of a step's time.
        things = {thing.type: thing for thing in env.grid.grid if thing}
        self._key, self._door = things["key"], things["door"]
        self._doorway = tuple(map(int, self._door.cur_pos))
        self.first = self._rooms()
        self.after = functools.cache(self._after)

    def text(self, rooms: Rooms) -> str:
        (dx, dy), (x, y) = HEADINGS[rooms.heading], rooms.agent
        ahead = (self.env.grid.get(x + n * dx, y + n * dy) for n in range(1, _SIZE))
        wall = next(n for n, thing in enumerate(ahead, 1) if thing and thing.type == "wall")
        seen = {"key": rooms.key, f"{rooms.door} door": self._doorway, "goal": _GOAL}
        lines = [
            f"The {name} is {whereabouts(*offset(rooms.agent, rooms.heading, cell))}."
            for name, cell in seen.items()
            if cell is not None
        ]
        carried = ["You carry the key."] * (rooms.key is None)
        return " ".join([f"A wall is {steps(wall)} forward.", *lines, *carried])

    def _after(self, rooms: Rooms, action: str) -> Rooms:
        env, door = self.env, self._door
        env.agent_pos, env.agent_dir = rooms.agent, rooms.heading
        env.carrying = None if rooms.key else self._key
        env.grid.set(*self.first.key, self._key if rooms.key else None)
        door.is_locked, door.is_open = rooms.door == "locked", rooms.door == "open"
        env.step(ACTIONS.index(action))
        return self._rooms()

    def _rooms(self) -> Rooms:
        env, door = self.env, self._door
        return Rooms(
            tuple(map(int, env.agent_pos)),
            int(env.agent_dir),
            None if env.carrying else tuple(map(int, self._key.init_pos)),
            "locked" if door.is_locked else "open" if door.is_open else "closed",
        )


_level = functools.lru_cache(256)(_Level)
