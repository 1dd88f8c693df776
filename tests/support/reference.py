"""Tiny checkpoints with the answers of transformers and PEFT, stored for tests with no PyTorch.

`python -m tests.support.reference` writes them again.
"""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import safetensors.numpy
from flax import nnx

from amc_jax import ValueNetwork
from amc_jax.backbone import lora, spec
from tests.support import backbones

FOLDER = Path(__file__).with_name("checkpoints")
FAMILIES = ("llama", "qwen2", "qwen3")
POOLINGS = ("mean", "last", "sum")
RANK = 2
LENGTHS = (151, 1, 37, 150)
TARGETS = np.array([1, -1, 0.5, 0], np.float32)


def batch(side):
    """The same four prompts, padded on the "left" or the "right"."""
    rng = np.random.RandomState(0)
    prompts = [rng.randint(300, size=length) for length in LENGTHS]
    ids, mask = np.full((4, max(LENGTHS)), 7), np.zeros((4, max(LENGTHS)), int)
    for row, prompt in enumerate(prompts):
        where = slice(len(prompt)) if side == "right" else slice(-len(prompt), None)
        ids[row, where], mask[row, where] = prompt, 1
    return ids, mask


def stored(family):
    """The `weights` of adapters and a head, their `gradients`, and the `values` of each pooling."""
    arrays = safetensors.numpy.load_file(FOLDER / f"{family}.safetensors")
    groups = {"weights": {}, "gradients": {}, "values": {}}
    for key, array in arrays.items():
        group, name = key.split("/")
        groups[group][name] = array
    return groups


def network(family, pooling="mean", dtype="auto"):
    """With the stored adapters and head."""
    new = ValueNetwork.from_pretrained(FOLDER / family, RANK, pooling, dtype=dtype)
    return new.with_weights(jax.tree.map(jnp.asarray, stored(family)["weights"]))


@nnx.jit
def values_and_gradients(network, ids, mask):
    def loss(network):
        values = network(ids, mask)
        return jnp.mean((values - TARGETS) ** 2), values

    gradients, values = nnx.grad(loss, has_aux=True)(network)
    return values, {g.stored_as: g.get_value() for _, g in nnx.to_flat_state(gradients)}


def assert_matches(network, family, ids, mask):
    (values, gradients), expected = values_and_gradients(network, ids, mask), stored(family)
    np.testing.assert_allclose(values, expected["values"]["mean"], atol=1e-4)
    assert gradients.keys() == expected["gradients"].keys()
    for name, gradient in expected["gradients"].items():
        assert abs(gradient).max() > 1e-2, name
        np.testing.assert_allclose(gradients[name], gradient, atol=1e-4, err_msg=name)


def from_peft(folder, weights, ids, mask):
    """The values, and the gradients of the mean squared error of mean pooling against TARGETS."""
    import peft
    import torch

    rank = weights["q_proj.lora_a"].shape[-1]
    config = peft.LoraConfig(r=rank, lora_alpha=16, target_modules=backbones.PROJECTIONS)
    model = peft.get_peft_model(backbones.load(folder), config).eval()
    matrices = {name: [] for name in weights if ".lora_" in name}
    for key, matrix in model.named_parameters():
        if ".lora_" in key:
            *_, layer, _, projection, part, _, _ = key.split(".")
            name = f"{projection}.{part.lower()}"
            matrix.data = torch.tensor(np.asarray(weights[name][int(layer)])).T
            matrices[name].append(matrix)
    head = {
        name: torch.tensor(np.asarray(weights[name]), requires_grad=True)
        for name in ("head.weight", "head.bias")
    }

    ids, mask = torch.tensor(ids), torch.tensor(mask)
    positions = (mask.cumsum(1) - 1).clamp(0)
    hidden = model.get_base_model().model(ids, mask, position_ids=positions).last_hidden_state
    sums = (hidden * mask[..., None]).sum(1)
    last = hidden[torch.arange(len(ids)), (mask * torch.arange(ids.shape[1])).argmax(1)]
    pooled = {"mean": sums / mask.sum(1, keepdim=True), "last": last, "sum": sums / 32}
    values = {name: x @ head["head.weight"] + head["head.bias"] for name, x in pooled.items()}
    (values["mean"] - torch.tensor(TARGETS)).square().mean().backward()
    gradients = {name: torch.stack([m.grad.T for m in each]) for name, each in matrices.items()}
    gradients |= {name: weight.grad for name, weight in head.items()}
    return {
        "values": {name: value.detach().numpy() for name, value in values.items()},
        "gradients": {name: gradient.numpy() for name, gradient in gradients.items()},
    }


def _write(family):
    folder = backbones.save(family, FOLDER / family, "bfloat16", shard_size="1MB")
    (folder / "generation_config.json").unlink()
    tokenizer = folder / "tokenizer.json"
    tokenizer.write_text(json.dumps(json.loads(tokenizer.read_text())))
    shapes = {n: a.shape for n, a in lora.new_adapters(spec.read_spec(folder), RANK, 0).items()}
    rng = np.random.RandomState(1)
    weights = {
        name: np.array(rng.normal(0, 0.1, shape), np.float32)
        for name, shape in (shapes | {"head.weight": (32,), "head.bias": ()}).items()
    }
    groups = {"weights": weights} | from_peft(folder, weights, *batch("right"))
    arrays = {
        f"{group}/{name}": np.array(array, order="C")
        for group, named in groups.items()
        for name, array in named.items()
    }
    safetensors.numpy.save_file(arrays, FOLDER / f"{family}.safetensors")


if __name__ == "__main__":
    for name in FAMILIES:
        _write(name)
