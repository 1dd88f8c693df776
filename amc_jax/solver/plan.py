"""What is to be done on one task."""

import dataclasses
from typing import Any

from amc_jax.solver.model import Model
from amc_jax.solver.thresholds import THRESHOLDS


@dataclasses.dataclass(frozen=True)
class Plan:
    """What the solver will do on one task.

    Attributes:
      gives_up: False to let every branch run its course.
      is_control: Whether the first attempt runs its course, to show what giving up forgoes.
      fork_share: Of the task's cost, the most that forks may take.
      asks_value: Whether the user's value scores its states.
      attempt_cost: What an attempt that failed by itself has cost on earlier tasks.
      reasons: In words, what it leaves out and why.
    """

    model: Model | None = None
    gives_up: bool = True
    is_control: bool = False
    fork_share: float = THRESHOLDS.fork_share
    asks_value: bool = True
    attempt_cost: float = 0.0
    reasons: str = ""

    def record(self) -> dict[str, Any]:
        return vars(self) | {"model": self.model and self.model.name}

    @classmethod
    def is_record(cls, record: dict[str, Any]) -> bool:
        """False for the plan of a release that searched in rounds."""
        return "gives_up" in record


RETRYING = Plan(gives_up=False, fork_share=0, asks_value=False)
