"""Tries a fused attention kernel against plain attention before it is trusted."""

import functools
import logging
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from amc_jax.backbone import attention, sharding
from amc_jax.backbone.decoder import COMPILER_OPTIONS
from amc_jax.backbone.spec import Spec

_STEM, _BRANCH, _BRANCHES = 100, 52, 3
_FEW_QUERIES = 16
_TOLERANCE = 0.05  # Of the error's norm. bfloat16 rounding gives about 0.005.
_log = logging.getLogger(__name__)


def trusted(setting: str, spec: Spec, dtype: jnp.dtype, mesh: Mesh) -> str:
    """The kernel for a setting, if it works on every host of the mesh, or else "blockwise"."""
    device = mesh.local_devices[0]
    kernel = attention.choose_kernel(attention.platform_of(device), dtype, spec.head_dim, setting)
    if kernel == "blockwise":
        return kernel
    local = sharding.make_mesh(local=True) if mesh.size > 1 else mesh
    works = _works(kernel, spec.heads, spec.kv_heads, spec.head_dim, dtype, local)
    if mesh.is_multi_process:
        works = bool(np.all(multihost_utils.process_allgather(np.array(works))))
    return kernel if works else "blockwise"


@functools.cache
def _works(kernel: str, heads: int, kv_heads: int, dim: int, dtype: jnp.dtype, mesh: Mesh) -> bool:
    """Returns whether a kernel gives the right results here.

    It gets a row on each device, as in training, and few queries on many keys, as in scoring.
    """
    length, rng = _STEM + _BRANCH * _BRANCHES, np.random.default_rng(0)
    arrays = [
        rng.normal(size=(mesh.size, length, count, dim)).astype(dtype)
        for count in (heads, kv_heads, kv_heads, heads)
    ]
    branch_ends = _STEM + _BRANCH * np.arange(1, _BRANCHES + 1)
    stops = np.tile([length] * _STEM + branch_ends.repeat(_BRANCH).tolist(), (mesh.size, 1))
    starts, cached = np.tile(np.arange(length), (mesh.size, 1)), length - _FEW_QUERIES

    def results(attend: Any, q: Any, k: Any, v: Any, cotangent: Any) -> tuple[jax.Array, ...]:
        out, backward = jax.vjp(lambda *qkv: attend(*qkv, starts, stops), q, k, v)
        few = attend(q[:1, cached:], k[:1], v[:1], starts[:1] - cached, stops[:1] - cached)
        return out, few, *backward(cotangent)

    def run(attend: Any, dtype: Any) -> list[np.ndarray]:
        program = jax.jit(functools.partial(results, attend), compiler_options=COMPILER_OPTIONS)
        with sharding.using(mesh):
            return [np.asarray(x, np.float32) for x in program(*(x.astype(dtype) for x in arrays))]

    expected = run(functools.partial(attention.with_mask, _plain), np.float32)
    try:
        found = run(functools.partial(attention.attend, kernel=kernel), dtype)
        pairs = zip(found, expected, strict=True)
        error = np.max([np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in pairs])
        if error <= _TOLERANCE:
            return True
        problem = f"is wrong by {error:.0%}"
    except Exception as failure:
        problem = f"failed ({type(failure).__name__}: {failure!s:.200})"
    _log.warning(
        "The %s attention kernel %s on %s. Using the slower blockwise kernel.",
        kernel,
        problem,
        mesh.local_devices[0].device_kind,
    )
    return False


def _plain(q: jax.Array, k: jax.Array, v: jax.Array, mask_bts: jax.Array) -> jax.Array:
    return jax.nn.dot_product_attention(q, k, v, mask=mask_bts[:, None], implementation="xla")
