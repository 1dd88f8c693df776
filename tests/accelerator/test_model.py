"""The device's own attention kernel in bfloat16, against float32 and against transformers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from amc_jax.backbone import attention, kernel_check, packing, prefix_cache, sharding
from amc_jax.backbone.decoder import COMPILER_OPTIONS, Decoder, Tokens, true_precision
from amc_jax.backbone.lora import LoRA
from amc_jax.backbone.spec import Spec
from tests.support import reference
from tests.support.random_weights import frozen_and_adapters

pytestmark = pytest.mark.slow
BFLOAT16 = jnp.dtype("bfloat16")
SPEC = Spec(50, 128, 256, 4, 2, 64, (0, 1))
LORA = LoRA(scale=0.5)
jit = functools.partial(jax.jit, compiler_options=COMPILER_OPTIONS)


def fused_kernel(head_dim):
    platform = attention.platform_of(jax.devices()[0])
    kernel = attention.choose_kernel(platform, BFLOAT16, head_dim)
    assert kernel != "blockwise" or platform == "cpu", "This device has no fused kernel."
    return kernel


def assert_close(found, expected, share):
    """Within that share of each array's norm. Rounding to bfloat16 once gives about 0.002."""
    for ours, exact in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        ours, exact = np.float64(ours), np.float64(exact)
        assert np.linalg.norm(ours - exact) < share * np.linalg.norm(exact)


def forks(*lengths, seed=0):
    """Prompts of equal length that leave one stem at different places."""
    rng, total = np.random.default_rng(seed), max(lengths) + 40
    stem = rng.integers(SPEC.vocab, size=total, dtype=np.int32)
    tails = (rng.integers(SPEC.vocab, size=total - n, dtype=np.int32) for n in lengths)
    return [np.append(stem[:n], tail) for n, tail in zip(lengths, tails, strict=True)]


def plain_rows(prompts):
    ids = np.stack(prompts)
    return Tokens(ids, np.indices(ids.shape)[1], np.full(ids.shape, ids.shape[1]))


def paths(tree):
    """[prompts, t] Where each prompt's tokens are."""
    index = np.arange(len(tree))
    return np.stack([index[(index <= leaf) & (leaf < tree.tokens.ends)] for leaf in tree.leaves])


@pytest.mark.parametrize(
    ("queries", "cached", "head_dim"),
    [(16, 1024, 128), (256, 0, 64), (250, 0, 128), (512, 2048, 64), (2560, 0, 128)],
)
def test_attention_and_its_gradients_match_dense_float32(queries, cached, head_dim):
    rng, keys = np.random.default_rng(0), cached + queries
    shapes = (queries, 4), (keys, 2), (keys, 2), (queries, 4)
    arrays = [rng.normal(size=(2, *shape, head_dim)).astype(BFLOAT16) for shape in shapes]
    starts = np.tile((np.arange(keys) - cached).clip(0), (2, 1))
    stops = (starts + rng.choice([1, 7, 40, queries], starts.shape)).clip(max=queries)

    def results(attend, q, k, v, cotangent):
        out, backward = jax.vjp(lambda *qkv: attend(*qkv, starts, stops), q, k, v)
        return out, backward(cotangent.astype(out.dtype))

    def dense(q, k, v, mask_bts):
        return jax.nn.dot_product_attention(q, k, v, mask=mask_bts[:, None], implementation="xla")

    fused = functools.partial(attention.attend, kernel=fused_kernel(head_dim))
    found = jit(results, static_argnums=0)(fused, *arrays)
    with true_precision(jnp.float32):
        exact = functools.partial(attention.with_mask, dense)
        expected = jit(results, static_argnums=0)(exact, *map(np.float32, arrays))
    assert_close(found, expected, 0.01)


@pytest.mark.parametrize("head_dim", [64, 128])
def test_the_check_at_start_up_trusts_the_kernel(head_dim):
    spec = Spec(50, 128, 256, 32, 8, head_dim, (0,))
    chosen = kernel_check.trusted("auto", spec, BFLOAT16, sharding.make_mesh())
    assert chosen == fused_kernel(head_dim)


@pytest.mark.parametrize("family", reference.FAMILIES)
def test_float32_values_and_gradients_are_those_of_transformers(family):
    network = reference.network(family, dtype="float32")
    reference.assert_matches(network, family, *reference.batch("left"))


@pytest.mark.parametrize(("family", "side"), [("llama", "left"), ("qwen3", "right")])
def test_bfloat16_values_and_gradients_are_near_those_of_transformers(family, side):
    network = reference.network(family, dtype="bfloat16")
    assert network.backbone.kernel == fused_kernel(network.card.spec.head_dim)
    values, gradients = reference.values_and_gradients(network, *reference.batch(side))
    expected = reference.stored(family)
    assert_close(values, expected["values"]["mean"], 0.03)
    assert_close(gradients, expected["gradients"], 0.1)


@pytest.mark.parametrize(("remat", "unroll"), [(False, False), (True, False), (False, True)])
def test_a_tree_gives_the_states_and_gradients_of_its_plain_float32_rows(remat, unroll):
    prompts = forks(30, 200, 380)
    tree, rows = packing.pack(prompts), plain_rows(prompts)
    as_tree = Tokens(*(array[None] for array in packing.pad(tree.tokens, 1152)))
    readout = np.random.default_rng(1).normal(size=(*rows.ids.shape, SPEC.hidden))

    def results(dtype, kernel, tokens, places):
        frozen, adapters = frozen_and_adapters(SPEC, dtype)

        def total(adapters, frozen):
            hidden = Decoder(SPEC, frozen, adapters, LORA, kernel)(tokens, None, remat, unroll)
            return jnp.sum(hidden[places] * readout), hidden[places]

        with true_precision(dtype):
            return jit(jax.grad(total, has_aux=True))(adapters, frozen)

    found = results(BFLOAT16, fused_kernel(SPEC.head_dim), as_tree, (0, paths(tree)))
    assert_close(found, results(jnp.float32, "blockwise", rows, ...), 0.05)


@pytest.mark.parametrize(("dtype", "share"), [("bfloat16", 0.02), ("float32", 1e-4)])
def test_cached_keys_serve_short_and_long_chunks_and_may_be_evicted(dtype, share):
    kernel = fused_kernel(SPEC.head_dim) if dtype == "bfloat16" else "blockwise"
    decoder = Decoder(SPEC, *frozen_and_adapters(SPEC, jnp.dtype(dtype)), LORA, kernel)
    exact = Decoder(SPEC, *frozen_and_adapters(SPEC, jnp.float32), LORA)
    mesh, (first, second) = sharding.make_mesh(), (forks(900, 1300, seed=s) for s in (1, 2))
    megabytes = 2048 * prefix_cache.token_bytes(SPEC, dtype) // 2**20
    cache = prefix_cache.PrefixCache(decoder, mesh, megabytes)
    plain = jit(lambda decoder, rows: decoder(rows))
    for prompts, length in ((first, 1337), (first, 1340), (second, 1340), (first, 1340)):
        tree = packing.pack([prompt[:length] for prompt in prompts])
        before = cache.computed_tokens
        with sharding.using(mesh):
            slots = cache.compute(tree)
        expected = plain(exact, plain_rows(prompts))[:, :length]
        assert_close(np.asarray(cache.outputs)[slots[paths(tree)]], expected, share)
        is_next_step = before == len(tree) - 6
        assert (cache.computed_tokens - before == 6) == is_next_step
    assert cache.capacity == 2048 and cache.computed_tokens > 2.5 * len(tree)
