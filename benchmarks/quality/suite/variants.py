"""Three ways in which a real agent differs from a stand-in, each of which has fooled a search."""

import dataclasses
import random
from collections.abc import Hashable
from typing import Any

from amc_jax.protocols import derive_seed
from benchmarks.environments.game import Episode, Game, Place
from benchmarks.quality.suite.agents import Agent, Odds

_REMARKS = [
    "noted",
    "fine",
    "right",
    "okay",
    "well",
    "so",
    "now",
    "next",
    "here",
    "again",
    "still",
    "done",
    "ready",
    "sure",
    "good",
]
_SOUND, _WRONG = "I have a sound plan. ", "I have a wrong plan. "


@dataclasses.dataclass(frozen=True)
class Variant:
    """A change to every agent of the suite.

    Attributes:
      is_reworded: Whether each observation ends on a few words that mean nothing.
      wrong_plans: The share of attempts whose first thought dooms them.
      thought_tokens: Added to each reply.
      reply_price, cached_price: Of a token, where one of a new prompt costs 1.
    """

    is_reworded: bool = False
    wrong_plans: float = 0.0
    thought_tokens: int = 0
    reply_price: float = 1.0
    cached_price: float = 1.0

    def agent(self, game: Game, agent: Agent) -> Agent:
        return Planning(game, agent, self.wrong_plans) if self.wrong_plans else agent

    def environment(self, game: Game) -> Any:
        return Reworded(game) if self.is_reworded else game.make()


PLAIN = "plain"
VARIANTS = {
    PLAIN: Variant(),
    "reworded": Variant(is_reworded=True),
    "wrong plans": Variant(wrong_plans=0.4),
    "long thoughts": Variant(thought_tokens=150, reply_price=4, cached_price=0.1),
}


def reworded(observation: str, history: int, action: str) -> tuple[str, int]:
    """It, and the next `history`. That seed stands for all actions so far, so a replay repeats."""
    rng = random.Random(history := derive_seed(history, action))
    remark = " ".join(rng.choices(_REMARKS, k=rng.randint(2, 4)))
    return f"{observation} ({remark})", history


class Reworded(Episode):
    """An episode whose observations hardly ever repeat to the letter."""

    history = 0

    def reset(self, task: int) -> str:
        self.history = task
        return super().reset(task)

    def step(self, action: str) -> tuple[str, float, bool]:
        observation, reward, done = super().step(action)
        observation, self.history = reworded(observation, self.history, action)
        return observation, reward, done

    def fork(self) -> "Reworded":
        twin = Reworded(self._game, self.place)
        twin.history = self.history
        return twin


@dataclasses.dataclass(frozen=True)
class Planning:
    """An agent whose first thought states a plan, which all forks of that attempt inherit.

    Under a wrong plan it acts as ever, but never makes the expert's winning move. So no action or
    observation gives the plan away before that move is due.
    """

    game: Game
    agent: Agent
    wrong_plans: float

    def remember(self, memory: Any, reply: str, observation: str) -> Hashable:
        plan, own = memory or ("", None)
        if reply and not plan:
            plan, reply = reply[: len(_SOUND)], reply[len(_SOUND) :]
        return plan, self.agent.remember(own, reply, observation)

    def odds(self, place: Place, memory: Any) -> Odds:
        plan, own = memory
        odds = self.agent.odds(place, own)
        if plan:
            return odds if plan == _SOUND else self._without_the_win(place, odds)
        ways = (
            (_SOUND, 1 - self.wrong_plans, odds),
            (_WRONG, self.wrong_plans, self._without_the_win(place, odds)),
        )
        return {said + r: share * p for said, share, replies in ways for r, p in replies.items()}

    def _without_the_win(self, place: Place, odds: Odds) -> Odds:
        useful = self.game.useful(place.task, place.state)
        winning = [reply for reply in odds if reply.endswith(f"Action: {useful}")]
        if not (useful and winning and self.game.move(place, useful)[0].won):
            return odds
        others = {reply: chance for reply, chance in odds.items() if reply not in winning}
        if not others:
            thought = winning[0].removesuffix(useful)
            commands = self.game.commands(place.task, place.state)
            others = {thought + action: 1.0 for action in commands if action != useful}
        return {reply: chance / sum(others.values()) for reply, chance in others.items()}
