"""The chance of a win from a state, discounted for the calls that the win would take.

It is a logistic model. Each step adds to the log-odds, by its phrases and its signs, and the
newest step adds once more. Those are the cumulative and the last-step part of a step.
"""

import functools
from collections.abc import Sequence

import numpy as np
from scipy import special

from amc_jax.trajectory import Step, Trajectory
from amc_jax.value.linear.model import (
    ACTION,
    ALWAYS,
    NOW,
    OBSERVATION,
    LinearCheckpoint,
    LinearValue,
)

SIGNS, BIAS = "signs", "bias"  # The weights that it stores beside those of the phrases.
PARTS = [ALWAYS, NOW]  # The roles that hold a phrase's two weights.


class Prospects:
    """A fitted model of the discounted chance of a win."""

    def __init__(self, saved: LinearCheckpoint) -> None:
        self._phrases = LinearValue(saved)
        self._signs, self._bias = saved.weights[SIGNS], float(saved.weights[BIAS][0])
        self._parts = functools.lru_cache(2**12)(self._parts_of)
        self.at_start = float(special.expit(self._bias))

    def of(self, state: Trajectory) -> float:
        log_odds, last_step = self._bias, 0.0
        for step, is_repeat in zip(state.steps, repeats(state.steps), strict=True):
            cumulative, last_step = self._parts(state.instruction, step, is_repeat)
            log_odds += cumulative
        return float(special.expit(log_odds + last_step))

    def _parts_of(self, instruction: str, step: Step, is_repeat: bool) -> list[float]:
        action = self._phrases.roles_of(instruction, ACTION, step.action)
        observation = self._phrases.roles_of(instruction, OBSERVATION, step.observation)
        return (np.add(action, observation)[PARTS] + signs(step, is_repeat) @ self._signs).tolist()


@functools.lru_cache(2)
def prospects_of(saved: LinearCheckpoint) -> Prospects:
    """Returns the one model of a fit, so that its tasks share what it has read."""
    return Prospects(saved)


def signs(step: Step, is_repeat: bool) -> tuple[float, ...]:
    """What a step shows beside its text: that time passed, that it is a repeat, that it earned."""
    return 1 / 3, is_repeat, step.reward > 0


def repeats(steps: Sequence[Step]) -> list[bool]:
    """Returns, for each step, whether an earlier one had the same action and observation."""
    first: dict[tuple[str, str], int] = {}
    return [first.setdefault((s.action, s.observation), i) < i for i, s in enumerate(steps)]
