"""The settings of a value model. Importing them needs no JAX."""

import dataclasses
import numbers

from amc_jax.backbone.spec import PROJECTIONS
from amc_jax.errors import require, require_choice

AUTO, LINEAR, SCRATCH = "auto", "linear", "scratch"
LEARNED = "auto"  # Where a run folder keeps the models that it fitted on the way.


def is_pretrained(backbone: str) -> bool:
    return backbone not in (LINEAR, SCRATCH)


@dataclasses.dataclass(frozen=True)
class ValueSettings:
    """What the model is, and how it runs.

    Attributes:
      backbone: A Hugging Face folder or hub id, "scratch" for a small decoder trained whole,
        or "linear". "auto" is "scratch" for the paper's model and "linear" for ours.
      layout: "paper" (history, then the current state) or "append" (each state extends the last).
        Unless it is set, a given head keeps its own, and others take "append".
      pooling: "mean", "last" or "sum", over the tokens of a state. Unless it is set, a given
        head keeps its own, and a fitted one takes "mean" or "last", whichever predicts better.
      max_tokens: A longer state loses its oldest steps.
      lora_rank: 0 leaves a pretrained backbone frozen, and fits a head on its features.
      lora_targets: The projections that get an adapter.
      width, layers: The size of a scratch model.
      min_word_share: A scratch model knows only the words that this share of tasks have.
      dtype: Of a pretrained backbone. "auto" is bfloat16 on accelerators that have it.
      attention: "auto", "blockwise", "cudnn" or "splash".
      fsdp: How many devices share one copy of the backbone. 0 is all of them. Unless it is set,
        the commands take the fewest that fit.
      cache_mb: Memory for keys and values kept between checks. Unless it is set, an accelerator
        gives half of what is free.
    """

    backbone: str = AUTO
    layout: str | None = None
    pooling: str | None = None
    max_tokens: int = 8192
    lora_rank: int = 8
    lora_alpha: float = 16.0
    lora_dropout: float = 0.1
    width: int = 64
    layers: int = 2
    min_word_share: float = 0.5
    dtype: str = "auto"
    attention: str = "auto"
    fsdp: int | None = None
    cache_mb: int | None = None
    lora_targets: tuple[str, ...] = tuple(PROJECTIONS)

    def __post_init__(self) -> None:
        require(self.lora_targets, "value.lora_targets is empty. For no LoRA, set a rank of 0.")
        for target in self.lora_targets:
            require_choice("projection in value.lora_targets", target, PROJECTIONS)
        require(self.backbone, "value.backbone is empty. Name one, or `auto`.")
        require_choice("value.layout", self.layout or "append", ("paper", "append"))
        require_choice("value.pooling", self.pooling or "mean", ("mean", "last", "sum"))
        require_choice("value.dtype", self.dtype, ("auto", "float32", "bfloat16"))
        require_choice("value.attention", self.attention, ("auto", "blockwise", "cudnn", "splash"))
        for name in ("max_tokens", "lora_alpha", "layers", "cache_mb"):
            size = getattr(self, name)
            require(size is None or size > 0, f"value.{name} must be above 0.")
        require(
            isinstance(self.lora_rank, numbers.Integral) and self.lora_rank >= 0,
            "value.lora_rank must be a whole number, or 0 for a frozen backbone.",
        )
        require(self.width > 0 and self.width % 32 == 0, "value.width must be a multiple of 32.")
        require(0 <= self.lora_dropout < 1, "value.lora_dropout must be at least 0 and below 1.")
        require(0 <= self.min_word_share <= 1, "value.min_word_share must be from 0 to 1.")
        require((self.fsdp or 0) >= 0, "value.fsdp must be a number of devices, or 0 for all.")
