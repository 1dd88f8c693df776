"""BabyAI's PutNextLocalS6N4, from `minigrid`, with the agent's view put into words."""

import collections
import contextlib
import functools
import os
import random
from typing import Any, NamedTuple

from environments.game import Game, View

ACTIONS = ("turn left", "turn right", "go forward", "pick up", "drop", "toggle")
_HEADINGS = ((1, 0), (0, 1), (-1, 0), (0, -1))
_INSIDE = range(1, 5)

Cell = tuple[int, int]


class Room(NamedTuple):
    agent: Cell
    heading: int
    carried: str
    things: frozenset[tuple[Cell, str]]
    moved: str
    fixed: str


class Simulator:
    def __init__(self) -> None:
        os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
        from minigrid.envs.babyai import PutNextLocal

        self._env: Any = PutNextLocal(room_size=6, num_objs=4, max_steps=10**6)

    def start(self, task: int) -> View:
        with open(os.devnull, "w") as nowhere, contextlib.redirect_stdout(nowhere):
            self._env.reset(seed=task)  # It prints each level that it rejects.
        view = self._view(won=False)
        return view._replace(observation=f"Your mission: {self._env.mission}.\n{view.observation}")

    def step(self, action: str) -> View:
        if action not in ACTIONS:
            return self._view(won=False)
        return self._view(won=self._env.step(ACTIONS.index(action))[1] > 0)

    def _view(self, won: bool) -> View:
        env = self._env
        cells = (((x, y), env.grid.get(x, y)) for x in _INSIDE for y in _INSIDE)
        room = Room(
            (int(env.agent_pos[0]), int(env.agent_pos[1])),
            int(env.agent_dir),
            _name(env.carrying) if env.carrying else "",
            frozenset((cell, _name(thing)) for cell, thing in cells if thing),
            _name(env.instrs.desc_move),
            _name(env.instrs.desc_fixed),
        )
        return View(_described(room), room, won)


class BabyAI(Game):
    """The stand-in follows a shortest plan 18% of the time, and otherwise acts at random."""

    guide = f"You are in a small room. Your actions: {', '.join(ACTIONS)}."
    skill = 0.18

    def simulator(self) -> Simulator:
        return Simulator()

    def useful(self, task: int, state: Room) -> str | None:
        return _first_step(state)

    def mistake(self, task: int, state: Room, actions: list[str], rng: random.Random) -> str:
        return rng.choice(ACTIONS[:5])


def _name(thing: Any) -> str:
    return f"{thing.color} {thing.type}"


def _described(room: Room) -> str:
    (dx, dy), (x, y) = _HEADINGS[room.heading], room.agent
    wall = next(n for n in range(1, 6) if not (x + n * dx in _INSIDE and y + n * dy in _INSIDE))
    lines = [f"You see a wall {_steps(wall)} forward."]
    for (tx, ty), name in sorted(room.things):
        forward, right = (tx - x) * dx + (ty - y) * dy, (ty - y) * dx - (tx - x) * dy
        if forward >= 0:
            side = [f"{_steps(abs(right))} {'right' if right > 0 else 'left'}"] * bool(right)
            ahead = [f"{_steps(forward)} forward"] * bool(forward)
            lines.append(f"You see a {name} {' and '.join(side + ahead)}.")
    return " ".join(lines + [f"You carry a {room.carried}."] * bool(room.carried))


def _steps(count: int) -> str:
    return f"{count} step{'s' * (count > 1)}"


@functools.lru_cache(2**18)
def _first_step(start: Room) -> str | None:
    """Of a shortest plan that picks up nothing but the thing to be moved."""
    queue: collections.deque[tuple[Room, str | None]] = collections.deque([(start, None)])
    seen = {start}
    while queue:
        room, first = queue.popleft()
        (dx, dy), things = _HEADINGS[room.heading], dict(room.things)
        front = room.agent[0] + dx, room.agent[1] + dy
        moves = {
            "turn left": room._replace(heading=(room.heading - 1) % 4),
            "turn right": room._replace(heading=(room.heading + 1) % 4),
        }
        if front[0] in _INSIDE and front[1] in _INSIDE and front not in things:
            beside = (things.get((front[0] + x, front[1] + y)) for x, y in _HEADINGS)
            if room.carried == room.moved and room.fixed in beside:
                return first or "drop"
            moves["go forward"] = room._replace(agent=front)
            if room.carried not in ("", room.moved):
                dropped = room.things | {(front, room.carried)}
                moves["drop"] = room._replace(carried="", things=dropped)
        elif things.get(front) == room.moved and not room.carried:
            left = room.things - {(front, room.moved)}
            moves["pick up"] = room._replace(carried=room.moved, things=left)
        for action, after in moves.items():
            if after not in seen:
                seen.add(after)
                queue.append((after, first or action))
    return None
