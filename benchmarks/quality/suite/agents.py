"""Stand-in agents whose skill is uneven over tasks, and whose mistakes recur."""

import dataclasses
import functools
import math
import statistics
from collections.abc import Hashable, Mapping
from typing import Protocol

from amc_jax.protocols import derive_seed
from benchmarks.environments.game import Game, Place

TOP_P = 0.95  # As the paper's policies sample.
_APPROACHES = 4
_SHARED = 0.8  # The weight of a task's own quirks, beside 0.6 for those of an approach.
_NORMAL = statistics.NormalDist()

Odds = dict[str, float]  # The chance of each reply.


class Agent(Protocol):
    """Its next reply depends on the game's state and on a small memory of the chat."""

    def remember(self, memory: Hashable, reply: str, observation: str) -> Hashable:
        """A chat opens with a memory of None, an empty reply and the instruction."""

    def odds(self, place: Place, memory: Hashable) -> Odds: ...


@dataclasses.dataclass(frozen=True)
class Quirky:
    """A script that sees the true state, and errs in three lasting ways.

    Each task's skill is drawn once from Beta(0.5, 0.5), and is added to the useful action's logit.
    Every logit also has noise that is fixed by the task and the situation, so a mistake recurs. Its
    first thought picks an approach, which has noise of its own for the rest of the attempt.

    Attributes:
      least_skill, most_skill: The ends of the skill's range, in logits.
      quirks: The standard deviation of the noise.
    """

    game: Game
    least_skill: float
    most_skill: float
    quirks: float

    def remember(self, memory: Hashable, reply: str, observation: str) -> Hashable:
        return reply.partition("approach ")[2][:1] or None

    def odds(self, place: Place, memory: Hashable) -> Odds:
        thought = "I keep to" if memory else "I will try"
        approaches = [memory] if memory else range(1, _APPROACHES + 1)
        return {
            f"Thought: {thought} approach {approach}.\nAction: {action}": chance / len(approaches)
            for approach in approaches
            for action, chance in nucleus(self._logits(place, str(approach))).items()
        }

    def _logits(self, place: Place, approach: str) -> dict[str, float]:
        task, state = place.task, place.state
        useful, situation = self.game.useful(task, state), self.game.situation(task, state)
        actions = [*self.game.commands(task, state), *filter(None, [useful])]
        logits = {a: self.quirks * _quirk(task, approach, situation, a) for a in actions}
        if useful:
            share = math.sin(math.pi / 2 * _uniform("skill", task)) ** 2
            logits[useful] += self.least_skill + share * (self.most_skill - self.least_skill)
        return logits


def nucleus(logits: Mapping[str, float]) -> Odds:
    """The likeliest few, which together have a chance of at least `TOP_P`."""
    top = max(logits.values())
    weights = sorted(((math.exp(logit - top), key) for key, logit in logits.items()), reverse=True)
    enough, total, kept = TOP_P * sum(weight for weight, _ in weights), 0.0, {}
    for weight, key in weights:
        if total < enough:
            total, kept[key] = total + weight, weight
    return {key: weight / total for key, weight in kept.items()}


@functools.lru_cache(2**17)
def _quirk(task: int, approach: str, situation: object, action: str) -> float:
    shared, own = (_NORMAL.inv_cdf(_uniform(task, a, situation, action)) for a in ("", approach))
    return _SHARED * shared + math.sqrt(1 - _SHARED**2) * own


def _uniform(*parts: object) -> float:
    return (derive_seed(*parts) % 2**52 + 0.5) / 2**52
