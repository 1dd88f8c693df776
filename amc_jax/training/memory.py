"""The memory that a model needs on each device, from shapes alone: no weight is read."""

import dataclasses
import math
import os
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from amc_jax.backbone import attention, folders, kernel_check, prefix_cache, sharding, weights
from amc_jax.backbone.decoder import Tokens
from amc_jax.backbone.spec import PROJECTIONS, Spec, read_spec
from amc_jax.training import step
from amc_jax.training.batches import Batch, padded_length
from amc_jax.training.losses import Loss
from amc_jax.training.settings import TrainSettings
from amc_jax.value import build
from amc_jax.value.network import ValueNetwork
from amc_jax.value.settings import SCRATCH, ValueSettings
from amc_jax.value.text import Template

_SCRATCH_VOCAB = 8192
_TRAINED_COPIES = 6  # Outside the gradient step: the best weights, and old and new moments.


@dataclasses.dataclass(frozen=True)
class Footprint:
    """The memory that training takes, in bytes on one device."""

    weights: int
    optimiser: int
    activations: int

    @property
    def total(self) -> int:
        return self.weights + self.optimiser + self.activations


def abstract_step(
    spec: Spec, value: ValueSettings, train: TrainSettings, mesh: Mesh, platform: str
) -> tuple[Any, ...]:
    """The arguments of `step.accumulate` for the longest row, as shapes on `mesh`."""
    card = build.new_card(value, spec, Template())
    dtype = build.compute_dtype(card, value, platform)

    def shaped(array: Any) -> Any:
        return jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=sharding.replicated(mesh))

    def rows(*shape: int, dtype: Any = jnp.int32) -> Any:
        return jax.ShapeDtypeStruct((mesh.size, *shape), dtype, sharding=sharding.for_rows(mesh))

    trained = jax.tree.map(shaped, build.initial_weights(value, spec, 0))
    frozen = (
        {} if value.backbone == SCRATCH else weights.abstract_weights(spec, dtype, mesh, platform)
    )
    tokens = rows(padded_length(max(train.row_tokens, value.max_tokens), train))
    indices, numbers = rows(train.states_per_row), rows(train.states_per_row, dtype=jnp.float32)
    batch = Batch(Tokens(tokens, tokens, tokens), indices, numbers, numbers, indices, rows())
    remat = step.needs_remat(train, spec, dtype.itemsize)
    kernel = attention.choose_kernel(platform, dtype, spec.head_dim, value.attention)
    no_encoder: Any = None
    network = ValueNetwork(card, no_encoder, trained, frozen, kernel, value.lora_dropout)
    scalar = shaped(jax.ShapeDtypeStruct((), jnp.float32))
    key = shaped(jax.eval_shape(jax.random.key, 0))
    objective = step.Objective(Loss(train.loss), remat)
    return objective, step.Sums(trained, scalar, scalar), trained, network, batch, key


def footprint(spec: Spec, value: ValueSettings, train: TrainSettings, mesh: Mesh) -> Footprint:
    """Compiles the training step for this machine's backend, and reads XLA's own accounting.

    That has all that the attention kernel returns, such as cuDNN's unused gradient of the mask.
    """
    platform = attention.platform_of(mesh.local_devices[0])
    dtype = build.compute_dtype(build.new_card(value, spec, Template()), value, platform)
    kernel = kernel_check.trusted(value.attention, spec, dtype, mesh)
    value = dataclasses.replace(value, attention=kernel)
    arguments = abstract_step(spec, value, train, mesh, platform)
    with sharding.computing_on(mesh):
        stats: Any = step.accumulate.lower(*arguments).compile().memory_analysis()
    trained_bytes = sum(array.size * array.dtype.itemsize for array in arguments[2].values())
    return Footprint(
        stats.argument_size_in_bytes, _TRAINED_COPIES * trained_bytes, stats.temp_size_in_bytes
    )


def weight_bytes(spec: Spec, dtype: Any, mesh: Mesh) -> int:
    shapes = jax.tree.leaves(
        weights.abstract_weights(spec, dtype, mesh, mesh.local_devices[0].platform)
    )
    return sum(
        math.prod(w.sharding.shard_shape(w.shape) if w.sharding else w.shape) * w.dtype.itemsize
        for w in shapes
    )


def cache_bytes(spec: Spec, dtype: Any, cache_mb: int, longest: int) -> int:
    """A prefix cache, with room to compute its largest chunk, which is bounded and not compiled."""
    slots = max(prefix_cache.capacity_for(spec, dtype, cache_mb), longest)
    return (slots + prefix_cache.LARGEST_CHUNK) * prefix_cache.token_bytes(spec, dtype) + (
        working_bytes(spec, prefix_cache.LARGEST_CHUNK)
    )


def working_bytes(spec: Spec, tokens: int) -> int:
    """One layer's weights and the results of its projections, twice over, in float32."""
    shapes = [spec.projection_shape(name) for name in PROJECTIONS]
    return 2 * 4 * sum((inputs + tokens) * outputs for inputs, outputs in shapes)


def available(device: jax.Device) -> int | None:
    """What JAX may use of a device. Simulated devices share the host's memory."""
    if device.platform != "cpu":
        return (device.memory_stats() or {}).get("bytes_limit")
    if not hasattr(os, "sysconf"):
        return None
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // jax.local_device_count()


def describe(value: ValueSettings, train: TrainSettings) -> str:
    if value.backbone == SCRATCH:
        spec = build.scratch_spec(value, _SCRATCH_VOCAB)
    else:
        spec = read_spec(folders.find_backbone(value.backbone, config_only=True))
    mesh = sharding.make_mesh(value.fsdp)
    needed = footprint(spec, value, train, mesh)
    parts = {**dataclasses.asdict(needed), "total": needed.total}
    heading = f"Memory per device, on {mesh.size} x {mesh.local_devices[0].device_kind}:"
    return "\n".join(
        [heading, *(f"  {name:<12}{size / 1e9:8.2f} GB" for name, size in parts.items())]
    )
