"""The settings of training. Importing them needs no JAX."""

import dataclasses

from amc_jax.errors import require, require_choice


@dataclasses.dataclass(frozen=True)
class TrainSettings:
    """How the model is trained.

    A setting that is None is chosen to suit the data. A linear model uses only `data`,
    `pairs_per_task` and `max_tasks`.

    Attributes:
      data: Trajectory files. Default: what `collect` wrote in the run folder.
      loss: "mse", "bce", "soft" (MSE on the log-mean-exp of continuations) or "contrast"
        (a better against a worse trajectory of the same task, at the same step). Or the import
        path of a function from outputs and targets to one loss for each.
      keep: For "mse" and "bce": the "best" trajectory of each task, or by default "all".
      samples: The paper's model uses only this many trajectories of each task. 0 is all.
      emphasis: k in the weight exp(k * target) of each state.
      discount: Of later rewards, per step.
      pairs_per_task: For "contrast": the most pairs of trajectories from one task.
      max_tasks: Use only this many tasks. 0 is all.
      max_updates: Stop after this many. 0 is no limit.
      row_tokens, states_per_row: The most that one device packs into one pass.
      rows_per_update: Rows beyond one per device are accumulated.
      validate_every: In updates. 0 is once an epoch, or twice in a long one.
      patience: Stop after this many validations without a new best. 0 never stops early.
      checkpoint_every: In updates; how much a crash can lose.
      remat: Recompute layers in the backward pass: "on", "off", or "auto" by size.
      optimiser: "adamw", or the import path of a function from a schedule to an optax optimiser.
      init: A saved decoder, a PEFT adapter or a reward model, whose weights training starts from.
      fit_head: Fit the head on frozen features first. Otherwise it starts at random.
    """

    data: tuple[str, ...] = ()
    loss: str = "mse"
    keep: str | None = None
    samples: int = 0
    emphasis: float = 0.0
    discount: float = 1.0
    pairs_per_task: int = 32
    max_tasks: int = 0
    validation_share: float = 0.2
    learning_rate: float | None = None
    warmup_share: float = 0.1
    weight_decay: float = 0.01
    clip_norm: float = 1.0
    epochs: int | None = None
    max_updates: int = 0
    row_tokens: int | None = None
    states_per_row: int = 32
    rows_per_update: int | None = None
    validate_every: int = 0
    patience: int = 3
    checkpoint_every: int = 200
    remat: str = "auto"
    seed: int = 0
    optimiser: str = "adamw"
    init: str = ""
    fit_head: bool = True

    @property
    def longest_row(self) -> int:
        return self.row_tokens or 8192

    def __post_init__(self) -> None:
        if ":" not in self.loss:
            require_choice("train.loss", self.loss, ("mse", "bce", "soft", "contrast"))
        require(
            self.optimiser == "adamw" or ":" in self.optimiser,
            f"train.optimiser must be adamw or a path such as optax:lion, not {self.optimiser!r}.",
        )
        require_choice("train.keep", self.keep or "all", ("best", "all"))
        require_choice("train.remat", self.remat, ("auto", "on", "off"))
        require(0 < self.discount <= 1, "train.discount must be above 0 and at most 1.")
        require(0 < self.validation_share < 1, "train.validation_share must be between 0 and 1.")
        require(0 <= self.warmup_share < 1, "train.warmup_share must be at least 0 and below 1.")
        least = 2 if self.loss == "contrast" else 1
        require(self.states_per_row >= least, f"train.states_per_row must be at least {least}.")
        positive = "learning_rate clip_norm epochs row_tokens checkpoint_every pairs_per_task"
        for name in positive.split():
            setting = getattr(self, name)
            require(setting is None or setting > 0, f"train.{name} must be above 0.")
        counts = "max_tasks max_updates rows_per_update validate_every patience weight_decay seed"
        for name in (*counts.split(), "samples"):
            require((getattr(self, name) or 0) >= 0, f"train.{name} must not be negative.")
