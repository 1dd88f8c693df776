"""Environments made to mislead a model of the text. They test that `auto` backs off."""

import abc
import random
from typing import Any

from amc_jax.protocols import derive_seed
from environments.game import Game, View

_LEVERS = ("pull red", "pull green", "pull blue", "pull white")
_CHATTER = ("A bell rings.", "Dust falls.", "A door slams.", "The floor shakes.", "Water drips.")
_STEPS = 20


class Simulator:
    """Enough right levers in 20 pulls win. Which one is right depends on the task and the step."""

    def __init__(self, game: "Levers") -> None:
        self._game = game

    def start(self, task: int) -> View:
        self._task, self._step, self._right = task, 0, 0
        return View(f"Open vault {task}.", (0, 0))

    def step(self, action: str) -> View:
        is_right = action == _LEVERS[derive_seed(self._task, self._step) % len(_LEVERS)]
        self._step, self._right = (
            self._step + 1,
            self._right + is_right * (self._step < self._game.counted),
        )
        text = self._game.sign(self._task, self._step, action, is_right)
        over, enough = self._step == _STEPS, self._right >= self._game.needed + self._task % 2
        return View(text, (self._step, self._right), over and enough, over and not enough)


class Levers(Game):
    guide = f"Your actions: {', '.join(_LEVERS)}."
    skill = 0.05
    counted, needed = _STEPS, 10

    @abc.abstractmethod
    def sign(self, task: int, step: int, action: str, is_right: bool) -> str: ...

    def simulator(self) -> Simulator:
        return Simulator(self)

    def useful(self, task: int, state: tuple[int, int]) -> str:
        return _LEVERS[derive_seed(task, state[0]) % len(_LEVERS)]

    def mistake(self, task: int, state: Any, actions: list[str], rng: random.Random) -> str:
        return rng.choice(_LEVERS)


class Silent(Levers):
    """The text says nothing about the reward."""

    def sign(self, task: int, step: int, action: str, is_right: bool) -> str:
        return _CHATTER[derive_seed("chatter", task, step, action) % len(_CHATTER)]


class SilentAndEarly(Silent):
    """Only the first three pulls count, so a fork after them is worth nothing."""

    counted, needed = 3, 2


class Reversing(Levers):
    """A click marks a right lever in the first 60 tasks of a split, and then a wrong one."""

    def sign(self, task: int, step: int, action: str, is_right: bool) -> str:
        return "It clicks." if is_right == (task % 1000 < 60) else "It thuds."
