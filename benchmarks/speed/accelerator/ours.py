"""Our side of the timed benchmark: the trainer's and the scorer's own work."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from amc_jax.backbone import attention, kernel_check, sharding, weights
from amc_jax.backbone.spec import Spec
from amc_jax.training import batches, memory, step
from amc_jax.training.losses import Loss
from amc_jax.training.settings import TrainSettings
from amc_jax.value import build
from amc_jax.value.network import ValueNetwork
from amc_jax.value.scoring import DecoderValue
from amc_jax.value.settings import ValueSettings
from benchmarks.measuring import compile_time, seconds
from benchmarks.speed.accelerator import models, workload
from benchmarks.speed.accelerator.workload import Timing, Workload


def measure(model: str, work: Workload, repeats: int) -> dict[str, Timing]:
    """On one device. The peak of memory never falls, so the jobs go from small to large."""
    mesh = sharding.default_device_mesh()
    network = random_network(models.spec_of(model), work, mesh)
    with sharding.computing_on(mesh):
        jobs = {
            kind: _timed(training(network, work, kind, mesh), repeats)
            for kind in ("trajectory", "long row")
        }
    return jobs | {"scoring": _timed(scoring(network, work, mesh), repeats)}


def random_network(spec: Spec, work: Workload, mesh: Mesh) -> ValueNetwork:
    settings = ValueSettings("random", lora_rank=workload.RANK, lora_alpha=workload.ALPHA)
    platform = attention.platform_of(mesh.local_devices[0])
    dtype = weights.compute_dtype("auto", platform)
    kernel = kernel_check.trusted("auto", spec, dtype, mesh)
    assert kernel == attention.choose_kernel(platform, dtype, spec.head_dim), "It fell back."
    frozen = {
        name: _filled(workload.repeated_in(name, shape).astype(dtype), shape)
        for name, shape in spec.shapes().items()
    }
    card = build.new_card(settings, spec, work.encoder.template)
    trained = jax.device_put(workload.trained_weights(spec), sharding.replicated(mesh))
    return ValueNetwork(card, work.encoder, trained, frozen, kernel, workload.DROPOUT)


def training(network: ValueNetwork, work: Workload, kind: str, mesh: Mesh) -> Callable[[], Any]:
    settings, encoder = TrainSettings(row_tokens=work.long_row, learning_rate=1e-5), network.encoder
    spec, dtype = network.card.spec, network.backbone.embedding.dtype
    kept = memory.longest_kept(
        settings, spec, dtype, memory.room_for_activations(spec, dtype, mesh)
    )
    objective, optimiser = step.Objective(Loss(), kept), step.optimiser(settings, 100)
    feed = batches.Feed(batches.states_packer(encoder, settings), settings, mesh)
    updates = [  # The trainer packs them in a thread, ahead of the device.
        list(feed.batches(batches.plan_rows([[(state,) for state in states]], encoder, settings)))
        for states in work.updates(kind)
    ]
    start, key = step.first_state(optimiser, network.trained_weights()), jax.random.key(0)

    def run() -> float:
        state, norms = start, []
        for update in updates:
            state, _, norm = step.update(objective, optimiser, state, network, update, key)
            norms.append(norm)
        return norms[0]

    return run


def scoring(network: ValueNetwork, work: Workload, mesh: Mesh) -> Callable[[], Any]:
    value, requests = DecoderValue(network, mesh, ValueSettings().cache_mb), work.requests()

    def run() -> np.ndarray:
        value.scorers[0].cache.forget()
        return np.concatenate([value(states) for states in requests])

    return run


def _timed(run: Callable[[], Any], repeats: int) -> Timing:
    with compile_time() as spent:
        answers = np.atleast_1d(run())
    times = [seconds(run) for _ in range(repeats)]
    peak = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", 0)
    return Timing(times, answers, peak, f"{spent():.0f} s")


@functools.partial(jax.jit, static_argnums=1)
def _filled(numbers: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    places = jnp.arange(np.prod(shape), dtype=jnp.uint32).reshape(shape)
    return numbers[places % len(numbers)]
