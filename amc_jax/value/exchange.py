"""To and from the paper's own checkpoint format: a PEFT adapter and a PyTorch head."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from amc_jax.backbone import peft
from amc_jax.backbone.folders import find_backbone, read_tokenizer
from amc_jax.backbone.spec import read_spec
from amc_jax.errors import InputError, missing_extra, require
from amc_jax.util import files
from amc_jax.value import checkpoint
from amc_jax.value.checkpoint import Card, Checkpoint
from amc_jax.value.settings import SCRATCH

_HEAD = "reg_head_state_dict.pt"
_EXPORTED_CARD = "amc_jax_value.json"  # What PEFT has no place for: template, pooling and loss.


def read_peft(folder: Path, backbone: str | None) -> Checkpoint:
    named, rank, scale = peft.describe(folder)
    backbone = backbone or named
    require(backbone, f"{folder / peft.CONFIG} names no base model. Pass backbone=...")
    card = (
        checkpoint.read_card(folder / _EXPORTED_CARD)
        if (folder / _EXPORTED_CARD).exists()
        else None
    )
    revision = card.revision if card and card.backbone == backbone else None
    backbone_folder = find_backbone(backbone, revision=revision)
    spec = read_spec(backbone_folder)
    card = card or Card(backbone, spec)
    has_tokenizer = (folder / "tokenizer.json").exists()
    return Checkpoint(
        dataclasses.replace(
            card, backbone=backbone, spec=spec, lora_scale=scale, revision=revision
        ),
        read_tokenizer(folder if has_tokenizer else backbone_folder, spec)[0],
        peft.read(folder, spec, rank) | _read_head(folder / _HEAD),
    )


def write_peft(saved: Checkpoint, folder: Path) -> None:
    card, weights = saved.card, {name: np.asarray(w) for name, w in saved.weights.items()}
    require(card.backbone != SCRATCH, "A scratch model has no adapter to export.")
    torch = _torch()
    peft.write(folder, weights, card.spec, card.backbone, card.lora_scale)
    files.write_json(
        folder / _EXPORTED_CARD, {"version": checkpoint.VERSION, **dataclasses.asdict(card)}
    )
    head = {"weight": weights["head.weight"][None], "bias": weights["head.bias"][None]}
    torch.save({name: torch.tensor(array) for name, array in head.items()}, folder / _HEAD)


def _read_head(path: Path) -> dict[str, np.ndarray]:
    require(path.exists(), f"{path} is missing. An adapter needs its value head beside it.")
    torch = _torch()
    try:
        head = torch.load(path, map_location="cpu", weights_only=True)  # Runs no pickled code.
        weight, bias = (head[name].detach().float().numpy() for name in ("weight", "bias"))
        return {"head.weight": weight.reshape(-1), "head.bias": bias.reshape(())}
    except Exception as error:
        raise InputError(
            f"{path} must hold only the tensors `weight` and `bias` ({type(error).__name__})."
        ) from None


def _torch() -> Any:
    try:
        import torch
    except ImportError:
        raise missing_extra("A PyTorch value head", "exchange") from None
    return torch
