"""LoRA adapters in the files of PEFT, which vLLM also reads."""

import math
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import safetensors.numpy

from amc_jax.backbone.lora import adapters_in
from amc_jax.backbone.spec import PROJECTIONS, Spec
from amc_jax.errors import InputError, refuse, require
from amc_jax.util import files

CONFIG, WEIGHTS = "adapter_config.json", "adapter_model.safetensors"
_KEY = re.compile(r"layers\.(\d+)\.(?:self_attn|mlp)\.(\w+)\.lora_([AB])(?:\.default)?\.weight$")
# PEFT keeps adding variants, so a setting that is on is refused unless it is listed here.
_UNDERSTOOD = (
    "r lora_alpha use_rslora base_model_name_or_path revision task_type peft_version auto_mapping "
    "inference_mode lora_dropout target_modules exclude_modules layers_to_transform layers_pattern "
    "fan_in_fan_out megatron_core qalora_group_size eva_config runtime_config ensure_weight_tying"
)
# The other ways to start an adapter also change the backbone's weights.
_CHOICES = {
    "peft_type": ("LORA",),
    "bias": ("none",),
    "init_lora_weights": (True, "gaussian", "eva", "orthogonal", "mica", "nora"),
}


class Description(NamedTuple):
    """What an adapter's config says of it.

    Attributes:
      revision: The backbone's branch, tag or commit on the hub.
      layers: Those that it adapts, if it lists them.
      targets, excluded: Modules, as a pattern or as the ends of their names.
    """

    backbone: str
    rank: int
    scale: float
    revision: str | None
    layers: list[int] | None
    targets: str | list[str]
    excluded: str | list[str]

    @property
    def picks_layers(self) -> bool:
        """Whether its patterns may leave some layers out."""
        is_pattern = isinstance(self.targets, str) and self.targets != "all-linear"
        return bool(is_pattern or self.excluded or re.search(r"\d", str(self.targets)))

    def adapts(self, key: str) -> bool:
        """Whether PEFT would load the tensor of that name."""
        module = key.removeprefix("base_model.model.").rpartition(".lora_")[0]
        is_target = self.targets in ([], "all-linear") or _selects(self.targets, module)
        return is_target and not _selects(self.excluded, module)


def _selects(modules: str | list[str], module: str) -> bool:
    if not isinstance(modules, str):
        return any(f".{module}".endswith(f".{end}") for end in modules)
    try:
        return bool(re.fullmatch(modules, module))
    except re.error as error:
        raise InputError(f"Mend the pattern {modules!r:.60} in {CONFIG}: {error}.") from None


def refuse_inside(backbone: Path) -> None:
    """Refuses a model's folder that holds an adapter, which transformers would apply."""
    require(
        not (backbone / CONFIG).exists(),
        f"{backbone} holds both a whole model and an adapter, so it is unclear which weights you "
        f"mean. Move {CONFIG} and {WEIGHTS} to a folder of their own.",
    )


def describe(folder: Path) -> Description:
    config: Any = next((record for _, record in files.read_records(folder / CONFIG)), None)
    require(isinstance(config, dict) and config.get("r"), f"{folder / CONFIG} gives no LoRA rank.")
    refuse(
        f"The adapter in {folder} is not plain LoRA",
        [
            f"it sets {option} to {setting!r:.60}"
            for option, setting in config.items()
            if setting
            and option not in _UNDERSTOOD.split()
            and setting not in _CHOICES.get(option, ())
        ],
        "Merge it into its backbone with PEFT's merge_and_unload, and use that model's folder.",
    )
    rank, alpha = (
        files.number(config.get(k), f"`{k}` in {folder / CONFIG}") for k in ("r", "lora_alpha")
    )
    scale = alpha / (math.sqrt(rank) if config.get("use_rslora") else rank)
    layers = config.get("layers_to_transform")
    return Description(
        str(config.get("base_model_name_or_path") or ""),
        int(rank),
        scale,
        config.get("revision") or None,
        [layers] if isinstance(layers, int) else layers or None,
        config.get("target_modules") or [],
        config.get("exclude_modules") or [],
    )


def write(
    folder: Path, weights: dict[str, Any], spec: Spec, backbone: str, scale: float, **more: Any
) -> None:
    """Writes a PEFT adapter. `more` goes into its config."""
    adapters = adapters_in(weights)
    (rank,) = {a.shape[-1] for a, _ in adapters.values()}
    tensors = {
        f"base_model.model.model.layers.{layer}.{PROJECTIONS[name]}.{name}.lora_{part}.weight": (
            np.ascontiguousarray(matrix.T)
        )
        for name, pair in adapters.items()
        for part, stack in zip("AB", pair, strict=True)
        for layer, matrix in zip(spec.layer_ids, np.asarray(stack), strict=True)
    }
    alpha = scale * rank
    config = {
        "peft_type": "LORA",
        "base_model_name_or_path": backbone,
        "r": rank,
        "lora_alpha": int(alpha) if alpha == int(alpha) else alpha,
        "target_modules": [f"{PROJECTIONS[name]}.{name}" for name in adapters],
    }
    files.write_atomically(folder / WEIGHTS, safetensors.numpy.save(tensors, {"format": "pt"}))
    files.write_json(folder / CONFIG, config | more)


def read(folder: Path, spec: Spec) -> dict[str, np.ndarray]:
    """Reads a PEFT adapter. Layers that it leaves out get zeros, which training keeps."""
    path, about = folder / WEIGHTS, describe(folder)
    rank, adapted = about.rank, about.layers or spec.layer_ids
    # A vision model has layers that text skips, and PEFT adapts those too.
    has_gaps = spec.layers <= max(spec.layer_ids)
    places = range(max(spec.layer_ids) + (2 if has_gaps else 1))
    known = [layer for layer in places if not about.layers or layer in about.layers]
    try:
        tensors = safetensors.numpy.load_file(path)
    except Exception as error:
        raise InputError(f"Cannot read {path}: {error}") from None
    found, problems = {}, []
    for key, tensor in tensors.items():
        if "vision_model" in key or "cross_attn" in key:
            continue
        match = _KEY.search(key)
        if not (match and match[2] in PROJECTIONS and int(match[1]) in known):
            problems.append(f"{key} has no place in the backbone")
            continue
        require(
            about.adapts(key),
            f"{key} is no target in {folder / CONFIG}, so PEFT would pass over it. Add its module "
            f"to the targets, or take it out of {WEIGHTS}.",
        )
        found[int(match[1]), match[2], match[3]] = tensor.astype(np.float32).T
    weights = {}
    for name in {name for _, name, _ in found}:
        inputs, outputs = spec.projection_shape(name)
        for part, shape in (("A", (inputs, rank)), ("B", (rank, outputs))):
            stacked = np.zeros((spec.layers, *shape), np.float32)
            for row, layer in enumerate(spec.layer_ids):
                if np.shape(found.get((layer, name, part), ())) == shape:
                    stacked[row] = found[layer, name, part]
                elif {(layer, name, "A"), (layer, name, "B")} & found.keys() or (
                    layer in adapted and not about.picks_layers
                ):
                    problems.append(
                        f"layer {layer} has no {name}.lora_{part} of shape {shape[::-1]}"
                    )
            weights[f"{name}.lora_{part.lower()}"] = stacked
    refuse(f"{path} does not fit the backbone", problems, "Pass the backbone it was trained on.")
    return weights
