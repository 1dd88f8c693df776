"""A value checkpoint on disk: all that is needed to use it, except frozen weights."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy
from tokenizers import Tokenizer

from amc_jax.backbone.spec import Spec
from amc_jax.errors import InputError, require
from amc_jax.util import files
from amc_jax.value.text import Template

VERSION = 3
CARD, WEIGHTS, TOKENIZER = "value.json", "weights.safetensors", "tokenizer.json"
EXPORTED_CARD = "amc_jax_value.json"  # What PEFT has no place for: template, pooling and loss.


@dataclasses.dataclass(frozen=True)
class Card:
    """What a model is.

    Attributes:
      lora_scale: Alpha over rank.
      loss: With "bce", the output passes through a sigmoid.
      output_scale: Turns the network's output into units of reward.
      step_offsets: For "contrast": a state's value is its change since the start, plus this.
      tasks: The names of the tasks that it was trained or validated on.
      confidence: The log-odds of a better outcome that a unit of value was worth on held-out
        tasks. Version 1 did not record it.
      training_calls: The policy calls that its data took. Version 1 did not record them.
      revision: The hub commit of the backbone. None for a local folder, and in version 1.
      backbone_digest: Of the weights of a local backbone. Version 3 added it.
      window: The most tokens that the backbone was made to read. Version 3 added it.
    """

    backbone: str
    spec: Spec
    template: Template = Template()
    pooling: str = "mean"
    max_tokens: int = 8192
    lora_scale: float = 2.0
    loss: str = "mse"
    output_scale: float = 1.0
    step_offsets: tuple[float, ...] = ()
    tasks: tuple[str, ...] = ()
    confidence: float | None = None
    training_calls: int | None = None
    revision: str | None = None
    backbone_digest: str | None = None
    window: int | None = None


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """A decoder's card, tokenizer and trained weights.

    Attributes:
      weights: `head.weight` [hidden] and `head.bias` []; for each adapted projection,
        `NAME.lora_a` [layers, in, r] and `NAME.lora_b` [layers, r, out]; and for a scratch model,
        its decoder's weights.
    """

    card: Card
    tokenizer: Tokenizer
    weights: dict[str, Any]

    def in_rewards(self) -> "Checkpoint":
        """Returns the same model with its scale in its head, so that outputs are rewards.

        The outputs of "bce" and "contrast" are log-odds, and stay so.
        """
        if self.card.loss in ("bce", "contrast"):
            return self
        scale = np.float32(self.card.output_scale)
        head = {name: scale * self.weights[name] for name in ("head.weight", "head.bias")}
        card = dataclasses.replace(self.card, output_scale=1.0)
        return Checkpoint(card, self.tokenizer, self.weights | head)

    def without_idle_adapters(self) -> "Checkpoint":
        """Returns the same model without the adapters that are zero, as under a head alone."""
        weights = {
            name: weight
            for name, weight in self.weights.items()
            if np.any(self.weights.get(name.rpartition(".lora_")[0] + ".lora_b", True))
        }
        return Checkpoint(self.card, self.tokenizer, weights)

    def save(self, folder: Path) -> None:
        files.write_atomically(folder / TOKENIZER, self.tokenizer.to_str())
        arrays = {name: np.array(array, order="C") for name, array in self.weights.items()}
        files.write_atomically(folder / WEIGHTS, safetensors.numpy.save(arrays))
        files.write_json(folder / CARD, {"version": VERSION, **dataclasses.asdict(self.card)})

    @classmethod
    def read(cls, folder: Path) -> "Checkpoint":
        card = read_card(folder / CARD)
        try:
            tokenizer = Tokenizer.from_file(str(folder / TOKENIZER))
            weights = safetensors.numpy.load_file(folder / WEIGHTS)
        except Exception as error:
            raise InputError(f"The checkpoint in {folder} is damaged: {error}") from None
        return cls(card, tokenizer, weights)


def folder_to_write(folder: str | os.PathLike[str]) -> Path:
    """Returns the folder, unless writing there would replace the tokenizer of another model."""
    path = Path(folder).expanduser()
    is_ours = (path / CARD).exists() or (path / EXPORTED_CARD).exists()
    require(
        not (path / "config.json").exists() and (is_ours or not (path / TOKENIZER).exists()),
        f"{path} holds another model, whose files would be overwritten. Name a new folder.",
    )
    return path


def read_card(path: Path) -> Card:
    fields = read_fields(path)
    try:
        return Card(spec=Spec.from_json(fields.pop("spec")), **fields)
    except (KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged: {error!r}") from None


def read_fields(path: Path) -> dict[str, Any]:
    """Returns the fields of any kind of card."""
    data = files.read_versioned(path, VERSION)
    del data["version"]
    try:
        lists = {name: tuple(data.get(name, ())) for name in ("step_offsets", "tasks")}
        return data | lists | {"template": Template(**data["template"])}
    except (KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged: {error!r}") from None
