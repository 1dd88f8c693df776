"""Environments made to mislead a model of the text. They test that `auto` backs off."""

import abc
from typing import Any

from amc_jax.protocols import derive_seed
from benchmarks.environments.game import Game, Place, View

_LEVERS = ("pull red", "pull green", "pull blue", "pull white")
_CHATTER = ("A bell rings.", "Dust falls.", "A door slams.", "The floor shakes.", "Water drips.")
_STEPS = 20


class Levers(Game):
    """Enough right levers in 20 pulls win. The right one depends on the task and the step."""

    guide = f"Your actions: {', '.join(_LEVERS)}."
    skill = 0.05
    counted, needed = _STEPS, 10

    @abc.abstractmethod
    def sign(self, task: int, step: int, action: str, is_right: bool) -> str: ...

    def start(self, task: int) -> View:
        return View(f"Open vault {task}.", (0, 0))

    def step(self, place: Place, action: str) -> View:
        task, (step, right) = place.task, place.state
        is_right = action == self.useful(task, place.state)
        step, right = step + 1, right + is_right * (step < self.counted)
        over, enough = step == _STEPS, right >= self.needed + task % 2
        text = self.sign(task, step, action, is_right)
        return View(text, (step, right), over and enough, over and not enough)

    def useful(self, task: int, state: tuple[int, int]) -> str:
        return _LEVERS[derive_seed(task, state[0]) % len(_LEVERS)]

    def commands(self, task: int, state: Any) -> tuple[str, ...]:
        return _LEVERS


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
