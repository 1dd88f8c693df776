"""Decoder weights: from safetensors straight to their shards, at random, or as shapes alone."""

import functools
import json
import re
import threading
import weakref
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from safetensors import SafetensorError, safe_open

from amc_jax.backbone import products, sharding
from amc_jax.backbone.spec import Spec, text_config
from amc_jax.errors import InputError, refuse, require

Weights = dict[str, Any]
OUTPUT = "lm_head.weight"

_PREFIX = re.compile(r"^(language_model\.model\.|model\.language_model\.|model\.)")
_FLOATS = ("F16", "BF16", "F32", "F64")
_IN_USE: weakref.WeakValueDictionary[Any, jax.Array] = weakref.WeakValueDictionary()
_LOADING = threading.Lock()


def compute_dtype(name: str, platform: str) -> jnp.dtype:
    if name == "auto":
        name = "float32" if platform in ("cpu", "old_cuda") else "bfloat16"
    return jnp.dtype(name)


def find_backbone(
    name: str, config_only: bool = False, revision: str | None = None, key: str = "value.backbone"
) -> Path:
    """A local folder, or the cached download of a hub id. `config_only` leaves out the weights."""
    folder = Path(name).expanduser()
    if folder.is_dir():
        require(
            (folder / "config.json").exists(),
            f"The backbone folder {name} has no config.json. Use a Hugging Face model folder.",
        )
        return folder
    fix = f"Name a Hugging Face folder or hub id with --config.{key}=..."
    require(
        folder.suffix.lower() != ".gguf",
        f"The backbone {name} is a GGUF file. Convert it with transformers: load the model and "
        "its tokenizer with `from_pretrained(FOLDER, gguf_file=FILE)`, then save both.",
    )
    require(not folder.is_file(), f"The backbone {name} is a file, not a folder. {fix}")
    missing = f"The backbone folder {name} does not exist"
    require(re.fullmatch(r"\w[\w.-]*/[\w.-]+", name), f"{missing}. {fix}")
    import huggingface_hub

    patterns = ["*.json", "*.txt", "*.model", "*.jinja"] + ["model*.safetensors"] * (
        not config_only
    )
    try:
        return Path(
            huggingface_hub.snapshot_download(name, revision=revision, allow_patterns=patterns)
        )
    except Exception as error:
        pinned = f" --revision {revision}" if revision else ""
        raise InputError(
            f"{missing}, and the hub did not give it ({type(error).__name__}). Run `hf auth login` "
            f"if it is gated, then `hf download {name}{pinned}`. Or: {fix}"
        ) from None


def revision_of(name: str, folder: Path) -> str | None:
    """The hub commit that `find_backbone(name)` gave, which its cache names the folder after."""
    return None if Path(name).expanduser().is_dir() else folder.name


def load_weights(folder: Path, spec: Spec, dtype: Any, mesh: Mesh) -> Weights:
    """Models on one backbone share its arrays. The host holds one shard of one weight at a time."""
    index = _checked_index(folder, spec)
    place = functools.partial(_shared, folder, jnp.dtype(dtype), mesh)

    def read_layer(name: str, layer: int, where: tuple[slice, ...]) -> np.ndarray:
        return _read_slice(*index[f"layers.{layer}.{name}"], where[::-1]).T

    def read_stack(name: str, where: tuple[slice, ...]) -> np.ndarray:
        shard = np.empty([part.stop - part.start for part in where], dtype)
        for row, layer in enumerate(spec.layer_ids[where[0]]):
            shard[row] = read_layer(name, layer, where[1:])
        return shard

    def load(name: str, shape: tuple[int, ...]) -> Any:
        if name not in spec.layer_shapes():
            return place(name, shape, functools.partial(_read_slice, *index[name]))
        if len(shape) == 3 and products.keeps_layers_apart(mesh):
            return tuple(
                place((name, layer), shape[1:], functools.partial(read_layer, name, layer))
                for layer in spec.layer_ids
            )
        return place((name, spec.layer_ids), shape, functools.partial(read_stack, name))

    return {name: load(name, shape) for name, shape in spec.shapes().items()}


def load_language_model(folder: Path, spec: Spec, dtype: Any, mesh: Mesh) -> Weights:
    """`load_weights`, and the `OUTPUT` matrix [vocab, hidden], which may be the embedding."""
    found = _find_output(folder, spec)
    frozen = load_weights(folder, spec, dtype, mesh)
    if found is None:
        return frozen | {OUTPUT: frozen["embed_tokens.weight"]}
    read = functools.partial(_read_slice, *found[:2])
    return frozen | {OUTPUT: _shared(folder, jnp.dtype(dtype), mesh, OUTPUT, found[2], read)}


def _find_output(folder: Path, spec: Spec) -> tuple[Path, str, tuple[int, ...]] | None:
    _checked_index(folder, spec)
    for file in _weight_files(folder):
        with safe_open(file, "numpy") as tensors:
            for key in (key for key in tensors.keys() if key.endswith(OUTPUT)):  # noqa: SIM118
                shape = tuple(tensors.get_slice(key).get_shape())
                require(
                    shape[1:] == (spec.hidden,) and shape[0] <= spec.vocab,
                    f"{key} in {folder} has shape {shape}, which does not fit its config.",
                )
                return file, key, shape
    require(
        getattr(text_config(folder), "tie_word_embeddings", False),
        f"{folder} has no {OUTPUT}, so it cannot write text. Save it as a causal language model.",
    )
    return None


