"""Notices when the step limit, and not the agent, ends many of the failed attempts."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from amc_jax.trajectory import ran_into_limit, reaches

_MANY = 1 / 3
_FEWEST = 4  # Fewer could be chance.


@dataclasses.dataclass(frozen=True)
class Cuts:
    """Of the attempts that ran their course without a full score, how many the limit ended."""

    failed: float = 0
    cut: float = 0

    @classmethod
    def of(cls, episode: Mapping[str, Any], max_steps: int, max_reward: float | None) -> "Cuts":
        """Counts them in an episode's record.

        An attempt that another's win cut short has not failed.
        """
        ends = [
            ran_into_limit(turns, done, max_steps)
            for reward, turns, done in zip(
                episode["rewards"], episode["turns"], episode["done"], strict=True
            )
            if (done or turns >= max_steps) and not reaches(reward, max_reward, done)
        ]
        return cls(len(ends), sum(ends))

    def __add__(self, other: "Cuts") -> "Cuts":
        return Cuts(self.failed + other.failed, self.cut + other.cut)

    def advice(self, setting: str, max_steps: int) -> str:
        """Returns advice on the limit, or "" unless it ended many attempts."""
        if self.cut < max(_FEWEST, _MANY * self.failed):
            return ""
        return (
            f"The step limit ended {self.cut / self.failed:.0%} of the failed attempts "
            f"({self.cut:,.0f} of {self.failed:,.0f}), at {setting}={max_steps}. Unless that limit "
            f"is a rule of the task, try {setting}={3 * max_steps}. That helps an agent that is "
            "slow, and only adds tokens for one that is stuck."
        )
