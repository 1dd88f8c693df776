"""The training step as XLA compiles it for an accelerator, on a machine that has none.

GPUs need the cuda13 extra. The TPU needs the tpu extra, and no network: `unshare -n python ...`.
"""

import argparse
import dataclasses
import os
import time
from typing import Any

from tabulate import tabulate

from benchmarks.speed.accelerator import hlo
from benchmarks.speed.accelerator.targets import TARGETS, USABLE_SHARE


def compile_for(
    name: str, model: str, tokens: int, remat: str, fsdp: int, unroll: bool
) -> dict[str, Any]:
    """One row of that many tokens on each device. It runs in a process of its own."""
    import jax.numpy as jnp
    import numpy as np
    from jax.sharding import Mesh

    from amc_jax.backbone import sharding
    from amc_jax.training import memory, step
    from amc_jax.training.settings import TrainSettings
    from amc_jax.value.settings import ValueSettings
    from benchmarks.speed.decoder import models

    target, axes = TARGETS[name], sharding.make_mesh().axis_names  # That loads JAX's plugins.
    spec, fsdp = models.spec_of(model), fsdp or target.count
    value = ValueSettings(model, max_tokens=tokens, fsdp=fsdp)
    train = TrainSettings(row_tokens=tokens, remat=remat)
    mesh = Mesh(np.reshape(target.devices(), (-1, fsdp)), axes)
    weights = memory.weight_bytes(spec, jnp.bfloat16, mesh)
    room = memory.room_beside(weights, int(USABLE_SHARE * target.memory))
    arguments = memory.abstract_step(spec, value, train, mesh, target.platform, room)
    arguments = dataclasses.replace(arguments[0], unrolls=unroll), *arguments[1:]
    started = time.perf_counter()
    with sharding.computing_on(mesh):
        program = step.accumulate.lower(*arguments).compile()
    seconds = time.perf_counter() - started

    is_recomputed = tokens > arguments[0].longest_kept
    on_paper = TrainSettings(row_tokens=tokens, remat="on" if is_recomputed else "off")
    counts = hlo.count(program.as_text())
    row = {
        "target": name,
        "recomputed": "yes" if is_recomputed else "no",
        "GB,\ncompiled": round(memory.of_compiled(program, arguments[2]).total / 1e9, 1),
        "GB,\ndry run": round(memory.on_paper(spec, value, on_paper).total / 1e9, 1),
        "attention,\nforward:backward": "{forward}:{backward}".format_map(counts.attention),
        "seconds to\ncompile": round(seconds),
    }
    if target.platform == "tpu":  # Its products are convolutions, which are not counted.
        return row
    useful = models.useful_flop(spec, tokens, tokens * (tokens + 1) // 2, trains=True)
    return row | {
        "work over\nuseful work": round(counts.flop / useful, 2),
        "other\nGB moved": round(counts.other_bytes / 1e9),
        "kernel\ncalls": counts.kernels,
        "collectives\nthat overlap": f"{counts.overlapped} of {counts.collectives}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    gpus = [name for name, target in TARGETS.items() if target.platform == "cuda"]
    parser.add_argument("--targets", nargs="+", choices=TARGETS, default=gpus)
    parser.add_argument("--model", default="llama-3.1-8b", help="or qwen3-0.6b")
    parser.add_argument("--tokens", type=int, default=8192)
    parser.add_argument("--remat", choices=("auto", "on", "off"), default="auto")
    parser.add_argument("--fsdp", type=int, default=0, help="0 splits weights over every device")
    parser.add_argument("--unroll", action="store_true", help="as a long training does")
    options = parser.parse_args()
    os.environ["JAX_PLATFORMS"] = "cpu"
    for name in options.targets:
        TARGETS[name].prepare()
    from benchmarks import measuring  # It imports JAX, which reads those settings once.

    settings = options.model, options.tokens, options.remat, options.fsdp, options.unroll
    rows = [measuring.in_new_process(compile_for, name, *settings) for name in options.targets]
    print(tabulate(rows, "keys"))


if __name__ == "__main__":
    main()
