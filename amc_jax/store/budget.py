"""What some usage comes to, and a cap on it."""

import collections
import math
import numbers
from collections.abc import Mapping
from typing import NamedTuple

from amc_jax.errors import OutOfBudget, require
from amc_jax.policies.paid import Usage

_TOKENS_PER_DOLLAR = 1e6  # Puts priced and unpriced replies on about one scale.


class Bill(NamedTuple):
    """The total of some usage.

    `dollars` is None if a price is unknown. `estimated` if any count is not the provider's.
    """

    tokens: int
    dollars: float | None
    estimated: bool

    @classmethod
    def of(cls, usage: Mapping[str, float]) -> "Bill":
        counts = collections.Counter(usage)
        is_unpriced = counts["unpriced"] or counts["unmetered"] or counts["text_tokens"]
        return cls(
            round(counts["input_tokens"] + counts["output_tokens"] + counts["text_tokens"]),
            None if is_unpriced else float(counts["dollars"]),
            bool(counts["estimated"] or counts["unmetered"] or counts["text_tokens"]),
        )

    @property
    def cost(self) -> float:
        """What decisions weigh: millionths of a dollar where prices are known, or else tokens."""
        return self.dollars * _TOKENS_PER_DOLLAR if self.dollars else self.tokens


class Cap:
    """A cap on tokens and dollars: of a run folder, of one task, or of a batch of tasks."""

    def __init__(self, tokens: float | None = None, dollars: float | None = None) -> None:
        for name, most in (("tokens", tokens), ("dollars", dollars)):
            is_number = isinstance(most, numbers.Real) and not isinstance(most, bool)
            require(
                most is None or (is_number and not math.isnan(most) and most >= 0),
                f"{name} must be a number of at least 0, or None for no cap, not {most!r:.80}.",
            )
        self.tokens, self.dollars = tokens, dollars
        self._spent: Usage = collections.defaultdict(int)

    @property
    def is_set(self) -> bool:
        return self.tokens is not None or self.dollars is not None

    @property
    def is_reached(self) -> bool:
        return self.reached_unit is not None

    @property
    def reached_unit(self) -> str | None:
        """Whichever of "tokens" and "dollars" is used up."""
        for unit, most in (("tokens", self.tokens), ("dollars", self.dollars)):
            if most is not None and self.spent(unit) >= most:
                return unit
        return None

    @property
    def lacks_a_price(self) -> bool:
        """Whether dollars are capped, and a reply has come whose price is unknown."""
        return self.dollars is not None and bool(self._spent["unpriced"])

    def spent(self, unit: str) -> float:
        return Bill.of(self._spent).tokens if unit == "tokens" else self._spent[unit]

    def add(self, usage: Mapping[str, float]) -> None:
        add_usage(self._spent, usage)

    def add_earlier(self, usage: Mapping[str, float]) -> None:
        """What an earlier run spent with no known price cannot count against dollars."""
        self.add({**usage, "unpriced": 0})

    def check(self) -> None:
        """Raises unless another request may go out."""
        require(
            not self.lacks_a_price,
            "A reply came from a model whose price is unknown, so dollars= cannot hold. Give the "
            "policy an input_price and an output_price, or cap tokens=.",
        )
        if self.is_reached:
            raise OutOfBudget("The budget is spent.")


def add_usage(total: Usage, more: Mapping[str, float]) -> None:
    for name, amount in more.items():
        total[name] += amount
