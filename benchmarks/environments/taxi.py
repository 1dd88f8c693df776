"""Taxi, from `gymnasium`, in words. Every mistake can be undone."""

import functools
import random
from typing import Any

from gymnasium.envs.toy_text import taxi

from benchmarks.environments.game import Game, Place, View

ACTIONS = ("go south", "go north", "go east", "go west", "pick up", "drop off")
_STANDS = ("red", "green", "yellow", "blue")


class Taxi(Game):
    guide = f"You drive a taxi in a town of 5 by 5 blocks. Your actions: {', '.join(ACTIONS)}."

    def start(self, task: int) -> View:
        state = int(random.Random(task).choice(_town().initial_state_distrib.nonzero()[0]))
        *_, passenger, destination = _town().decode(state)
        trip = f"from the {_STANDS[passenger]} stand to the {_STANDS[destination]} stand"
        return View(f"Take the passenger {trip}.\n{_described(state)}", state)

    def step(self, place: Place, action: str) -> View:
        if action not in ACTIONS:
            return View("Nothing happens.", place.state)
        ((_, state, _, won),) = _town().P[place.state][ACTIONS.index(action)]
        blocked = "That is not possible here. " * (state == place.state)
        return View(blocked + _described(state), state, won)

    def useful(self, task: int, state: int) -> str:
        return _best_actions()[state]

    def commands(self, task: int, state: int) -> tuple[str, ...]:
        return ACTIONS

    def situation(self, task: int, state: int) -> int:
        return state


@functools.cache
def _town() -> Any:
    return taxi.TaxiEnv()


def _described(state: int) -> str:
    row, column, passenger, destination = _town().decode(state)
    aboard = passenger == len(_STANDS)
    to_row, to_column = _town().locs[destination if aboard else passenger]
    ways = [
        f"{abs(blocks)} {names[blocks > 0]}"
        for blocks, names in (
            (to_row - row, ("north", "south")),
            (to_column - column, ("west", "east")),
        )
        if blocks
    ]
    subject = "The passenger is aboard. The destination" if aboard else "The passenger"
    return f"You are in row {row}, column {column}. {subject} is {' and '.join(ways) or 'here'}."


@functools.cache
def _best_actions() -> dict[int, str]:
    """Of shortest trips, found backwards from their ends."""
    best: dict[int, str] = {}
    while found := {
        state: ACTIONS[action]
        for state, moves in _town().P.items()
        for action, ((_, after, _, won),) in moves.items()
        if state not in best and (won or after in best)
    }:
        best |= found
    return best
