"""An update in a user's own loop: with and without `jit`, beside transformers with PEFT.

With --target, it compiles the update for an 8B model on that GPU, and prints its memory.
"""

import argparse
import functools
import itertools
import os
import random
from typing import Any

from benchmarks.speed.accelerator.targets import TARGETS

MANUALS = "the manual's jit"


def update(network: Any, optimiser: Any, inputs: Any, targets: Any) -> None:
    from flax import nnx

    optimiser.update(network, nnx.grad(lambda net: ((net(*inputs) - targets) ** 2).mean())(network))


def jitted() -> dict[str, Any]:
    from flax import nnx

    return {
        MANUALS: nnx.jit(update, graph_updates=False),
        "nnx.jit with donation": nnx.jit(update, donate_argnums=(0, 1)),
        "plain nnx.jit": nnx.jit(update),
    }


def timed(backbone: str, repeats: int) -> None:
    import jax
    import numpy as np
    import optax
    from flax import nnx
    from tabulate import tabulate

    import amc_jax
    from amc_jax.backbone import packing
    from benchmarks import measuring
    from benchmarks.speed.torch_peer import Peer

    rng = random.Random(0)
    words = ["open", "take", "drop", "the", "a", "red", "green", "door", "key", "box", "north"]

    def text(count: int) -> str:
        return " ".join(rng.choices(words, k=count))

    steps = (tuple(amc_jax.Step("", text(3), text(12)) for _ in range(16)) for _ in range(2))
    attempts = [amc_jax.Trajectory(0, text(30), one) for one in steps]
    batches: dict[str, list[Any]] = {
        "two short texts": [["The door opens."], ["Nothing happens."]],
        "four rows of 250 tokens": [[text(250)] for _ in range(4)],
        "two trajectories, packed": [[a.until(n) for n in range(1, 17)] for a in attempts],
    }
    types, rows = ("float32", "bfloat16"), []
    peers = [Peer.untrained(backbone, dtype, dropout=0, is_narrow=True) for dtype in types]
    for dtype, (name, groups) in itertools.product(types, batches.items()):
        network = amc_jax.ValueNetwork.from_pretrained(backbone, dtype=dtype)
        optimiser = nnx.Optimizer(network, optax.adamw(1e-4), wrt=nnx.LoRAParam)
        states = [state for group in groups for state in group]
        inputs = (network.pack(states),) if groups[0][1:] else network.encode(states)

        def ours(step: Any, *arguments: Any) -> Any:
            step(*arguments)
            return jax.tree.leaves(arguments[1])

        arguments = network, optimiser, inputs, np.ones(len(states), np.float32)
        trees = [packing.pack(network.encoder.prompts(group)) for group in groups]
        targets = [[1.0] * len(group) for group in groups]
        sides = [functools.partial(ours, f, *arguments) for f in (update, jitted()[MANUALS])]
        sides += [functools.partial(p.update_on_trees, trees, targets, len(trees)) for p in peers]
        first = [measuring.seconds(side) for side in sides][1]
        plain, jit, *theirs = measuring.times_in_turn(sides, repeats)
        best, alike = min(theirs, key=np.median), theirs[types.index(dtype)]
        pairs = (best, plain), (best, jit), (alike, jit)
        rows.append(
            [name, dtype, np.median(jit), *(measuring.ratio_text(*p) for p in pairs), first]
        )
    header = "batch,type,our s,no jit over the best peer,jit,jit over the same type,first jit s"
    print(measuring.machine())
    print(tabulate(rows, header.split(","), floatfmt=".2f"))


def compiled(name: str) -> None:
    os.environ["JAX_PLATFORMS"] = "cpu"
    TARGETS[name].prepare()
    import jax
    import numpy as np
    import optax
    from flax import nnx

    from amc_jax.backbone import sharding
    from amc_jax.training import memory
    from amc_jax.training.settings import TrainSettings
    from amc_jax.value.settings import ValueSettings
    from benchmarks.speed.decoder import models

    axes = sharding.make_mesh().axis_names  # That loads JAX's plugins.
    mesh = jax.sharding.Mesh(np.reshape(TARGETS[name].devices()[:1], (1, 1)), axes)
    settings = ValueSettings("llama-3.1-8b"), TrainSettings()
    network = memory.abstract_step(models.spec_of("llama-3.1-8b"), *settings, mesh, "cuda", 0)[3]

    def placed(x: Any) -> Any:
        return jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding.replicated(mesh))

    new_optimiser = functools.partial(nnx.Optimizer, tx=optax.adamw(1e-4), wrt=nnx.LoRAParam)
    optimiser = jax.eval_shape(new_optimiser, network)
    rows = np.zeros((2, 1024), np.int32), np.ones((2, 1024), bool)
    arguments = jax.tree.map(placed, (network, optimiser, rows, np.zeros(2, np.float32)))
    for label, step in jitted().items():
        with jax.set_mesh(mesh):
            stats = step.lower(*arguments).compile().memory_analysis()
        sizes = stats.argument_size_in_bytes, stats.output_size_in_bytes, stats.temp_size_in_bytes
        print(f"{label}: {(sum(sizes) - stats.alias_size_in_bytes) / 1e9:.1f} GB", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backbone", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    parser.add_argument("--target", choices=("h100", "rtx-4090"), help="needs the cuda13 extra")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    compiled(options.target) if options.target else timed(options.backbone, options.repeats)
