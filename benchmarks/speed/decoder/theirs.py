"""The peer's side of the timed benchmark: transformers with PEFT, in its best ways."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import peft
import torch
import transformers

from amc_jax.backbone import packing
from amc_jax.backbone.spec import PROJECTIONS
from amc_jax.training.examples import Example
from benchmarks.measuring import seconds
from benchmarks.speed.decoder import models, workload
from benchmarks.speed.decoder.workload import Timing, Workload
from benchmarks.speed.torch_peer import DEVICE, CachedStates, Peer

AUTHORS = "one prompt for each state"
Run = Callable[[int], Any]  # Does a whole job at a batch size.


def measure(model: str, work: Workload, options: Any) -> dict[tuple[str, str, str], Timing]:
    """Returns timings by job, type and way."""
    found = {}
    for dtype in options.dtypes:
        peer = random_peer(model, dtype)
        for job in options.jobs:
            ways = (_training if job in workload.TRAINING else _scoring)(peer, work, job)
            if not (options.authors and dtype == options.dtypes[-1]):
                ways.pop(AUTHORS, None)
            for way, (run, sizes) in ways.items():
                found[job, dtype, way] = _recomputing_if_it_must(peer, run, sizes, options.repeats)
        if options.compile:
            peer.decoder.compile(dynamic=True)
            for job in {*options.jobs} & {*workload.TRAINING}:
                run, sizes = _training(peer, work, job)["one causal pass"]
                timing = _recomputing_if_it_must(peer, run, sizes, options.repeats)
                found[job, dtype, "one causal pass, compiled"] = timing
    return found


def _training(peer: Peer, work: Workload, job: str) -> dict[str, tuple[Run, tuple[int, ...]]]:
    attempts, start = work.update(job), peer.trained()

    def way(groups: list[list[Example]], sizes: tuple[int, ...]) -> tuple[Run, tuple[int, ...]]:
        trees = [packing.pack([work.encoder.state(e.state()) for e in group]) for group in groups]
        targets = [[example.target for example in group] for group in groups]

        def run(size: int) -> float:
            norm = peer.update_on_trees(trees, targets, size)
            peer.set_trained(start)  # Each run and each later job starts from the same weights.
            return norm

        return run, tuple(size for size in sizes if size <= len(groups))

    ways = {"one causal pass": way(attempts, (1, 2, 4, 8))}
    if len(attempts) > 1:
        by_task = [a + b for a, b in zip(attempts[::2], attempts[1::2], strict=True)]
        ways["a tree mask"] = way(by_task, (1, 2))
        singly = [[example] for attempt in attempts for example in attempt]
        ways[AUTHORS] = way(singly, (5, 10, 20) if DEVICE == "cuda" else (2,))
    return ways


def _scoring(peer: Peer, work: Workload, job: str) -> dict[str, tuple[Run, tuple[int, ...]]]:
    requests = [list(map(work.encoder.state, states)) for states in work.requests(job)]
    count = work.particles

    def cached(size: int) -> np.ndarray:
        """Each search has its instruction computed once, and its particles in batches."""
        values = []
        for first in range(0, len(requests[0]), count):
            prompts = [request[first : first + count] for request in requests]
            shared = min(packing.shared_length(prompts[0][0], one) for one in prompts[0])
            opening = CachedStates(peer)
            opening.score([prompts[0][0][:shared]])
            for at in range(0, count, size):
                batch = opening.forked(len(prompts[0][at : at + size]))
                values.append([batch.score(check[at : at + size]) for check in prompts])
        return np.concatenate(values, 1).ravel()

    def anew(size: int) -> np.ndarray:
        return np.concatenate([peer.score(prompts, size) for prompts in requests])

    ways = {"a cache for each particle": (cached, (1, 5, count))}
    sizes = (5, 15, 60) if DEVICE == "cuda" else (2,)
    return ways | ({AUTHORS: (anew, sizes)} if job == "two checks" else {})


def _recomputing_if_it_must(peer: Peer, run: Run, sizes: tuple[int, ...], repeats: int) -> Timing:
    with contextlib.suppress(torch.OutOfMemoryError):
        return _at_its_best(run, sizes, repeats)
    peer.model.gradient_checkpointing_enable({"use_reentrant": False})
    timing = _at_its_best(run, sizes, repeats)
    peer.model.gradient_checkpointing_disable()
    return dataclasses.replace(timing, note=f"{timing.note}, recomputed")


def random_peer(model: str, dtype_name: str) -> Peer:
    """Returns a peer with the same numbers as ours. Its adapters have its type, for speed."""
    spec, dtype = models.spec_of(model), getattr(torch, dtype_name)
    with torch.device(DEVICE):
        base = transformers.AutoModelForCausalLM.from_config(
            models.config_of(model), dtype=dtype, attn_implementation="sdpa"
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


def _at_its_best(run: Run, sizes: tuple[int, ...], repeats: int) -> Timing:
    """Tries larger batches for as long as they fit, and are not clearly slower."""
    tried: dict[int, float] = {}
    for size in sizes:
        try:
            if DEVICE == "cuda":  # It tunes its kernels for each shape.
                run(size)
            started, answers = time.perf_counter(), run(size)
        except torch.OutOfMemoryError:
            if not tried:
                raise
            break
        tried[size] = time.perf_counter() - started
        if tried[size] > 1.2 * min(tried.values()):
            break
    best = min(tried, key=tried.__getitem__)
    if DEVICE == "cuda":
        torch.cuda.empty_cache()
        torch.cuda.reset_peak_memory_stats()
    times = [seconds(lambda: run(best)) for _ in range(repeats)]
    peak = torch.cuda.max_memory_allocated() if DEVICE == "cuda" else 0
    return Timing(times, np.atleast_1d(answers), peak, f"batch {best}")
