"""Our side of the timed benchmark: the trainer's and the scorer's own work."""

import dataclasses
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
from amc_jax.training.feed import Feed, joined_tokens
from amc_jax.training.losses import Loss
from amc_jax.training.settings import TrainSettings
from amc_jax.value import build
from amc_jax.value.network import ValueNetwork
from amc_jax.value.scoring import DecoderValue
from amc_jax.value.settings import ValueSettings
from benchmarks.measuring import compile_time, seconds
from benchmarks.speed.decoder import models, workload
from benchmarks.speed.decoder.workload import Timing, Workload

_UPDATES_PER_EPOCH = 100  # It decides how many lengths of row are worth compiling.


def measure(model: str, work: Workload, options: Any) -> dict[tuple[str, str], Timing]:
    """Returns timings by job and type. The peak of memory never falls, so training comes first."""
    mesh, found = sharding.default_device_mesh(), {}
    for dtype in options.dtypes:
        network = random_network(models.spec_of(model), work, mesh, dtype)
        for job in options.jobs:
            with sharding.computing_on(mesh):
                if job in workload.TRAINING:
                    run = training(network, work, job, mesh, options.unroll)
                else:
                    run = scoring(network, work, job, mesh)
                found[job, dtype] = _timed(run, options.repeats)
    return found


def random_network(spec: Spec, work: Workload, mesh: Mesh, name: str = "auto") -> ValueNetwork:
    settings = ValueSettings("random", lora_rank=workload.RANK, lora_alpha=workload.ALPHA)
    platform = attention.platform_of(mesh.local_devices[0])
    dtype = weights.compute_dtype(name, platform)
    kernel = kernel_check.trusted("auto", spec, dtype, mesh)
    assert kernel == attention.choose_kernel(platform, dtype, spec.head_dim), "It fell back."
    frozen = {
        name: _filled(workload.repeated_in(name, shape).astype(dtype), shape)
        for name, shape in spec.shapes().items()
    }
    if platform == "cpu":  # It has a layout of its own.
        frozen = weights.placed(jax.device_get(frozen), dtype, mesh)
    card = build.new_card(settings, spec, work.encoder.template)
    trained = jax.device_put(workload.trained_weights(spec), sharding.replicated(mesh))
    return ValueNetwork(card, work.encoder, trained, frozen, kernel, workload.DROPOUT)


def training(
    network: ValueNetwork, work: Workload, job: str, mesh: Mesh, unrolls: bool
) -> Callable[[], Any]:
    settings, encoder = TrainSettings(learning_rate=1e-5), network.encoder
    spec, dtype = network.card.spec, network.backbone.embedding.dtype
    kept = memory.longest_kept(
        settings, spec, dtype, memory.room_for_activations(spec, dtype, mesh)
    )
    objective, optimiser = (
        step.Objective(Loss(), kept, unrolls=unrolls),
        step.optimiser(settings, 100),
    )
    runs = [[(state,) for state in states] for states in work.update(job)]
    rows = batches.plan_rows(runs, encoder, settings)
    sizes = [row.size for row in rows] * _UPDATES_PER_EPOCH
    settings = dataclasses.replace(settings, rows_per_update=len(rows))
    packer = batches.states_packer(encoder, settings)
    feed = Feed(packer, settings, mesh, sizes, joined_tokens(mesh, kept), spec)
    update = feed.update(rows)  # The trainer packs them in a thread, ahead of the device.
    start, key = step.first_state(optimiser, network.trained_weights()), jax.random.key(0)
    return lambda: step.update(objective, optimiser, start, network, update, key)[2]


def scoring(network: ValueNetwork, work: Workload, job: str, mesh: Mesh) -> Callable[[], Any]:
    value, requests = DecoderValue(network, mesh, ValueSettings().cache_mb), work.requests(job)

    def run() -> np.ndarray:
        value.scorers[0].cache.forget()
        return np.concatenate([value(states) for states in requests])

    return run


def _timed(run: Callable[[], Any], repeats: int) -> Timing:
    with compile_time() as spent:
        answers, times = np.atleast_1d(run()), []
        while len(times) < repeats:  # A cache takes on more shapes as it is used.
            before, taken = spent(), seconds(run)
            times = [*times, taken] if spent() == before else []
    peak = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", 0)
    return Timing(times, answers, peak, compiling=spent())


@functools.partial(jax.jit, static_argnums=1)
def _filled(numbers: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    places = jnp.arange(np.prod(shape), dtype=jnp.uint32).reshape(shape)
    return numbers[places % len(numbers)]
