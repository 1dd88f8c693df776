"""A frozen linear layer with a trainable low-rank adapter."""

import dataclasses
import functools
import math
from collections.abc import Container, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax.ad_checkpoint import checkpoint_name

from amc_jax.backbone import cpu
from amc_jax.backbone.spec import PROJECTIONS, Spec

Adapters = dict[str, tuple[Any, Any]]  # By projection: A [layers, in, r] and B [layers, r, out].


@dataclasses.dataclass(frozen=True)
class LoRA:
    """The settings of LoRA (Hu et al., 2021). An adapter adds scale * dropout(x) @ A @ B."""

    scale: float = 2.0
    dropout: float = 0.0


def new_adapters(
    spec: Spec, rank: int, seed: int, targets: Container[str] = ()
) -> dict[str, np.ndarray]:
    """Returns adapters as PEFT starts them: A uniform and B zero, so the model is unchanged.

    No `targets` is all.
    """
    rng = np.random.default_rng(seed)
    trained = {}
    for name in (name for name in PROJECTIONS if not targets or name in targets):
        inputs, outputs = spec.projection_shape(name)
        a = rng.uniform(-1, 1, (spec.layers, inputs, rank)) / math.sqrt(inputs)
        trained[f"{name}.lora_a"] = a.astype(np.float32)
        trained[f"{name}.lora_b"] = np.zeros((spec.layers, rank, outputs), np.float32)
    return trained


def adapters_in(trained: dict[str, Any]) -> Adapters:
    """Returns the adapters among weights named `PROJECTION.lora_a` and `PROJECTION.lora_b`."""
    adapted = (name for name in PROJECTIONS if f"{name}.lora_a" in trained)
    return {name: (trained[f"{name}.lora_a"], trained[f"{name}.lora_b"]) for name in adapted}


class Frozen(nnx.Variable):
    """A pretrained weight. It is no `nnx.Param`, so `nnx.grad` and optimisers pass it over."""


def backbone_weight(weights: dict[str, Any], name: str, is_frozen: bool) -> nnx.Variable:
    if not is_frozen:
        return nnx.Param(weights[name], stored_as=name)
    return (
        cpu.PerLayer(weights[name]) if isinstance(weights[name], tuple) else Frozen(weights[name])
    )


class Projection(nnx.Module):
    """The weights of x @ W + bias + scale * dropout(x) @ A @ B, with or without the adapter."""

    def __init__(
        self, name: str, weights: dict[str, Any], adapters: Adapters, lora: LoRA, is_frozen: bool
    ) -> None:
        kernel, bias = (f"{PROJECTIONS[name]}.{name}.{part}" for part in ("weight", "bias"))
        self.kernel = backbone_weight(weights, kernel, is_frozen)
        self.bias = backbone_weight(weights, bias, is_frozen) if bias in weights else None
        a, b = adapters.get(name, (None, None))
        self.lora_a = None if a is None else nnx.LoRAParam(a, stored_as=f"{name}.lora_a")
        self.lora_b = None if b is None else nnx.LoRAParam(b, stored_as=f"{name}.lora_b")
        self.lora = lora


def project_all(
    projections: Sequence[Projection], x: jax.Array, layer: jax.Array, seeds_bt: jax.Array | None
) -> list[jax.Array]:
    """Applies projections to one input. Their adapters share a dropout mask and one product."""
    kernels = [one.kernel.get_value() for one in projections]
    x = cpu.as_input(x, kernels[0])
    ys = [cpu.times(x, kernel, layer) for kernel in kernels]
    ys = [y if p.bias is None else y + p.bias[...] for p, y in zip(projections, ys, strict=True)]
    adapted: Any = {i: one for i, one in enumerate(projections) if one.lora_a is not None}
    if adapted:
        scale, dropout = dataclasses.astuple(projections[0].lora)
        if seeds_bt is not None and dropout:
            x *= _kept(seeds_bt, x.shape[-1], dropout)  # `where` would store its zeros.
            scale /= 1 - dropout
        a = jnp.concatenate([one.lora_a[...] for one in adapted.values()], 1) * scale
        bs = [one.lora_b[...] for one in adapted.values()]
        for i, change in zip(adapted, _low_rank(ys[0].dtype, x, a, bs), strict=True):
            ys[i] += change
    return list(map(cpu.saved_for_gradient, ys, kernels))


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _low_rank(dtype: Any, x: jax.Array, a: jax.Array, bs: list[jax.Array]) -> list[jax.Array]:
    """Returns each part of x @ a times its b, in `dtype`. Gradients are never rounded to that."""
    return _low_rank_forward(dtype, x, a, bs)[0]


def _low_rank_forward(dtype: Any, x: jax.Array, a: jax.Array, bs: Any) -> tuple[Any, Any]:
    low = checkpoint_name(cpu.computed_once(cpu.dot(x, a, dtype)), "projection")
    lows = jnp.split(low, len(bs), -1)
    return [cpu.dot(part, b, dtype) for part, b in zip(lows, bs, strict=True)], (x, lows, a, bs)


def _low_rank_backward(dtype: Any, saved: Any, dys: Any) -> tuple[Any, ...]:
    x, lows, a, bs = saved
    dys = [dy.astype(x.dtype) for dy in dys]
    d_low = jnp.concatenate([cpu.dot(dy, b.T, dtype) for dy, b in zip(dys, bs, strict=True)], -1)
    da, dbs = cpu.summed_over_tokens(d_low, x).T, list(map(cpu.summed_over_tokens, lows, dys))
    return cpu.dot(d_low, a.T, dtype).astype(x.dtype), da, dbs


_low_rank.defvjp(_low_rank_forward, _low_rank_backward)


def _kept(seeds_bt: jax.Array, width: int, rate: float) -> jax.Array:
    """Returns a dropout mask from a seed for each token, so that it is the same on any mesh.

    An integer hash of the position fuses into the multiply. Threefry would be a pass of its own.
    """
    bits = _mixed(seeds_bt)[..., None] + jnp.arange(width, dtype=jnp.uint32) * np.uint32(0x9E3779B9)
    return _mixed(bits) >= jnp.uint32(rate * 2**32)


def _mixed(bits: jax.Array) -> jax.Array:
    for shift, multiplier in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = (bits ^ (bits >> shift)) * jnp.uint32(multiplier)
    return bits
