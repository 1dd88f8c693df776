"""The solver's own value: the chance of a win from a state, discounted for the calls to come.

It is a logistic model. Each step of the path adds to the log-odds, by its phrases and its signs,
and the newest step adds once more. A score enters the same sum. That is what a user's value says
of the state, or else the reward that it has earned.
"""

import functools
import itertools
import math
import operator
import sys
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from amc_jax.trajectory import Step
from amc_jax.value.linear import phrases
from amc_jax.value.linear.model import (
    ACTION,
    ALWAYS,
    NOW,
    OBSERVATION,
    LinearCheckpoint,
    LinearValue,
)

DEAD_END = -sys.float_info.max  # The score that stands for -inf, which JSON cannot hold.
SIGNS, BIAS_AND_TRUST, QUANTILES = "signs", "bias and trust", "quantiles"  # Stored weights.

_LEVELS = np.linspace(0.02, 0.98, 33)  # They stop short of 0 and 1, so that all odds are finite.
_SURE_LOG_ODDS = 10.0


class Seen(NamedTuple):
    """What a path has held so far, its newest score, and how far it is from the step limit."""

    max_steps: int
    depth: int = 0
    steps: frozenset[tuple[str, str]] = frozenset()
    actions: frozenset[str] = frozenset()
    words: frozenset[str] = frozenset()
    score: float | None = None

    def then(self, step: Step, score: float | None) -> tuple["Seen", tuple[float, ...]]:
        """Also the signs of how `step` went. With no score, the last one stands.

        They are: a constant; whether the step, and its action alone, are repeats; its share of new
        words; whether the score rose or fell; and the log of the share of steps that is left.
        """
        pair, words = (step.action, step.observation), _words_in(step.observation)
        repeats_step, repeats_action = pair in self.steps, step.action in self.actions
        new_words, rise = words - self.words, 0
        if score is not None and self.score is not None:
            rise = (score > self.score) - (score < self.score)
        seen = Seen(
            self.max_steps,
            self.depth + 1,
            self.steps if repeats_step else self.steps | {pair},
            self.actions if repeats_action else self.actions | {step.action},
            self.words | new_words if new_words else self.words,
            self.score if score is None else score,
        )
        room = math.log(max(self.max_steps - seen.depth, 1) / self.max_steps)
        novelty = len(new_words) / (len(words) or 1)
        return seen, (1 / 3, repeats_step, repeats_action, novelty, rise, room)


class Scale(NamedTuple):
    """Turns scores into log-odds.

    Attributes:
      quantiles: Of earlier scores. A score then gets the odds of beating one of those. They are
        empty if no two scores differed, and None for scores that are log-odds already.
    """

    quantiles: np.ndarray | None = None

    @classmethod
    def of(cls, scores: Iterable[float | None]) -> "Scale":
        given = [score for score in scores if score is not None]
        if len(set(given)) < 2:
            return cls(np.zeros(0))
        return cls(np.quantile([score for score in given if score != DEAD_END], _LEVELS))

    @property
    def is_flat(self) -> bool:
        return self.quantiles is not None and not len(self.quantiles)

    def log_odds(self, score: float | None) -> float:
        if score == DEAD_END:
            return -_SURE_LOG_ODDS
        if score is None or self.is_flat:
            return 0.0
        if self.quantiles is None:
            return min(max(score, -_SURE_LOG_ODDS), _SURE_LOG_ODDS)
        # Where quantiles tie, one direction gives their highest level and the other their lowest.
        high = np.interp(score, self.quantiles, _LEVELS)
        low = np.interp(-score, -self.quantiles[::-1], _LEVELS[::-1])
        return float(special.logit((high + low) / 2))


class Prospects:
    """A fitted model. With no checkpoint, it believes the scores and knows nothing else."""

    def __init__(self, saved: LinearCheckpoint | None = None) -> None:
        weights = saved.weights if saved else {}
        self._phrases = saved and LinearValue(saved)
        self._signs = weights.get(SIGNS, np.zeros((2, 0))).tolist()
        self._bias, self._trust = weights.get(BIAS_AND_TRUST, np.array([0.0, 1.0])).tolist()

    def of_step(self, instruction: str, step: Step, signs: Sequence[float]) -> tuple[float, float]:
        """What a step adds to the log-odds of every state from there on, and of its own alone."""
        lasting, passing = (sum(map(operator.mul, weights, signs)) for weights in self._signs)
        if self._phrases:
            for kind, text in (ACTION, step.action), (OBSERVATION, step.observation):
                roles = self._phrases.roles_of(instruction, kind, text)
                lasting, passing = lasting + roles[ALWAYS], passing + roles[NOW]
        return lasting, passing

    def value(self, of_steps: float, of_score: float) -> float:
        return float(special.expit(self._bias + of_steps + self._trust * of_score))


def log_odds_of_start(of_first_steps: Sequence[float]) -> float:
    """A user's value is never asked about a trajectory with no step, so first steps stand in."""
    chances = special.expit(np.array(of_first_steps))
    return float(special.logit(math.fsum(chances) / len(chances))) if len(chances) else 0.0


def earned(steps: Sequence[Step]) -> list[float]:
    """After each step, its score if there is no value. Penalties would mostly count the steps."""
    return list(itertools.accumulate(max(step.reward, 0) for step in steps))


@functools.lru_cache(2**10)
def _words_in(text: str) -> frozenset[str]:
    return frozenset(filter(str.isalnum, phrases.words_in(text)))
