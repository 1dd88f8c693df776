"""What is to be done on one task."""

import dataclasses
import enum
from collections.abc import Mapping
from typing import Any, NamedTuple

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


class GivingUp(NamedTuple):
    """How the attempts at one task are given up.

    Attributes:
      model: Of their prospects. Without one, no attempt is doubted.
      is_allowed: If not, a doubted attempt runs its course, and shows what giving up would forgo.
      growth: How much the price of a call has risen with each step, as a share of the first call's.
      ends_pay: Whether attempts that did not win have been scored, so that each task needs an end.
      is_proven: Whether giving up has shown a clear gain over going on.
    """

    model: Model | None = None
    is_allowed: bool = False
    growth: float = 0.0
    ends_pay: bool = False
    is_proven: bool = False


@dataclasses.dataclass(frozen=True)
class Plan:
    """What the solver will do on one task.

    Attributes:
      approach: What is done and why, in words.
      model: Steers under `Kind.BY_MODEL`. Otherwise it is only tested against the attempts.
      dense: Whether earlier tasks had dense rewards.
      plain: How many plain attempts come first.
      is_control: Whether the first attempt runs its course, even if it is doubted.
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
    giving_up: GivingUp = GivingUp()
    tests_value: bool = False
    attempt_cost: float | None = None
    particle_share: float | None = None
    longest_win: int = 0

    def record(self) -> dict[str, Any]:
        prospects, *giving_up = self.giving_up
        return vars(self) | {
            "kind": self.kind.name,
            "model": self.model and self.model.name,
            "prospects": prospects and prospects.name,
            "giving_up": giving_up,
        }

    @classmethod
    def from_record(cls, record: dict[str, Any], fits: Fits) -> "Plan | None":
        """None if one of its models is gone."""
        names = record["model"], record.get("prospects")
        model, prospects = (
            name and kept.named(name) for name, kept in zip(names, fits, strict=True)
        )
        if len(models_in(record)) > bool(model) + bool(prospects):
            return None
        fields = {f.name: record[f.name] for f in dataclasses.fields(cls) if f.name in record}
        giving_up = GivingUp(prospects, *record.get("giving_up", ()))
        kind = Kind[record["kind"]]
        return dataclasses.replace(cls(**fields), kind=kind, model=model, giving_up=giving_up)


def models_in(record: Mapping[str, Any]) -> list[str]:
    """The names of the models that a stored plan needs."""
    return [name for name in (record["model"], record.get("prospects")) if name]
