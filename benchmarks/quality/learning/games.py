"""Small games with a scripted stand-in, whose true value follows from summing over all futures."""

import abc
import functools
import random
from collections.abc import Hashable
from typing import Any, NamedTuple

from amc_jax import Step, Trajectory
from amc_jax.protocols import derive_seed

FIRST_TASK = {"train": 0, "validation": 10_000, "test": 20_000}


class Move(NamedTuple):
    """An action, the chance that the stand-in takes it, and what follows. No `state` ends it."""

    action: str
    chance: float
    observation: str
    state: Hashable
    reward: float = 0.0


class Game(abc.ABC):
    """An environment for `amc-jax`, with its stand-in and its true value. A task is a seed."""

    blocking = False
    horizon: int
    first_state: Hashable
    briefing: str

    @abc.abstractmethod
    def instruction(self, task: int) -> str: ...

    @abc.abstractmethod
    def moves(self, task: int, step: int, state: Any) -> list[Move]: ...

    def reset(self, task: int) -> str:
        self._task, self._step, self._state = task, 0, self.first_state
        return self.instruction(task)

    def step(self, action: str) -> tuple[str, float, bool]:
        move = next(move for move in self._open_moves() if move.action == action)
        self._step, self._state = self._step + 1, move.state
        return move.observation, move.reward, move.state is None or self._step == self.horizon

    def act(self, rng: random.Random) -> str:
        moves = self._open_moves()
        return rng.choices(moves, [move.chance for move in moves])[0].action

    @classmethod
    def stand_in(cls, messages: list[dict[str, str]], *, seed: int) -> str:
        """The stand-in as a policy. Its chances are the same in every task."""
        said = [message["content"] for message in messages if message["role"] == "assistant"]
        (game := cls()).replay(0, [reply.removeprefix("Action: ") for reply in said])
        return f"Action: {game.act(random.Random(seed))}"

    def replay(self, task: int, actions: list[str]) -> None:
        self.reset(task)
        for action in actions:
            self.step(action)

    def attempt(self, task: int, seed: int) -> Trajectory:
        rng, played = random.Random(derive_seed(task, seed)), Trajectory(task, self.reset(task))
        while not played.done:
            observation, reward, done = self.step(action := self.act(rng))
            played = played.then(Step(f"Action: {action}", action, observation, reward), done)
        return played

    def true_value(self, state: Trajectory) -> float:
        """The reward that the stand-in will earn from here, on average."""

        @functools.cache
        def to_come(step: int, at: Hashable) -> float:
            if at is None or step == self.horizon:
                return 0.0
            moves = self.moves(state.task, step, at)
            total = sum(m.chance * (m.reward + to_come(step + 1, m.state)) for m in moves)
            return total / sum(move.chance for move in moves)

        self.replay(state.task, state.actions)
        return to_come(self._step, self._state)

    def _open_moves(self) -> list[Move]:
        return self.moves(self._task, self._step, self._state)


class Safe(Game):
    """Sparse rewards. One of three moves is right at each step, and six right ones win."""

    horizon, first_state, max_reward = 14, 0, 1.0
    briefing = "Six clicks open a safe."
    _MOVES, _NEEDED = ("left", "right", "push"), 6

    def instruction(self, task: int) -> str:
        return f"Open safe {task % 97}."

    @classmethod
    def stand_in(cls, messages: list[dict[str, str]], *, seed: int) -> str:
        """Its moves could not be replayed in another task, which they might have won already."""
        return f"Action: {random.Random(seed).choice(cls._MOVES)}"

    def moves(self, task: int, step: int, clicks: int) -> list[Move]:
        right = self._MOVES[derive_seed("safe", task, step) % len(self._MOVES)]
        good = Move(right, 1, "It clicks.", clicks + 1)
        if clicks + 1 == self._NEEDED:
            good = Move(right, 1, "It opens.", None, 1.0)
        return [good, *(Move(m, 1, "Nothing.", clicks) for m in self._MOVES if m != right)]


class Mine(Game):
    """Rewards on the way. Deeper seams pay more, and digging under a cracked roof costs."""

    horizon, first_state = 10, (0, False)
    briefing = "Ore earns a reward, and falling rock costs."
    _ORES = ("tin", "copper", "silver", "gold")

    def instruction(self, task: int) -> str:
        return f"Work shaft {task % 97}."

    def moves(self, task: int, step: int, state: tuple[int, bool]) -> list[Move]:
        depth, is_cracked = state
        deeper, ore = min(depth + 1, len(self._ORES) - 1), self._ORES[depth]
        dig = Move("dig", 0.55, f"You find {ore}.", state, 0.1 * (depth + 1))
        if is_cracked:
            dig = Move("dig", 0.55, "Rock falls.", state, -0.2)
        return [
            dig,
            Move("descend", 0.25, f"A {self._ORES[deeper]} seam.", (deeper, is_cracked)),
            Move("blast", 0.12, "The roof cracks.", (depth, True)),
            Move("prop", 0.08, "The roof holds.", (depth, False)),
        ]


class Store(Game):
    """Matching. The reward is the share of the request that the last page opened meets.

    The stand-in cannot tell a good page, and no word is better than another across tasks.
    """

    horizon, first_state, max_reward = 7, -1, 1.0
    briefing = "The product that is bought must suit the request."
    _COLOURS = ("red", "blue", "green", "black", "white", "yellow")
    _KINDS = ("mug", "scarf", "lamp", "chair", "clock", "wallet", "kettle", "rug")
    _TABS = (("reviews", "Four stars."), ("delivery", "Ships today."), ("stock", "In stock."))

    def instruction(self, task: int) -> str:
        return "Buy a {} {}.".format(*self._catalogue(task)[0])

    def moves(self, task: int, step: int, page: int) -> list[Move]:
        wanted, products = self._catalogue(task)
        if step == self.horizon - 1:
            share = sum(a == b for a, b in zip(wanted, products[page], strict=True)) / len(wanted)
            return [Move("buy", 1, "Thank you.", None, share)]
        opening = [
            Move(f"open {n + 1}", 0.03, "A {} {}.".format(*product), n)
            for n, product in enumerate(products)
            if n != page
        ]
        return opening + [Move(tab, 0.3, text, page) for tab, text in self._TABS if page >= 0]

    def _catalogue(self, task: int) -> tuple[tuple[str, str], list[tuple[str, str]]]:
        """The request, and the products: its match, two near misses and two that are all wrong."""
        rng = random.Random(task)
        colours, kinds = rng.sample(self._COLOURS, 4), rng.sample(self._KINDS, 4)
        products = [(colours[c], kinds[k]) for c, k in ((0, 0), (0, 1), (1, 0), (2, 2), (3, 3))]
        return products[0], rng.sample(products, len(products))


GAMES: dict[str, type[Game]] = {"safe": Safe, "mine": Mine, "store": Store}
