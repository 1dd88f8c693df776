"""To and from the paper's own checkpoint format: a PEFT adapter and a PyTorch head."""

import dataclasses
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

from amc_jax import files
from amc_jax.backbone.spec import PROJECTIONS, Spec, read_spec
from amc_jax.backbone.weights import find_backbone
from amc_jax.errors import InputError, missing_extra, refuse, require
from amc_jax.value import checkpoint
from amc_jax.value.checkpoint import Card, Checkpoint
from amc_jax.value.encoder import pretrained_tokenizer
from amc_jax.value.settings import SCRATCH

CONFIG, _ADAPTER, _HEAD = (
    "adapter_config.json",
    "adapter_model.safetensors",
    "reg_head_state_dict.pt",
)
_EXPORTED_CARD = "amc_jax_value.json"  # What PEFT has no place for: template, pooling and loss.
_KEY = re.compile(r"layers\.(\d+)\.(?:self_attn|mlp)\.(\w+)\.lora_([AB])(?:\.default)?\.weight$")
_UNSUPPORTED = ("use_dora", "lora_bias", "rank_pattern", "alpha_pattern", "modules_to_save")


def read_peft(folder: Path, backbone: str | None) -> Checkpoint:
    config: Any = next((record for _, record in files.read_records(folder / CONFIG)), None)
    require(isinstance(config, dict) and config.get("r"), f"{folder / CONFIG} gives no LoRA rank.")
    refuse(
        f"The adapter in {folder} is not plain LoRA",
        [f"it sets {option}" for option in _UNSUPPORTED if config.get(option)],
    )
    backbone = backbone or config.get("base_model_name_or_path")
    if not backbone:
        raise InputError(f"{folder / CONFIG} names no base model. Pass backbone=...")
    card = (
        checkpoint.read_card(folder / _EXPORTED_CARD)
        if (folder / _EXPORTED_CARD).exists()
        else None
    )
    revision = card.revision if card and card.backbone == backbone else None
    backbone_folder = find_backbone(backbone, revision=revision)
    spec = read_spec(backbone_folder)
    rank = int(config["r"])
    scale = float(config["lora_alpha"]) / (math.sqrt(rank) if config.get("use_rslora") else rank)
    card = card or Card(backbone, spec)
    has_tokenizer = (folder / "tokenizer.json").exists()
    return Checkpoint(
        dataclasses.replace(
            card, backbone=backbone, spec=spec, lora_scale=scale, revision=revision
        ),
        pretrained_tokenizer(folder if has_tokenizer else backbone_folder),
        _read_adapters(folder / _ADAPTER, spec, rank) | _read_head(folder / _HEAD),
    )


def write_peft(saved: Checkpoint, folder: Path) -> None:
    card, weights = saved.card, {name: np.asarray(w) for name, w in saved.weights.items()}
    require(card.backbone != SCRATCH, "A scratch model has no adapter to export.")
    torch = _torch()
    targets = [name for name in PROJECTIONS if f"{name}.lora_a" in weights]
    rank = weights[f"{targets[0]}.lora_a"].shape[-1]
    tensors = {
        f"base_model.model.model.layers.{layer}.{PROJECTIONS[name]}.{name}.lora_{part}.weight": (
            np.ascontiguousarray(weights[f"{name}.lora_{part.lower()}"][row].T)
        )
        for name in targets
        for part in "AB"
        for row, layer in enumerate(card.spec.layer_ids)
    }
    config = {
        "peft_type": "LORA",
        "base_model_name_or_path": card.backbone,
        "r": rank,
        "lora_alpha": card.lora_scale * rank,
        "target_modules": [f"{PROJECTIONS[name]}.{name}" for name in targets],
    }
    files.write_json(folder / CONFIG, config)
    files.write_json(
        folder / _EXPORTED_CARD, {"version": checkpoint.VERSION, **dataclasses.asdict(card)}
    )
    files.write_atomically(folder / _ADAPTER, safetensors.numpy.save(tensors, {"format": "pt"}))
    head = {"weight": weights["head.weight"][None], "bias": weights["head.bias"][None]}
    torch.save({name: torch.tensor(array) for name, array in head.items()}, folder / _HEAD)


def _read_adapters(path: Path, spec: Spec, rank: int) -> dict[str, np.ndarray]:
    try:
        tensors = safetensors.numpy.load_file(path)
    except Exception as error:
        raise InputError(f"Cannot read {path}: {error}") from None
    found, problems = {}, []
    for key, tensor in tensors.items():
        if "vision_model" in key or "cross_attn" in key:
            continue
        match = _KEY.search(key)
        if match and match[2] in PROJECTIONS and int(match[1]) <= max(spec.layer_ids) + 1:
            found[int(match[1]), match[2], match[3]] = tensor.astype(np.float32).T
        else:
            problems.append(f"{key} has no place in the backbone")
    weights = {}
    for name in {name for _, name, _ in found}:
        inputs, outputs = spec.projection_shape(name)
        for part, shape in (("A", (inputs, rank)), ("B", (rank, outputs))):
            stacked = np.zeros((spec.layers, *shape), np.float32)
            for row, layer in enumerate(spec.layer_ids):
                if np.shape(found.get((layer, name, part), ())) == shape:
                    stacked[row] = found[layer, name, part]
                else:
                    problems.append(
                        f"layer {layer} has no {name}.lora_{part} of shape {shape[::-1]}"
                    )
            weights[f"{name}.lora_{part.lower()}"] = stacked
    refuse(f"{path} does not fit the backbone", problems, "Pass the backbone it was trained on.")
    return weights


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
