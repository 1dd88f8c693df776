import functools

import jax
import numpy as np
import pytest

from amc_jax.backbone import attention, blockwise, packing

SPLASH = functools.partial(attention.splash, interpret=True)


def problem(dim, cached=0):
    rng = np.random.default_rng(0)
    stem = rng.integers(9, size=150)
    tree = packing.pack([np.append(stem[:n], rng.integers(9, size=90)) for n in (20, 100, 150)])
    length = len(tree)
    starts = np.append(np.zeros(cached, int), np.arange(length))[None]
    stops = np.append(rng.integers(length, size=cached), tree.tokens.ends)[None]
    shapes = (length, 4), (cached + length, 2), (cached + length, 2)
    return [rng.normal(size=(1, *shape, dim)).astype(np.float32) for shape in shapes], starts, stops


def dense(q, k, v, mask_bts):
    return jax.nn.dot_product_attention(q, k, v, mask=mask_bts[:, None])


@functools.partial(jax.jit, static_argnums=0)
def with_gradients(function, qkv):
    out, backward = jax.vjp(function, *qkv)
    return out, *backward(qkv[0])


@pytest.mark.parametrize(
    ("kernel", "dim", "cached"),
    [
        (blockwise.attend, 8, 0),
        (blockwise.attend, 8, 70),
        (functools.partial(attention.with_mask, dense), 8, 70),
        (functools.partial(attention.with_mask, SPLASH), 128, 70),
        (functools.partial(attention.with_mask, SPLASH), 64, 0),
    ],
    ids=["blockwise", "blockwise-cached", "mask", "splash", "splash-narrow"],
)
def test_outputs_and_gradients_match_dense_attention(kernel, dim, cached):
    qkv, starts, stops = problem(dim, cached)
    query = np.arange(qkv[0].shape[1])[:, None]
    mask = (starts[:, None] <= query) & (query < stops[:, None])
    ours = with_gradients(lambda *qkv: kernel(*qkv, starts, stops), qkv)
    exact = with_gradients(lambda *qkv: dense(*qkv, mask), qkv)
    for found, expected in zip(ours, exact, strict=True):
        np.testing.assert_allclose(found, expected, atol=2e-4)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 2e-4), ("bfloat16", 0.1)])
@pytest.mark.slow
def test_long_rows_match_dense_attention(dtype, tolerance):
    """They have blocks of their own size, and here one block lies across both rows."""
    rng, length = np.random.default_rng(0), blockwise._LONG + 70
    qkv = [rng.normal(size=(2, length, heads, 8)).astype(dtype) for heads in (4, 2, 2)]
    starts = np.tile(np.arange(length), (2, 1))
    stops = np.where(starts % 300 < 200, length, np.minimum(starts + 40, length))
    mask = (starts[:, None] <= starts[..., None]) & (starts[..., None] < stops[:, None])
    ours = with_gradients(lambda *qkv: blockwise.attend(*qkv, starts, stops), qkv)
    exact = with_gradients(lambda *qkv: dense(*qkv, mask), [x.astype("float32") for x in qkv])
    for found, expected in zip(ours, exact, strict=True):
        np.testing.assert_allclose(found.astype("float32"), expected, atol=tolerance)


@pytest.mark.parametrize(
    ("platform", "dtype", "kernel"),
    [
        ("cuda", "bfloat16", "cudnn"),
        ("cuda", "float32", "blockwise"),
        ("tpu", "bfloat16", "splash"),
        ("cpu", "bfloat16", "blockwise"),
    ],
)
def test_the_kernel_suits_the_device(platform, dtype, kernel):
    assert attention.choose_kernel(platform, jax.numpy.dtype(dtype), 128) == kernel
