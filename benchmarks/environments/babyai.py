"""BabyAI's PutNextLocalS6N4, from `minigrid`, with the agent's view put into words."""

import collections
import contextlib
import functools
import io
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

_INSIDE = range(1, 5)
_CELLS = [(x, y) for x in _INSIDE for y in _INSIDE]


class Room(NamedTuple):
    agent: Cell
    heading: int
    carried: str
    things: frozenset[tuple[Cell, str]]
    moved: str
    fixed: str


class BabyAI(Game):
    """The stand-in follows a shortest plan 18% of the time, and otherwise acts at random."""

    guide = f"You are in a small room. Your actions: {', '.join(ACTIONS)}."
    skill = 0.18

    def start(self, task: int) -> View:
        env, _, room = _level(task)
        return View(f"Your mission: {env.mission}.\n{_described(room)}", room)

    def step(self, place: Place, action: str) -> View:
        (env, things, _), room = _level(place.task), place.state
        if action not in ACTIONS:
            return View(_described(room), room)
        env.agent_pos, env.agent_dir = room.agent, room.heading
        env.carrying = env.instrs.preCarrying = things.get(room.carried)
        for cell in _CELLS:
            env.grid.set(*cell, None)
        for cell, name in room.things:
            env.put_obj(things[name], *cell)
        won = env.step(ACTIONS.index(action))[1] > 0
        room = room_of(env)
        return View(_described(room), room, won)

    def useful(self, task: int, state: Room) -> str | None:
        return _first_step(state)

    def commands(self, task: int, state: Room) -> tuple[str, ...]:
        return ACTIONS[:5]


def new_level(task: int) -> Any:
    env = levels().babyai.PutNextLocal(room_size=6, num_objs=4, max_steps=10**9)
    with contextlib.redirect_stdout(io.StringIO()):  # It prints each level that it rejects.
        env.reset(seed=task)
    return env


def room_of(env: Any) -> Room:
    cells = ((cell, env.grid.get(*cell)) for cell in _CELLS)
    return Room(
        (int(env.agent_pos[0]), int(env.agent_pos[1])),
        int(env.agent_dir),
        _name(env.carrying) if env.carrying else "",
        frozenset((cell, _name(thing)) for cell, thing in cells if thing),
        _name(env.instrs.desc_move),
        _name(env.instrs.desc_fixed),
    )


@functools.lru_cache(256)
def _level(task: int) -> tuple[Any, dict[str, Any], Room]:
    """The simulator, its things by name, and its first state."""
    env = new_level(task)
    env.gen_obs = dict  # Its picture would take most of a step's time.
    room = room_of(env)
    return env, {name: env.grid.get(*cell) for cell, name in room.things}, room


def _name(thing: Any) -> str:
    return f"{thing.color} {thing.type}"


def _described(room: Room) -> str:
    (dx, dy), (x, y) = HEADINGS[room.heading], room.agent
    wall = next(n for n in range(1, 6) if not (x + n * dx in _INSIDE and y + n * dy in _INSIDE))
    lines = [f"You see a wall {steps(wall)} forward."]
    for cell, name in sorted(room.things):
        forward, right = offset(room.agent, room.heading, cell)
        if forward >= 0:
            lines.append(f"You see a {name} {whereabouts(forward, right)}.")
    return " ".join(lines + [f"You carry a {room.carried}."] * bool(room.carried))


@functools.lru_cache(2**18)
def _first_step(start: Room) -> str | None:
    """Of a shortest plan that picks up nothing but the thing to be moved."""
    queue: collections.deque[tuple[Room, str | None]] = collections.deque([(start, None)])
    seen = {start}
    while queue:
        room, first = queue.popleft()
        (dx, dy), things = HEADINGS[room.heading], dict(room.things)
        front = room.agent[0] + dx, room.agent[1] + dy
        moves = {
            "turn left": room._replace(heading=(room.heading - 1) % 4),
            "turn right": room._replace(heading=(room.heading + 1) % 4),
        }
        if front[0] in _INSIDE and front[1] in _INSIDE and front not in things:
            beside = (things.get((front[0] + x, front[1] + y)) for x, y in HEADINGS)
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
