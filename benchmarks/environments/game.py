"""What the benchmark environments share: a simulator's answers, remembered by state.

Remembering each transition makes a fork free, and lets a stand-in look up the state that a chat
has reached.
"""

import abc
import asyncio
import dataclasses
import functools
import random
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

from amc_jax.chat import replies
from amc_jax.envs.suite import EnvSettings, Suite
from amc_jax.protocols import Request, Sampler

_REMEMBERED_TASKS = 256
_FIRST_TASK = {"train": 0, "validation": 1000, "test": 2000}
TASKS_PER_SPLIT = 1000


class View(NamedTuple):
    """`state` must decide all that can follow."""

    observation: str
    state: Hashable
    won: bool = False
    lost: bool = False


@dataclasses.dataclass(eq=False, slots=True)
class Place:
    """A state, the first way that was found to it, and the moves that were tried from it."""

    task: int
    state: Any
    path: tuple[str, ...]
    moves: dict[str, tuple[View, "Place"]] = dataclasses.field(default_factory=dict)


class Game(Suite):
    """A task is a seed. The only reward is 1 for a win."""

    skill = 0.2

    def __init__(self, settings: EnvSettings) -> None:
        super().__init__(settings)
        self.opening = functools.lru_cache(_REMEMBERED_TASKS)(self._opening)

    @abc.abstractmethod
    def start(self, task: int) -> View: ...

    @abc.abstractmethod
    def step(self, place: Place, action: str) -> View: ...

    @abc.abstractmethod
    def useful(self, task: int, state: Any) -> str | None:
        """What an expert would do, if it sees a way on."""

    @abc.abstractmethod
    def commands(self, task: int, state: Any) -> Sequence[str]:
        """What an agent might think of doing."""

    def situation(self, task: int, state: Any) -> object:
        """States with one situation pose the same question, so an agent errs alike in them."""
        return self.useful(task, state)

    def stage(self, task: int, state: Any) -> Hashable:
        """States at one stage are about equally promising. It stands for them where they abound."""
        return state

    def mistake(self, task: int, state: Any, actions: list[str], rng: random.Random) -> str:
        return rng.choice(self.commands(task, state))

    def make(self) -> "Episode":
        return Episode(self)

    def stand_in(self, skill: float | None) -> Sampler:
        return StandIn(self, self.skill if skill is None else skill)

    def tasks(self, split: str) -> list[int]:
        return list(range(_FIRST_TASK[split], _FIRST_TASK[split] + TASKS_PER_SPLIT))

    def move(self, place: Place, action: str) -> tuple[View, Place]:
        if action not in place.moves:
            view = self.step(place, action)
            reached = Place(place.task, view.state, (*place.path, action))
            if not (view.won or view.lost):
                reached = self.opening(place.task)[2].setdefault(view.state, reached)
            place.moves[action] = view, reached
        return place.moves[action]

    def _opening(self, task: int) -> tuple[View, Place, dict[Hashable, Place]]:
        view = self.start(task)
        place = Place(task, view.state, ())
        return view, place, {view.state: place}


class Episode:
    blocking = False
    max_reward = 1.0

    def __init__(self, game: Game, place: Any = None) -> None:
        self._game = game
        self.place = place

    def reset(self, task: int) -> str:
        view, self.place, _ = self._game.opening(task)
        return view.observation

    def step(self, action: str) -> tuple[str, float, bool]:
        view, self.place = self._game.move(self.place, action)
        return view.observation, float(view.won), view.won or view.lost

    def fork(self) -> "Episode":
        return Episode(self._game, self.place)


class StandIn(Sampler):
    """Acts usefully with probability `skill`, afresh at each step. It sees the true state."""

    def __init__(self, game: Game, skill: float) -> None:
        self._game = game
        self._skill = skill

    async def sample(self, request: Request) -> list[str]:
        await asyncio.sleep(0)  # Particles take turns, as they would while waiting on a server.
        actions = [_action_in(m["content"]) for m in request.messages if m["role"] == "assistant"]
        place = self._game.opening(request.task)[1]
        for action in actions:
            place = self._game.move(place, action)[1]
        return [f"Action: {self.act(place, actions, random.Random(s))}" for s in request.seeds]

    def act(self, place: Place, actions: list[str], rng: random.Random) -> str:
        useful = rng.random() < self._skill and self._game.useful(place.task, place.state)
        return useful or self._game.mistake(place.task, place.state, actions, rng)


_action_in = functools.lru_cache(2**16)(replies.parse_action)
