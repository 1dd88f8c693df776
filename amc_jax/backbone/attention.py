"""Attention over a prefix tree, on the best kernel for the device.

The mask is two integers per key: key j is visible to query i when starts[j] <= i < stops[j].
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from amc_jax.backbone import blockwise, sharding
from amc_jax.backbone.query_groups import Groups

_SPLASH_BLOCK = 512  # MaxText's default. JAX's own, 128, is untuned.

MaskedKernel = Callable[[jax.Array, jax.Array, jax.Array, jax.Array], jax.Array]


def choose_kernel(platform: str, dtype: jnp.dtype, head_dim: int, setting: str = "auto") -> str:
    if setting != "auto":
        return setting
    if platform == "cuda" and dtype.itemsize == 2 and head_dim % 8 == 0 and head_dim <= 128:
        return "cudnn"
    if platform == "tpu" and head_dim % 64 == 0:
        return "splash"
    return "blockwise"


def platform_of(device: jax.Device) -> str:
    """Returns `device.platform`, but "cuda" from Ampere on, and "old_cuda" for GPUs before it."""
    capability = str(getattr(device, "compute_capability", ""))
    if device.platform == "gpu" and capability.replace(".", "").isdigit():
        return "cuda" if float(capability) >= 8 else "old_cuda"
    return device.platform


def attend(
    q_bthd: jax.Array,
    k_bskd: jax.Array,
    v_bskd: jax.Array,
    starts_bs: jax.Array,
    stops_bs: jax.Array,
    kernel: str,
) -> jax.Array:
    """Attends within each row. As many keys as queries must be the queries' own, in order."""
    rows = sharding.row_spec(len(q_bthd))
    function: Any = {
        "blockwise": blockwise.attend,
        "cudnn": functools.partial(with_mask, cudnn),
        "splash": functools.partial(with_mask, splash),
    }[kernel]
    if rows is not None:
        function = jax.shard_map(function, in_specs=rows, out_specs=rows, check_vma=False)
    return function(q_bthd, k_bskd, v_bskd, starts_bs, stops_bs)


def attend_to_cache(q_thd: jax.Array, read: blockwise.Read, groups: Groups, kernel: str) -> Any:
    """Attends one row of queries to keys that are read by slot. It has no gradient."""
    if kernel == "blockwise":
        return blockwise.attend_in_groups(q_thd, read, groups)
    keys = [x.swapaxes(0, 1) for x in read(groups.keys.slots)]
    rows = (x.reshape(len(groups.queries), -1, *x.shape[1:]) for x in (*keys, *groups.keys[1:]))
    k_bskd, v_bskd, starts_bs, stops_bs = rows
    out = attend(q_thd[groups.queries], k_bskd, v_bskd, starts_bs, stops_bs, kernel)
    return out.reshape(-1, *q_thd.shape[1:])[groups.places]


def is_result(primitive: Any, *arguments: Any, **parameters: Any) -> bool:
    """A policy for `jax.checkpoint` that keeps what a kernel's backward pass needs of it."""
    is_named = jax.checkpoint_policies.save_only_these_names(blockwise.RESULT)
    is_cudnn = primitive.name.startswith("dot_product_attention_fwd")  # It takes no name.
    return is_cudnn or is_named(primitive, *arguments, **parameters)


def with_mask(
    kernel: MaskedKernel,
    q: jax.Array,
    k: jax.Array,
    v: jax.Array,
    starts: jax.Array,
    stops: jax.Array,
) -> jax.Array:
    """Calls a kernel that needs the whole mask."""
    query = jnp.arange(q.shape[1])[:, None]
    return kernel(q, k, v, (starts[:, None] <= query) & (query < stops[:, None]))


def cudnn(q: jax.Array, k: jax.Array, v: jax.Array, mask_bts: jax.Array) -> jax.Array:
    """Attends with cuDNN. It computes all that the mask hides, but skips what `is_causal` does."""
    return jax.nn.dot_product_attention(
        q, k, v, mask=mask_bts[:, None], is_causal=q.shape[1] == k.shape[1], implementation="cudnn"
    )


def splash(
    q: jax.Array, k: jax.Array, v: jax.Array, mask_bts: jax.Array, interpret: bool = False
) -> jax.Array:
    from jax.experimental.pallas.ops.tpu import splash_attention

    sizes = "q kv kv_compute q_dkv kv_dkv kv_dkv_compute q_dq kv_dq"
    options: Any = {f"block_{name}": _SPLASH_BLOCK for name in sizes.split()}
    blocks = splash_attention.BlockSizes(**options)

    def padded(x: jax.Array, *axes: int) -> jax.Array:
        widths = [(0, -size % _SPLASH_BLOCK * (axis in axes)) for axis, size in enumerate(x.shape)]
        return jnp.pad(x, widths)

    def one_row(row: tuple[jax.Array, ...]) -> jax.Array:
        *qkv, mask_ts = row
        kernel = splash_attention.make_splash_mha_single_device(
            mask_ts[None],
            block_sizes=blocks,
            residual_checkpoint_name=blockwise.RESULT,
            interpret=interpret,
        )
        # Building the kernel under jit turns this flag into a tracer, which JAX then branches on.
        kernel.fwd_mask_info = kernel.fwd_mask_info._replace(is_dynamic_mask=True)
        return kernel(*(x.swapaxes(0, 1) for x in qkv)).swapaxes(0, 1)

    length = q.shape[1]
    mask_bts = padded(mask_bts, 1, 2).at[:, length:, 0].set(True)  # No query may see nothing.
    rows = padded(q * q.shape[-1] ** -0.5, 1), padded(k, 1), padded(v, 1), mask_bts
    return jax.lax.map(one_row, rows)[:, :length]
