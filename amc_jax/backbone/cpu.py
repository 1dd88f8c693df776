"""Workarounds for XLA, nearly all for its CPU backend, behind functions that read as arithmetic.

That backend copies each slice that a scan takes from stacked weights, and widens bfloat16 operands
unless the result is float32. Together they cost up to seven times the product.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx
from jax.ad_checkpoint import checkpoint_name
from jax.sharding import Mesh


def keeps_layers_apart(mesh: Mesh) -> bool:
    """Whether each layer's matrices are arrays of their own. A branch would stall a GPU."""
    return mesh.size == jax.local_device_count() == 1 and mesh.local_devices[0].platform == "cpu"


def stored_type(shape: tuple[int, ...], dtype: Any, platform: str) -> Any:
    """Returns the type that a weight is stored in.

    To slice a stack of bfloat16 matrices, a CPU would keep a float32 copy of it.
    """
    return bits_of(dtype) if platform == "cpu" and len(shape) == 3 else jnp.dtype(dtype)


def bits_of(dtype: Any) -> Any:
    return jnp.dtype(jnp.uint16 if dtype == jnp.bfloat16 else dtype)


def times(x: jax.Array, kernel: Any, layer: jax.Array) -> jax.Array:
    """x @ kernel, which is this layer's own, or a tuple of every layer's."""
    if isinstance(kernel, tuple):
        return _by_layer(x, kernel, layer)
    return x @ (kernel.view(jnp.bfloat16) if kernel.dtype == jnp.uint16 else kernel)


def saved_for_gradient(y: jax.Array, kernel: Any) -> jax.Array:
    """Marks a product with `kernel` to be kept for the backward pass, in the kernel's type."""
    if isinstance(kernel, tuple) and kernel[0].dtype == jnp.bfloat16:
        return _kept_as_bits(y)
    return checkpoint_name(_once_if_kept(y), "projection")


def computed_once(y: jax.Array) -> jax.Array:
    """Keeps a GPU from computing `y` twice: for the stack of kept results, and for the layer."""
    return jax.lax.platform_dependent(y, cuda=jax.lax.optimization_barrier, default=lambda y: y)


@jax.custom_jvp
def _once_if_kept(y: jax.Array) -> jax.Array:
    return y


_once_if_kept.defjvp(lambda primals, tangents: (computed_once(*primals), tangents[0]))


@jax.custom_jvp
def _kept_as_bits(y: jax.Array) -> jax.Array:
    return y


@_kept_as_bits.defjvp
def _round_to_keep(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    bits = checkpoint_name(primals[0].astype(jnp.bfloat16).view(jnp.uint16), "projection")
    return bits.view(jnp.bfloat16).astype(primals[0].dtype), tangents[0]


def wide(axes: str, a: jax.Array, b: jax.Array) -> jax.Array:
    """Returns an einsum in the type of `b`, with a float32 result.

    Transpose neither `a` nor the result. XLA folds that in, and then has no bfloat16 CPU kernel.
    """
    return jnp.einsum(
        axes, a.astype(b.dtype), b, precision=_precision(b), preferred_element_type=jnp.float32
    )


def _precision(x: jax.Array) -> str | None:
    """A custom gradient is traced outside `true_precision`, so it has to ask for itself."""
    return "highest" if x.dtype == jnp.float32 else None


def dot(a: jax.Array, b: jax.Array, dtype: Any) -> jax.Array:
    """a @ b in the type of `a`, with a result in `dtype`, for use in a custom gradient."""
    return jnp.matmul(a, b.astype(a.dtype), precision=_precision(a), preferred_element_type=dtype)


def as_input(x: jax.Array, kernel: Any) -> jax.Array:
    """Rounds `x` once for all that multiplies it. XLA would compute it anew for each type."""
    return x.astype(kernel[0].dtype) if isinstance(kernel, tuple) else x


@jax.custom_vjp
def _by_layer(x: jax.Array, kernels: tuple[jax.Array, ...], layer: jax.Array) -> jax.Array:
    """x @ kernels[layer] in float32, with no copy. The kernels get no gradient."""
    return _chosen("ti,io->to", x, kernels, layer)


def _chosen(axes: str, x: jax.Array, kernels: tuple[jax.Array, ...], layer: jax.Array) -> Any:
    branches = [functools.partial(wide, axes, b=kernel) for kernel in kernels]
    y = jax.lax.switch(layer, branches, x.reshape(-1, x.shape[-1]).astype(kernels[0].dtype))
    return y.reshape(*x.shape[:-1], -1)


_by_layer.defvjp(
    lambda x, *chosen: (_by_layer(x, *chosen), chosen),
    lambda chosen, dy: (as_input(_chosen("to,io->ti", dy, *chosen), chosen[0]), None, None),
)


def as_activations(x: jax.Array, layers: nnx.Module) -> jax.Array:
    """Widens `x` on a CPU, where rounding between products is only extra work."""
    return x.astype(jnp.float32) if nnx.state(layers, PerLayer) else x


def unfused(x: jax.Array) -> jax.Array:
    """On a CPU, keeps what made `x` out of the step that follows. Accelerators fuse freely."""
    return jax.lax.platform_dependent(x, cpu=jax.lax.optimization_barrier, default=lambda x: x)


def scaled(x: jax.Array, factor: jax.Array) -> jax.Array:
    """x * factor. XLA's CPU backend would fuse its gradient into a reduction ten times slower."""
    return x * _fenced_gradient(jnp.broadcast_to(factor, x.shape))


@jax.custom_vjp
def _fenced_gradient(x: jax.Array) -> jax.Array:
    return x


_fenced_gradient.defvjp(lambda x: (x, None), lambda _, dx: (unfused(dx),))


class PerLayer(nnx.Variable):
    """A tuple of every layer's array. A scan does not slice it."""


def summed_over_tokens(thin_tr: jax.Array, broad_td: jax.Array) -> jax.Array:
    """thin.T @ broad, in float32. Left alone, XLA's CPU backend would transpose the broad one."""
    thin_tr, broad_td = (x.reshape(-1, x.shape[-1]) for x in (thin_tr, broad_td))
    return unfused(wide("rt,td->rd", unfused(unfused(thin_tr).T.astype(broad_td.dtype)), broad_td))
