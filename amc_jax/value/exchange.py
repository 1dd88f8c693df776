"""To and from the paper's own checkpoint format: a PEFT adapter and a PyTorch head."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from amc_jax.backbone import folders, peft
from amc_jax.backbone.spec import Spec, read_spec
from amc_jax.errors import InputError, missing_extra, require
from amc_jax.util import files
from amc_jax.value import build, checkpoint
from amc_jax.value.checkpoint import Card, Checkpoint
from amc_jax.value.settings import SCRATCH

_HEAD = "reg_head_state_dict.pt"


def is_foreign(folder: Path) -> bool:
    """Returns whether it holds an adapter that does not say how its states are worded."""
    cards = checkpoint.CARD, checkpoint.EXPORTED_CARD
    return (folder / peft.CONFIG).exists() and not any((folder / card).exists() for card in cards)


def read_peft(folder: Path, backbone: str | None, needs_a_head: bool = True) -> Checkpoint:
    about = peft.describe(folder)
    backbone = backbone or about.backbone
    require(backbone, f"{folder / peft.CONFIG} names no base model. Pass backbone=...")
    is_ours = (folder / checkpoint.EXPORTED_CARD).exists()
    ours = checkpoint.read_card(folder / checkpoint.EXPORTED_CARD) if is_ours else None
    is_its_own = backbone == about.backbone
    revision = (about.revision or (ours.revision if ours else None)) if is_its_own else None
    backbone_folder = folders.find_backbone(backbone, revision=revision)
    if not (ours or backbone_folder.samefile(folder)):
        peft.refuse_inside(backbone_folder)
    spec = read_spec(backbone_folder)
    changes: Any = {"backbone": backbone, "spec": spec, "lora_scale": about.scale}
    card = build.on_backbone(
        dataclasses.replace(ours or Card(backbone, spec), **changes), backbone_folder
    )
    if ours:
        folders.require_unchanged(backbone_folder, ours.backbone_digest)
        card = dataclasses.replace(card, window=ours.window)
    has_tokenizer = (folder / "tokenizer.json").exists()
    tokenizer, _ = folders.read_tokenizer(folder if has_tokenizer else backbone_folder, spec)
    head = _read_head(folder / _HEAD) if needs_a_head or (folder / _HEAD).exists() else {}
    return Checkpoint(card, tokenizer, peft.read(folder, spec) | head)


def write_peft(saved: Checkpoint, folder: Path) -> None:
    card, weights = saved.card, {name: np.asarray(w) for name, w in saved.weights.items()}
    require(card.backbone != SCRATCH, "A scratch model has no adapter to export.")
    torch = _torch()
    write_adapter(saved, weights, card.spec, folder)
    files.write_json(
        folder / checkpoint.EXPORTED_CARD,
        {"version": checkpoint.VERSION, **dataclasses.asdict(card)},
    )
    head = {"weight": weights["head.weight"][None], "bias": weights["head.bias"][None]}
    torch.save({name: torch.tensor(array) for name, array in head.items()}, folder / _HEAD)


def write_adapter(saved: Checkpoint, weights: dict[str, Any], adapted: Spec, folder: Path) -> None:
    """Writes an adapter, with the tokenizer and the task that PEFT's own loaders ask for."""
    card = saved.card
    more: Any = {"task_type": "CAUSAL_LM", "revision": card.revision}
    if adapted != card.spec:
        more["layers_to_transform"] = adapted.layer_ids
    peft.write(folder, weights, adapted, card.backbone, card.lora_scale, **more)
    folders.copy_tokenizer(folders.find_backbone(card.backbone, True, card.revision), folder)
    files.write_atomically(folder / checkpoint.TOKENIZER, saved.tokenizer.to_str())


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
