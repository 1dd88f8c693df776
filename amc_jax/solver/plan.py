"""What is to be done on one task."""

import dataclasses
import enum
from collections.abc import Mapping
from typing import Any

from amc_jax.solver.model import Fits, Model


class Kind(enum.Enum):
    """Whether a task is retried or steered, and why."""

    LEARNING = "retrying until there is a model"
    DOUBTING = "retrying until the model shows skill"
    PAUSED = "retrying after steering has lost"
    CONTROL = "retrying for comparison"
    UNFORKABLE = "retrying since actions cannot be repeated"
    UNINVITED = "retrying since nobody has allowed forks"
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
      is_control: Whether the first attempt runs its course, even if it is doubted.
      prospects: The model by which attempts are doubted.
      gives_up: If not, a doubted attempt runs its course, and shows what giving up would forgo.
      growth: How much the price of a call has risen with each step, as a share of the first call's.
      is_proven: Whether giving up has shown a clear gain over going on.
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
    is_control: bool = False
    prospects: Model | None = None
    gives_up: bool = False
    growth: float = 0.0
    is_proven: bool = False
    tests_value: bool = False
    attempt_cost: float | None = None
    particle_share: float | None = None
    longest_win: int = 0

    def record(self) -> dict[str, Any]:
        models = {"model": self.model, "prospects": self.prospects}
        return vars(self) | {"kind": self.kind.name} | {k: m and m.name for k, m in models.items()}

    @classmethod
    def from_record(cls, record: dict[str, Any], fits: Fits) -> "Plan | None":
        """Returns the stored plan, or None if one of its models is gone."""
        kept = {"model": fits.values, "prospects": fits.prospects}
        models = {key: kept[key].named(record[key]) for key in kept if record[key]}
        fields: Any = record | models | {"kind": Kind[record["kind"]]}
        return cls(**fields) if all(models.values()) else None


def models_in(record: Mapping[str, Any]) -> list[str]:
    """Returns the names of the models that a stored plan needs."""
    return [name for name in (record["model"], record["prospects"]) if name]
