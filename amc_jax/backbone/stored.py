"""The safetensors files of a backbone, checked against its config and read a slice at a time."""

import json
import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from safetensors import SafetensorError, safe_open

from amc_jax.backbone.spec import Spec, text_config
from amc_jax.errors import InputError, refuse, require

OUTPUT = "lm_head.weight"
HEADS = "score", "value_head", "v_head.summary"  # As transformers, OpenRLHF and TRL name them.
Where = tuple[slice, ...]

_PREFIX = re.compile(r"^(language_model\.model\.|model\.language_model\.|model\.)")
_TILE = 128
_ALIGNMENT = 64
_FLOATS = ("F16", "BF16", "F32", "F64")


class _Tensor(NamedTuple):
    """One array in a safetensors file."""

    file: Path
    key: str
    shape: tuple[int, ...]
    dtype: str

    def read(self, where: Where) -> np.ndarray:
        with safe_open(self.file, "numpy") as tensors:
            return tensors.get_slice(self.key)[where]

    def read_transposed(self, where: Where, out: np.ndarray) -> None:
        """Transposes into `out` by tiles that stay in the CPU's cache, five times as fast."""
        columns, rows = where
        with safe_open(self.file, "numpy") as tensors:
            matrix = tensors.get_slice(self.key)
            for row in range(rows.start, rows.stop, _TILE):
                band = matrix[row : min(row + _TILE, rows.stop), columns].astype(
                    out.dtype, copy=False
                )
                band, into = (a.view(f"u{a.itemsize}") for a in (band, out[:, row - rows.start :]))
                for column in range(0, band.shape[1], _TILE):
                    tile = band[:, column : column + _TILE].copy()
                    into[column : column + _TILE, : len(band)] = tile.T


class StoredWeights:
    """A backbone's weights on disk.

    Once it is made, every name, shape and type of the decoder is known to be right.

    Attributes:
      identity: Equal for the same files, until one is written to.
    """

    def __init__(self, folder: Path, spec: Spec) -> None:
        self._folder, self._spec = folder, spec
        self._tensors: dict[str, _Tensor] = {}
        files = weight_files(folder)
        problems = [problem for file in files if (problem := self._list(file))]
        is_quantised = (folder / "hf_quant_config.json").exists() or any(
            tensor.dtype.startswith("F8") for tensor in self._tensors.values()
        )
        require(not is_quantised, f"The weights in {folder} are quantised. Use the plain model.")
        problems += self._misfits()
        refuse(f"The weights in {folder} do not fit its config", problems, "Download them again.")
        self.identity = frozenset((file.resolve(), file.stat().st_mtime_ns) for file in files)

    def read(self, name: str, dtype: np.dtype, where: Where) -> np.ndarray:
        """Returns part of a weight, in the shape that `Spec.shapes` gives it."""
        if name not in self._spec.layer_shapes():
            return self._tensors[name].read(where)
        stack = _aligned([part.stop - part.start for part in where], np.dtype(dtype))
        for row, layer in enumerate(self._spec.layer_ids[where[0]]):
            tensor = self._tensors[f"layers.{layer}.{name}"]
            if stack.ndim == 3:
                tensor.read_transposed(where[1:], stack[row])
            else:
                stack[row] = tensor.read(where[1:])
        return stack

    def output_shape(self) -> tuple[int, ...] | None:
        """Returns the shape of the `OUTPUT` matrix, or None if the embedding serves as that."""
        if (output := self._tensors.get(OUTPUT)) is None:
            require(
                getattr(text_config(self._folder), "tie_word_embeddings", False),
                f"{self._folder} has no {OUTPUT}, so it cannot write text. Save it as a causal "
                "language model.",
            )
            return None
        require(
            output.shape[1:] == (self._spec.hidden,) and output.shape[0] <= self._spec.vocab,
            f"{output.key} in {self._folder} has shape {output.shape}, which does not fit its "
            "config.",
        )
        return output.shape

    def reward_head(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Returns the weight [hidden] and the bias [] of a head with one output, if it has one."""
        for name in HEADS:
            weight, bias = (self._tensors.get(f"{name}.{part}") for part in ("weight", "bias"))
            if weight is not None and weight.shape == (1, self._spec.hidden):
                level = bias.read((slice(None),))[0] if bias else 0
                return weight.read((slice(None),))[0].astype(np.float32), np.array(
                    level, np.float32
                )
        return None

    def _list(self, file: Path) -> str | None:
        try:
            with safe_open(file, "numpy") as tensors:
                headers = {key: tensors.get_slice(key) for key in tensors.keys()}  # noqa: SIM118
        except (OSError, SafetensorError) as error:
            return f"{file.name} cannot be read: {error}"
        for key, header in headers.items():
            name = OUTPUT if key.endswith(OUTPUT) else _PREFIX.sub("", key)
            self._tensors[name] = _Tensor(file, key, tuple(header.get_shape()), header.get_dtype())
        return None

    def _misfits(self) -> list[str]:
        spec, in_layer, problems = self._spec, self._spec.layer_shapes(), []
        expected = {name: shape for name, shape in spec.shapes().items() if name not in in_layer}
        for layer in spec.layer_ids:
            expected |= {f"layers.{layer}.{name}": shape[::-1] for name, shape in in_layer.items()}
        for name, (_, key, shape, dtype) in self._tensors.items():
            if name in expected:
                if shape != expected[name]:
                    problems.append(f"{key} has shape {shape}, not {expected[name]}")
                if dtype not in _FLOATS:
                    problems.append(f"{key} has type {dtype}, not a plain float")
            elif _would_be_ignored(name, spec):
                problems.append(f"{key} has no place in the model that config.json describes")
        return problems + [f"{name} is missing" for name in expected if name not in self._tensors]


def _aligned(shape: list[int], dtype: np.dtype) -> np.ndarray:
    """XLA takes such an array as it is, where it would copy any other."""
    size = math.prod(shape) * dtype.itemsize
    room = np.empty(size + _ALIGNMENT, np.uint8)
    start = -room.ctypes.data % _ALIGNMENT
    return room[start : start + size].view(dtype).reshape(shape)


def _would_be_ignored(name: str, spec: Spec) -> bool:
    layer = re.match(r"layers\.(\d+)\.", name)
    if not layer or name.endswith("inv_freq"):
        return False
    in_a_gap = int(layer[1]) not in spec.layer_ids and int(layer[1]) < max(spec.layer_ids)
    return not in_a_gap and "cross_attn" not in name


def weight_files(folder: Path) -> list[Path]:
    """Returns the files that transformers would load.

    A single file goes before an index of shards.
    """
    named = json.loads((folder / "config.json").read_bytes()).get("transformers_weights")
    names = [Path(named).name] if named else ["model.safetensors", "model.safetensors.index.json"]
    listing = next((folder / name for name in names if (folder / name).exists()), None)
    if listing is None:
        raise InputError(f"{folder} has no {names[0]}. Save the model with `save_pretrained`.")
    if listing.suffix != ".json":
        return [listing]
    try:
        names = json.loads(listing.read_bytes())["weight_map"].values()
    except (ValueError, KeyError):
        raise InputError(f"{listing} is damaged. Download it again.") from None
    return [folder / name for name in sorted(set(names))]
