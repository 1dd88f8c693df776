"""The rule for giving up: go on while that has a higher priority than starting afresh."""

import collections
from collections.abc import Sequence

from amc_jax.solver.giving_up.prospects import Prospects, repeats
from amc_jax.solver.thresholds import THRESHOLDS
from amc_jax.trajectory import Step, Trajectory


def priority(chance: float, price: float, calls_alike: int) -> float:
    """What one more call from a state promises, for what it costs.

    Args:
      chance: Of a win from the state, discounted for the calls that the win would take.
      price: Of the call, where an attempt's first one costs 1.
      calls_alike: Those that the task has made from states with the same set of steps. An attempt
        that goes in circles, or follows one that failed, adds to them with each call.
    """
    return chance / (price**THRESHOLDS.price_power * (1 + calls_alike) ** THRESHOLDS.repeat_power)


class Doubt:
    """A test of whether a fresh attempt at a task promises more than an unfinished one.

    Each attempt is one more call from the start, so the test grows more patient with every one.
    """

    def __init__(self, prospects: Prospects, growth: float, earlier: Sequence[Trajectory]) -> None:
        """With each step, the price of a call rises by `growth`."""
        self._prospects, self._growth = prospects, growth
        self._calls = collections.Counter(key for t in earlier for key in _keys(t.steps)[:-1])
        self._afresh = priority(prospects.at_start, 1, len(earlier) + 1)

    def __call__(self, state: Trajectory) -> bool:
        *passed, key = _keys(state.steps)
        price, calls = 1 + self._growth * len(state.steps), self._calls[key] + passed.count(key)
        return priority(self._prospects.of(state), price, calls) < self._afresh

    def first_in(self, attempt: Trajectory) -> int:
        """The number of steps after which it first holds, or all of them."""
        length = len(attempt.steps)
        return next((n for n in range(1, length) if self(attempt.until(n))), length)


def _keys(steps: Sequence[Step]) -> list[int]:
    """Returns, for the start and each later state, a hash of its set of steps."""
    keys = [0]
    for step, is_repeat in zip(steps, repeats(steps), strict=True):
        keys.append(keys[-1] if is_repeat else keys[-1] + hash((step.action, step.observation)))
    return keys
