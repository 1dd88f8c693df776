"""CPU time to load weights of Llama-3.1-8B's layer shapes, against reading the same file."""

import argparse
import gc
import json
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import safetensors.numpy

from amc_jax.backbone import sharding, weights
from amc_jax.backbone.spec import Spec, read_spec
from benchmarks.measuring import machine

CONFIG = {
    "model_type": "llama",
    "vocab_size": 1024,
    "hidden_size": 4096,
    "intermediate_size": 14336,
    "num_attention_heads": 32,
    "num_key_value_heads": 8,
}
LAYERS_OF_8B = 32


def write_model(folder: Path, layers: int) -> Spec:
    (folder / "config.json").write_text(json.dumps(CONFIG | {"num_hidden_layers": layers}))
    spec, rng = read_spec(folder), np.random.default_rng(0)
    shapes = {name: s for name, s in spec.shapes().items() if name not in spec.layer_shapes()}
    for layer in spec.layer_ids:
        shapes |= {f"layers.{layer}.{name}": s[::-1] for name, s in spec.layer_shapes().items()}
    tensors = {n: rng.integers(2**14, size=s, dtype=np.uint16) for n, s in shapes.items()}
    tensors = {f"model.{name}": bits.view(jnp.bfloat16) for name, bits in tensors.items()}
    safetensors.numpy.save_file(tensors, folder / "model.safetensors")
    return spec


def cpu_seconds(function: Callable[[], Any]) -> float:
    gc.collect()
    started = time.process_time()
    function()
    return time.process_time() - started


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--layers", type=int, default=4)
    layers = parser.parse_args().layers
    with tempfile.TemporaryDirectory() as name:
        spec, mesh = write_model(folder := Path(name), layers), sharding.make_mesh()
        sides = (
            lambda: weights.load_weights(folder, spec, jnp.bfloat16, mesh),
            lambda: safetensors.numpy.load_file(folder / "model.safetensors"),
        )
        times = np.array([list(map(cpu_seconds, sides)) for _ in range(5)]) * LAYERS_OF_8B / layers
    (ours, reading), ratios = np.median(times, axis=0), times[:, 0] / times[:, 1]
    print(machine())
    print(
        f"{ours:.0f} CPU seconds for 8B's layers, against {reading:.0f} for reading them: "
        f"{np.median(ratios):.1f}x ({ratios.min():.1f} to {ratios.max():.1f})"
    )
