"""The peer's side of the timed benchmark: transformers with PEFT, at its best batch size."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import peft
import torch
import transformers

from amc_jax.backbone.spec import PROJECTIONS
from benchmarks.measuring import seconds
from benchmarks.speed.accelerator import models, workload
from benchmarks.speed.accelerator.workload import Timing, Workload
from benchmarks.speed.torch_peer import DEVICE, Peer

_TRAINING_BATCHES, _SCORING_BATCHES = (2, 4, 5, 10, 20), (5, 15, 60)


def measure(model: str, work: Workload, repeats: int) -> dict[str, Timing]:
    peer, encoder = random_peer(model), work.encoder
    requests = [[encoder.state(state) for state in states] for states in work.requests()]

    def scoring(size: int, parts: slice = slice(None)) -> np.ndarray:
        return np.concatenate([peer.score(prompts, size) for prompts in requests[parts]])

    def training(kind: str) -> Callable[..., Any]:
        updates = [
            ([encoder.state(each.state()) for each in states], [each.target for each in states])
            for states in work.updates(kind)
        ]

        def run(size: int, parts: slice = slice(None)) -> float:
            peer.set_trained(start)
            norms = [peer.update(*update, size) for update in updates[parts]]
            return norms[0]

        return run

    start = peer.trained()
    jobs = {
        "scoring": _at_its_best(scoring, _SCORING_BATCHES, repeats),
        "trajectory": _at_its_best(training("trajectory"), _TRAINING_BATCHES, repeats),
    }
    with contextlib.suppress(torch.OutOfMemoryError):
        return jobs | {"long row": _at_its_best(training("long row"), (1,), repeats)}
    peer.model.gradient_checkpointing_enable({"use_reentrant": False})
    jobs["long row"] = _at_its_best(training("long row"), (1,), repeats)
    jobs["long row"].note += ", recomputed"
    return jobs


def random_peer(model: str) -> Peer:
    """With the same numbers as ours. Its adapters are in bfloat16, which is quicker."""
    spec, dtype = models.spec_of(model), torch.bfloat16 if DEVICE == "cuda" else torch.float32
    with torch.device(DEVICE):
        base = transformers.AutoModelForCausalLM.from_config(
            models.CONFIGS[model], dtype=dtype, attn_implementation="sdpa"
        )
    for name, shape in spec.shapes().items():
        numbers = torch.tensor(workload.repeated_in(name, shape), device=DEVICE).to(dtype)
        size = math.prod(shape)
        filled = numbers.repeat(math.ceil(size / len(numbers)))[:size].reshape(shape)
        if name in spec.layer_shapes():
            for layer, weight in zip(base.model.layers, filled, strict=True):
                layer.get_parameter(name).data.copy_(weight.t())
        else:
            base.model.get_parameter(name).data.copy_(filled)
    config = peft.LoraConfig(
        r=workload.RANK,
        lora_alpha=workload.ALPHA,
        lora_dropout=workload.DROPOUT,
        target_modules=list(PROJECTIONS),
    )
    adapted = peft.get_peft_model(base, config, autocast_adapter_dtype=False)
    trained = {name: torch.tensor(w) for name, w in workload.trained_weights(spec).items()}
    for key, matrix in adapted.named_parameters():
        if ".lora_" in key:
            *_, layer, _, projection, part, _, _ = key.split(".")
            matrix.data.copy_(trained[f"{projection}.{part.lower()}"][int(layer)].T)
    head = torch.nn.Linear(spec.hidden, 1)
    head.weight.data[:], head.bias.data[:] = trained["head.weight"], trained["head.bias"]
    return Peer(adapted, head)


def _at_its_best(run: Callable[..., Any], sizes: tuple[int, ...], repeats: int) -> Timing:
    """Each batch size that fits is warmed up, and then tried on the last part of the job."""
    tried, last = {}, slice(-1, None)
    for size in sizes:
        try:
            run(size, last)
        except torch.OutOfMemoryError:
            if not tried:
                raise
            break
        tried[size] = seconds(lambda size=size: run(size, last))
    best = min(tried, key=tried.__getitem__)
    if DEVICE == "cuda":
        torch.cuda.empty_cache()
        torch.cuda.reset_peak_memory_stats()
    answers = np.atleast_1d(run(best))
    times = [seconds(lambda: run(best)) for _ in range(repeats)]
    peak = torch.cuda.max_memory_allocated() if DEVICE == "cuda" else 0
    return Timing(times, answers, peak, str(best))
