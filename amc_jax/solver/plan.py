"""What is to be done on one task."""

import dataclasses
import enum
from typing import Any, NamedTuple

from amc_jax.solver.model import Model


class Kind(enum.Enum):
    LEARNING = "retrying until there is a model"
    DOUBTING = "retrying until the model shows skill"
    PAUSED = "retrying after steering has lost"
    CONTROL = "retrying for comparison"
    UNFORKABLE = "retrying since actions cannot be repeated"
    BY_REWARD = "steering by the reward so far"
    BY_MODEL = "steering by the model"


class RoundSummary(NamedTuple):
    particles: int
    calls: int
    best_reward: float


@dataclasses.dataclass(frozen=True)
class Plan:
    """Attributes:

    approach: What is done and why, in words.
    model: Steers under `Kind.BY_MODEL`. Otherwise it is only tested against the attempts.
    dense: Whether earlier tasks had dense rewards.
    plain: How many plain attempts come first.
    attempt_calls, particle_calls: What a failed attempt, and a particle of a failed round, has
      cost on earlier tasks.
    """

    kind: Kind = Kind.LEARNING
    approach: str = ""
    model: Model | None = None
    dense: bool = False
    plain: int = 1
    attempt_calls: float | None = None
    particle_calls: float | None = None

    def record(self) -> dict[str, Any]:
        return vars(self) | {"kind": self.kind.name, "model": self.model and self.model.name}

    @classmethod
    def from_record(cls, record: dict[str, Any], model: Model | None) -> "Plan":
        return dataclasses.replace(cls(**record), kind=Kind[record["kind"]], model=model)
