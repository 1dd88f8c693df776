"""The settings of `tune`. Importing them needs no JAX."""

import dataclasses

from amc_jax.errors import require, require_choice
from amc_jax.training.settings import TrainSettings

IMITATION, GRPO = "imitation", "grpo"  # Each is also the name of its folder in a run.


@dataclasses.dataclass(frozen=True)
class TuneSettings:
    """The `tune.*` keys.

    Attributes:
      data: For imitation: logs or run folders. Default: this run's trajectories and episodes.
      max_tasks: Use only this many tasks. 0 is all.
      lora_rank, lora_alpha: Of a new adapter. If `policy.local` is one already, it is trained on.
      epochs, rows_per_update, checkpoint_every: For imitation, as in `train`.
      rounds: For GRPO. Each plays `group` episodes of `tasks_per_round` tasks, and splits the
        tasks among `updates_per_round` updates. A later command may raise it.
      clip: A token's ratio of probabilities earns nothing beyond 1 ± this.
      kl: The weight of the divergence from the starting policy.
      row_tokens, remat: As in `train`.
    """

    objective: str = IMITATION
    data: tuple[str, ...] = ()
    max_tasks: int = 0
    lora_rank: int = 8
    lora_alpha: float = 16.0
    learning_rate: float = 1e-4
    epochs: int = 3
    rows_per_update: int = 0
    checkpoint_every: int = 50
    rounds: int = 100
    tasks_per_round: int = 8
    group: int = 8
    updates_per_round: int = 2
    clip: float = 0.2
    kl: float = 0.04
    row_tokens: int = 4096
    remat: str = "auto"
    seed: int = 0

    def __post_init__(self) -> None:
        require_choice("tune.objective", self.objective, (IMITATION, GRPO))
        require_choice("tune.remat", self.remat, ("auto", "on", "off"))
        require(self.group >= 2, "tune.group must be at least 2: GRPO compares episodes.")
        for name, number in vars(self).items():
            if name in ("max_tasks", "rows_per_update", "kl", "seed"):
                require(number >= 0, f"tune.{name} must not be negative.")
            elif isinstance(number, (int, float)):
                require(number > 0, f"tune.{name} must be above 0.")

    @property
    def shared(self) -> TrainSettings:
        """The settings that the optimiser and the feed read."""
        names = "learning_rate epochs rows_per_update row_tokens remat seed"
        return TrainSettings(**{name: getattr(self, name) for name in names.split()})
