"""Whole jobs in a new process, compiling included: the first score, `train` and `amc-jax logs`.

The data are a scripted stand-in's attempts at TextCraft.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
from flax import nnx

import amc_jax
from benchmarks.measuring import in_new_process, machine, seconds
from benchmarks.quality.learning.data import first_layers

PARTS = ("score", "train", "logs")
_TRAINING = {"methods": "amc", "train.max_tasks": 10, "train.epochs": 2, "train.patience": 0}


def our_first_score(folder: Path, states: list[Any]) -> tuple[float, float]:
    started = time.perf_counter()
    model = amc_jax.ValueModel.load(folder)
    return time.perf_counter() - started, seconds(lambda: model(states))


def their_first_score(backbone: str, prompts: list[Any]) -> tuple[float, float]:
    started = time.perf_counter()
    from benchmarks.speed.torch_peer import Peer

    peer = Peer.untrained(backbone, "bfloat16", is_narrow=True)
    return time.perf_counter() - started, seconds(lambda: peer.score(prompts, 5))


def first_score(backbone: str, data: Path, folder: Path) -> str:
    network = amc_jax.ValueNetwork.from_pretrained(backbone)
    nnx.update(network, jax.tree.map(lambda x: x + 0.01, nnx.state(network, nnx.LoRAParam)))
    network.save(folder)
    attempts = amc_jax.read_logs(data)
    states = [attempt.until(1) for attempt in attempts if attempt.task == attempts[0].task]
    ours = in_new_process(our_first_score, folder, states)
    theirs = in_new_process(their_first_score, backbone, network.encoder.prompts(states))
    text = "{:.1f} s to import and load, then {:.2f} s".format
    return f"The first score of {len(states)} states: {text(*ours)}. The peer: {text(*theirs)}."


def our_training(keys: dict[str, Any], folder: Path) -> float:
    return seconds(lambda: amc_jax.train(keys, folder))


def their_training(keys: dict[str, Any], dtype: str) -> float:
    """Times the same passes: one for the head's features, the updates, and each validation."""
    from amc_jax.backbone import packing
    from amc_jax.config import loading, variants
    from amc_jax.logs.reading import read_rollouts
    from amc_jax.training.plan import TrainingPlan
    from amc_jax.value.text import Template

    started = time.perf_counter()
    from benchmarks.speed.torch_peer import Peer

    (variant,) = variants.variants_of(loading.load(keys))
    plan = TrainingPlan(read_rollouts(keys["train.data"]), Template("", "append"), *variant.recipe)
    peer, count = Peer.untrained(keys["value.backbone"], dtype, is_narrow=True), 8

    def attempts_in(tasks: Any) -> list[list[np.ndarray]]:
        played = (rollout.trajectory for task in tasks for rollout in task)
        return [[plan.encoder.state(t.until(n)) for n in range(len(t.steps))] for t in played]

    training, held_out = attempts_in(plan.training), attempts_in(plan.held_out)
    peer.score([states[-1] for states in training + held_out], 2)
    for _ in range(plan.settings.epochs or 0):
        for first in range(0, len(training), count):
            batch = training[first : first + count]
            targets = [[0.5] * len(states) for states in batch]
            peer.update_on_trees(list(map(packing.pack, batch)), targets, 1)
        peer.score([states[-1] for states in held_out], 2)
    return time.perf_counter() - started


def training(backbone: str, data: Path, folder: Path) -> str:
    keys = _TRAINING | {"value.backbone": backbone, "train.data": data, "train.samples": 4}
    ours = in_new_process(our_training, keys, folder)
    theirs = {
        dtype: in_new_process(their_training, keys, dtype) for dtype in ("float32", "bfloat16")
    }
    each = ", ".join(
        f"{taken:.0f} s in {dtype} ({taken / ours:.2f}x)" for dtype, taken in theirs.items()
    )
    return f"`train` with its defaults, on 40 attempts: {ours:.0f} s. One causal pass: {each}."


def logs(data: Path) -> str:
    command = [sys.executable, "-m", "amc_jax", "logs", data]
    taken = seconds(lambda: subprocess.run(command, check=True, capture_output=True).returncode)
    return f"`amc-jax logs` on {len(amc_jax.read_logs(data)):,} attempts: {taken:.1f} s."


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backbone", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    parser.add_argument("--layers", type=int, default=4, help="0 is all")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    options = parser.parse_args()
    print(machine(), flush=True)
    with tempfile.TemporaryDirectory() as name:
        folder, backbone = Path(name), options.backbone
        if options.layers and options.parts != ["logs"]:
            backbone = str(first_layers(backbone, options.layers, folder / "backbone"))
        attempts = {"env.min_depth": 2, "collect.limit": 100, "collect.samples": 15}
        data = amc_jax.collect(attempts, folder / "data")
        jobs = {
            "score": lambda: first_score(backbone, data, folder / "value"),
            "train": lambda: training(backbone, data, folder / "run"),
            "logs": lambda: logs(data),
        }
        for part in options.parts:
            print(jobs[part](), flush=True)


if __name__ == "__main__":
    main()
