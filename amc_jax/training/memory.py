"""The memory that a model needs on each device, from shapes alone: no weight is read."""

import dataclasses
import math
import os
import sys
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from amc_jax.backbone import attention, folders, kernel_check, prefix_cache, sharding, weights
from amc_jax.backbone.decoder import Tokens, activation_bytes
from amc_jax.backbone.spec import PROJECTIONS, Spec, read_spec
from amc_jax.training import step
from amc_jax.training.batches import Batch
from amc_jax.training.feed import padded_length
from amc_jax.training.losses import Loss
from amc_jax.training.settings import TrainSettings
from amc_jax.value import build
from amc_jax.value.network import ValueNetwork
from amc_jax.value.settings import SCRATCH, ValueSettings
from amc_jax.value.text import Template

_SCRATCH_VOCAB = 8192
_TRAINED_COPIES = 6  # Outside the gradient step: the best weights, and old and new moments.
_CPU_ROOM = 4 * 2**30  # A host's memory is not ours alone.
_ROOM_SHARE = 0.75  # The rest is for the optimiser, libraries' workspaces and gaps between arrays.


@dataclasses.dataclass(frozen=True)
class Footprint:
    """The memory that training takes, in bytes on one device."""

    weights: int
    optimiser: int
    activations: int

    @property
    def total(self) -> int:
        return self.weights + self.optimiser + self.activations

    def __str__(self) -> str:
        parts = {**dataclasses.asdict(self), "total": self.total}
        return "\n".join(f"  {name:<12}{size / 1e9:8.2f} GB" for name, size in parts.items())


def room_for_activations(spec: Spec, dtype: Any, mesh: Mesh) -> int:
    """Returns the bytes left by a device's size, and not its use, so that all hosts agree."""
    device = mesh.local_devices[0]
    if device.platform == "cpu" or (limit := available(device)) is None:
        return _CPU_ROOM
    return room_beside(weight_bytes(spec, dtype, mesh), limit)


def room_beside(weights_bytes: int, limit: int) -> int:
    return int(_ROOM_SHARE * max(0, limit - weights_bytes))


def longest_kept(settings: TrainSettings, spec: Spec, dtype: Any, room: int) -> int:
    """The longest row that keeps its layers' results for the backward pass."""
    if settings.remat != "auto":
        return 0 if settings.remat == "on" else sys.maxsize
    return room // activation_bytes(spec, dtype, remat=False)


def abstract_step(
    spec: Spec,
    value: ValueSettings,
    train: TrainSettings,
    mesh: Mesh,
    platform: str,
    room: int | None = None,
) -> tuple[Any, ...]:
    """The arguments of `step.accumulate` as shapes on `mesh`, for the longest row."""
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
    tokens = rows(_longest_row(value, train, mesh.devices.flat[0].platform))
    indices, numbers = rows(train.states_per_row), rows(train.states_per_row, dtype=jnp.float32)
    streams = tokens.update(dtype=jnp.uint32)
    batch = Batch(Tokens(tokens, tokens, tokens), indices, numbers, numbers, indices, streams)
    room = room_for_activations(spec, dtype, mesh) if room is None else room
    kept = longest_kept(train, spec, dtype, room)
    kernel = attention.choose_kernel(platform, dtype, spec.head_dim, value.attention)
    no_encoder: Any = None
    network = ValueNetwork(card, no_encoder, trained, frozen, kernel, value.lora_dropout)
    scalar = shaped(jax.ShapeDtypeStruct((), jnp.float32))
    key = shaped(jax.eval_shape(jax.random.key, 0))
    objective = step.Objective(Loss(train.loss), kept)
    return objective, step.Sums(trained, scalar, scalar), trained, network, batch, key


def footprint(spec: Spec, value: ValueSettings, train: TrainSettings, mesh: Mesh) -> Footprint:
    """Compiles the training step for this machine's backend, and reads XLA's own accounting.

    That has all that the attention kernel returns, such as cuDNN's unused gradient of the mask.
    It is for the longest row. Shorter ones keep more only where there is room.
    """
    platform = attention.platform_of(mesh.local_devices[0])
    dtype = build.compute_dtype(build.new_card(value, spec, Template()), value, platform)
    kernel = kernel_check.trusted(value.attention, spec, dtype, mesh)
    value = dataclasses.replace(value, attention=kernel)
    arguments = abstract_step(spec, value, train, mesh, platform)
    with sharding.computing_on(mesh):
        return of_compiled(step.accumulate.lower(*arguments).compile(), trained=arguments[2])


def of_compiled(program: Any, trained: weights.Weights) -> Footprint:
    stats = program.memory_analysis()
    return Footprint(
        stats.argument_size_in_bytes, _TRAINED_COPIES * _bytes(trained), stats.temp_size_in_bytes
    )


def on_paper(spec: Spec, value: ValueSettings, train: TrainSettings) -> Footprint:
    """The least that a GPU or TPU needs for the longest row, by arithmetic alone."""
    dtype = weights.compute_dtype(value.dtype, "cuda")
    frozen = sum(map(math.prod, spec.shapes().values())) * dtype.itemsize // (value.fsdp or 1)
    trained = _bytes(build.initial_weights(value, spec, 0))
    per_token = activation_bytes(spec, dtype, train.remat != "off")
    activations = _longest_row(value, train, "gpu") * per_token
    return Footprint(frozen + 2 * trained, _TRAINED_COPIES * trained, activations)


def weight_bytes(spec: Spec, dtype: Any, mesh: Mesh) -> int:
    return _bytes(weights.abstract_weights(spec, dtype, mesh, mesh.devices.flat[0].platform))


def cache_bytes(spec: Spec, dtype: Any, cache_mb: int | None, longest: int) -> int:
    """Returns the size of a prefix cache, with room to compute its largest chunk."""
    slots = max(prefix_cache.capacity_for(spec, dtype, cache_mb), longest)
    return (slots + prefix_cache.LARGEST_CHUNK) * prefix_cache.token_bytes(spec, dtype) + (
        working_bytes(spec, prefix_cache.LARGEST_CHUNK)
    )


def working_bytes(spec: Spec, tokens: int) -> int:
    """Returns one layer's weights and the results of its projections, twice over, in float32."""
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
    device = mesh.local_devices[0]
    tables = {f"on {mesh.size} x {device.device_kind}": footprint(spec, value, train, mesh)}
    if device.platform == "cpu" and value.backbone != SCRATCH:
        tables["on a GPU or TPU, by arithmetic"] = on_paper(spec, value, train)
    return "\n".join(f"Memory per device, {where}:\n{needed}" for where, needed in tables.items())


def _longest_row(value: ValueSettings, train: TrainSettings, platform: str) -> int:
    return padded_length(max(train.longest_row, value.max_tokens), train, platform)


def _bytes(arrays: Any) -> int:
    """On one device."""
    return sum(
        math.prod(w.sharding.shard_shape(w.shape) if getattr(w, "sharding", None) else w.shape)
        * w.dtype.itemsize
        for w in jax.tree.leaves(arrays)
    )
