"""What is to be done on one task."""

import dataclasses
import enum
from typing import Any

from amc_jax.solver.model import Model
from amc_jax.solver.stalls import Returns, Stalls


class Kind(enum.Enum):
    """Whether a task is retried or steered, and why."""

    LEARNING = "retrying until there is a model"
    DOUBTING = "retrying until the model shows skill"
    PAUSED = "retrying after steering has lost"
    CONTROL = "retrying for comparison"
    UNFORKABLE = "retrying since actions cannot be repeated"
    BY_REWARD = "steering by the reward so far"
    BY_MODEL = "steering by the model"
    BY_VALUE = "steering by the user's value"


@dataclasses.dataclass(frozen=True)
class Plan:
    """What the solver will do on one task.

    Attributes:
      approach: What is done and why, in words.
      model: Steers under `Kind.BY_MODEL`. Otherwise it is only tested against the attempts.
      dense: Whether earlier tasks had dense rewards.
      plain: How many plain attempts come first.
      uncut: How many attempts run their course, even if they stall.
      stalls: What earlier stalls led to. With None, no attempt is cut.
      known_rounds: How many of this task's own rounds are in `stalls`.
      tests_value: Whether the user's value is out of use, and is tested against the attempts.
      attempt_cost: What a failed attempt has cost on earlier tasks.
      particle_share: What a particle of a failed round has cost on them, as a share of that.
      longest_win: In steps.
    """

    kind: Kind = Kind.LEARNING
    approach: str = ""
    model: Model | None = None
    dense: bool = False
    plain: int = 1
    uncut: int = 0
    stalls: Stalls | None = None
    known_rounds: int = 0
    tests_value: bool = False
    attempt_cost: float | None = None
    particle_share: float | None = None
    longest_win: int = 0

    def record(self) -> dict[str, Any]:
        return vars(self) | {"kind": self.kind.name, "model": self.model and self.model.name}

    @classmethod
    def from_record(cls, record: dict[str, Any], model: Model | None) -> "Plan":
        fields = {f.name: record[f.name] for f in dataclasses.fields(cls) if f.name in record}
        stalls = record.get("stalls") and tuple(Returns(*returns) for returns in record["stalls"])
        kind = Kind[record["kind"]]
        return dataclasses.replace(cls(**fields), kind=kind, model=model, stalls=stalls)
