"""An update in a user's own loop: with and without `jit`, and on padded or packed states.

With --target, it compiles the update for an 8B model on that GPU, and prints its memory.
"""

import argparse
import functools
import os
import random
from typing import Any

from benchmarks.speed.accelerator.targets import TARGETS


def update(network: Any, optimiser: Any, inputs: Any, targets: Any) -> None:
    from flax import nnx

    optimiser.update(network, nnx.grad(lambda net: ((net(*inputs) - targets) ** 2).mean())(network))


def jitted() -> dict[str, Any]:
    from flax import nnx

    return {
        "the manual's jit": nnx.jit(update, graph_updates=False),
        "nnx.jit with donation": nnx.jit(update, donate_argnums=(0, 1)),
        "plain nnx.jit": nnx.jit(update),
    }


def timed(backbone: str) -> None:
    import jax
    import numpy as np
    import optax
    from flax import nnx

    import amc_jax
    from benchmarks import measuring

    rng, words = (
        random.Random(0),
        ["open", "take", "drop", "the", "a", "red", "green", "door", "key", "box", "room", "north"],
    )

    def text(count: int) -> str:
        return " ".join(rng.choices(words, k=count))

    steps = (tuple(amc_jax.Step("", text(3), text(12)) for _ in range(16)) for _ in range(2))
    attempts = [amc_jax.Trajectory(0, text(30), one) for one in steps]
    states = [attempt.until(step) for attempt in attempts for step in range(1, 17)]
    network = amc_jax.ValueNetwork.from_pretrained(backbone)
    optimiser = nnx.Optimizer(network, optax.adamw(1e-4), wrt=nnx.LoRAParam)

    def seconds(step: Any, inputs: Any, count: int) -> float:
        def once() -> None:
            step(network, optimiser, inputs, np.zeros(count, np.float32))
            jax.block_until_ready(nnx.state(network))

        return min([measuring.seconds(once) for _ in range(3)][1:])

    print(measuring.machine())
    texts = network.encode(["The door opens.", "Nothing happens."])
    for name, step in ({"no jit": update} | jitted()).items():
        print(f"Two short texts, {name}: {seconds(step, texts, 2):.2f} s")
    manuals = functools.partial(seconds, jitted()["the manual's jit"], count=len(states))
    padded, packed = manuals(network.encode(states)), manuals((network.pack(states),))
    print(f"All states of two 16-step trajectories: {padded:.1f} s padded, {packed:.1f} s packed.")
    print(f"Packing is {padded / packed:.1f} times as fast.")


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
    options = parser.parse_args()
    compiled(options.target) if options.target else timed(options.backbone)