def _shared(
    folder: Path, dtype: jnp.dtype, mesh: Mesh, name: Any, shape: tuple[int, ...], read: Any
) -> jax.Array:
    def read_shard(where: Any) -> np.ndarray:
        where = tuple(slice(*part.indices(size)) for part, size in zip(where, shape, strict=True))
        stored = products.stored_type(shape, dtype, mesh.local_devices[0].platform)
        return np.ascontiguousarray(read(where), dtype).view(stored)

    sources = frozenset((file.resolve(), file.stat().st_mtime_ns) for file in _weight_files(folder))
    key = sources, name, dtype, mesh
    with _LOADING:
        if (array := _IN_USE.get(key)) is None:
            where = sharding.for_weight(mesh, shape)
            array = _IN_USE[key] = jax.make_array_from_callback(shape, where, read_shard)
        return array.block_until_ready()


def random_weights(spec: Spec, seed: int) -> Weights:
    rng = np.random.default_rng(seed)

    def draw(name: str, shape: tuple[int, ...]) -> np.ndarray:
        if "norm" in name:
            return np.ones(shape)
        return rng.normal(0, shape[1] ** -0.5 / 2 if len(shape) == 3 else 0.3, shape)

    return {name: draw(name, shape).astype(np.float32) for name, shape in spec.shapes().items()}


def placed(arrays: Weights, dtype: Any, mesh: Mesh) -> Weights:
    """Laid out as `load_weights` would."""

    def place(array: np.ndarray) -> Any:
        if array.ndim == 3 and products.keeps_layers_apart(mesh):
            return tuple(map(place, array))
        stored = products.stored_type(array.shape, dtype, mesh.local_devices[0].platform)
        return sharding.place(
            array.astype(dtype).view(stored), sharding.for_weight(mesh, array.shape)
        )

    return {name: place(array) for name, array in arrays.items()}


def abstract_weights(spec: Spec, dtype: Any, mesh: Mesh, platform: str) -> Weights:
    def shaped(shape: tuple[int, ...]) -> Any:
        if len(shape) == 3 and platform == "cpu" and products.keeps_layers_apart(mesh):
            return (shaped(shape[1:]),) * shape[0]
        stored = products.stored_type(shape, dtype, platform)
        return jax.ShapeDtypeStruct(shape, stored, sharding=sharding.for_weight(mesh, shape))

    return {name: shaped(shape) for name, shape in spec.shapes().items()}


def _read_slice(file: Path, key: str, where: tuple[slice, ...]) -> np.ndarray:
    with safe_open(file, "numpy") as tensors:
        return tensors.get_slice(key)[where]


def _checked_index(folder: Path, spec: Spec) -> dict[str, tuple[Path, str]]:
    """Where each weight is stored, once every name, shape and type is known to be right."""
    expected = {n: shape for n, shape in spec.shapes().items() if n not in spec.layer_shapes()}
    for layer in spec.layer_ids:
        expected |= {f"layers.{layer}.{n}": shape[::-1] for n, shape in spec.layer_shapes().items()}
    index, problems = {}, []
    for file in _weight_files(folder):
        try:
            with safe_open(file, "numpy") as tensors:
                headers = {key: tensors.get_slice(key) for key in tensors.keys()}  # noqa: SIM118
        except (OSError, SafetensorError) as error:
            problems.append(f"{file.name} cannot be read: {error}")
            continue
        for key, header in headers.items():
            name, shape = _PREFIX.sub("", key), tuple(header.get_shape())
            if name in expected:
                index[name] = file, key
                if shape != expected[name]:
                    problems.append(f"{key} has shape {shape}, not {expected[name]}")
                if header.get_dtype() not in _FLOATS:
                    problems.append(f"{key} has type {header.get_dtype()}, not a plain float")
            elif _would_be_ignored(name, spec):
                problems.append(f"{key} has no place in the model that config.json describes")
    problems += [f"{name} is missing" for name in expected if name not in index]
    refuse(f"The weights in {folder} do not fit its config", problems, "Download them again.")
    return index


def _would_be_ignored(name: str, spec: Spec) -> bool:
    layer = re.match(r"layers\.(\d+)\.", name)
    if not layer or name.endswith("inv_freq"):
        return False
    in_a_gap = int(layer[1]) not in spec.layer_ids and int(layer[1]) < max(spec.layer_ids)
    return not in_a_gap and "cross_attn" not in name


def _weight_files(folder: Path) -> list[Path]:
    listing = folder / "model.safetensors.index.json"
    if not listing.exists():
        require(
            (folder / "model.safetensors").exists(),
            f"{folder} has no model.safetensors. Save the model with `save_pretrained`.",
        )
        return [folder / "model.safetensors"]
    try:
        names = json.loads(listing.read_bytes())["weight_map"].values()
    except (ValueError, KeyError):
        raise InputError(f"{listing} is damaged. Download it again.") from None
    return [folder / name for name in sorted(set(names))]
