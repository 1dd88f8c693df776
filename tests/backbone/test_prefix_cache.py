import jax
import jax.numpy as jnp
import numpy as np
import pytest

from amc_jax.backbone import attention, extension, packing, prefix_cache, sharding
from amc_jax.backbone.decoder import Decoder, Tokens
from amc_jax.backbone.spec import Spec
from tests.support.random_weights import frozen_and_adapters

RNG = np.random.default_rng(0)
STEM = RNG.integers(50, size=300, dtype=np.int32)
PROMPTS = [np.append(STEM[:n], RNG.integers(50, size=320 - n, dtype=np.int32)) for n in (300, 128)]


@pytest.fixture(autouse=True)
def as_for_a_large_model(monkeypatch):
    monkeypatch.setattr(prefix_cache, "_SMALL_MODEL", 0)
    monkeypatch.setattr(prefix_cache, "_FIRST_WORK", 0)


def decoder_and_cache(layers, dtype):
    spec, mesh = Spec(50, 64, 128, 4, 2, 16, tuple(range(layers))), sharding.make_mesh()
    decoder = Decoder(spec, *frozen_and_adapters(spec, dtype))
    return decoder, prefix_cache.PrefixCache(decoder, mesh, 2)


def assert_equals_plain_rows(decoder, cache, tolerance):
    ids, tree = np.stack(PROMPTS), packing.pack(PROMPTS)
    rows = Tokens(ids, np.indices(ids.shape)[1], np.full(ids.shape, ids.shape[1]))
    with sharding.using(sharding.make_mesh()):
        slots = cache.compute(tree)
    index = np.arange(len(tree))
    for leaf, expected in zip(tree.leaves, jax.jit(lambda: decoder(rows))(), strict=True):
        path = slots[(index <= leaf) & (leaf < tree.tokens.ends)]
        np.testing.assert_allclose(np.asarray(cache.outputs)[path], expected, atol=tolerance)


@pytest.mark.parametrize(
    ("layers", "dtype", "tolerance"),
    [(1, jnp.float32, 1e-4), (3, jnp.float32, 1e-4), (4, jnp.bfloat16, 0.1)],
)
@pytest.mark.slow
def test_chunks_piped_through_halves_of_the_layers_give_plain_results(layers, dtype, tolerance):
    assert_equals_plain_rows(*decoder_and_cache(layers, dtype), tolerance)


def test_a_call_that_ends_between_two_stages_leaves_no_half_computed_token(monkeypatch):
    (decoder, cache), store, stored = decoder_and_cache(3, jnp.float32), extension.store, []

    def interrupted_once(*arguments):
        stored.append(None)
        if len(stored) == 3:
            raise KeyboardInterrupt
        return store(*arguments)

    monkeypatch.setattr(extension, "store", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        assert_equals_plain_rows(decoder, cache, 1e-4)
    assert_equals_plain_rows(decoder, cache, 1e-4)


@pytest.mark.parametrize("kernel", ["blockwise", "cudnn"])
@pytest.mark.parametrize("seed", range(2))
def test_growing_branches_get_the_results_of_plain_rows(kernel, seed, monkeypatch):
    """A dense kernel stands in for cuDNN. Steps of one token and of many take both layouts."""
    shapes, rng = set(), np.random.default_rng(seed)

    def dense(q, k, v, mask_bts):
        shapes.add(len(q))
        assert q.shape[1] != k.shape[1]
        return jax.nn.dot_product_attention(q, k, v, mask=mask_bts[:, None])

    monkeypatch.setattr(attention, "cudnn", dense)
    monkeypatch.setattr(prefix_cache, "_SMALL_MODEL", np.inf)
    spec, mesh = Spec(50 + seed, 32, 64, 2, 1, 16, (0, 1)), sharding.make_mesh()
    weights = frozen_and_adapters(spec, jnp.float32)
    cache = prefix_cache.PrefixCache(Decoder(spec, *weights, kernel=kernel), mesh, 4)
    ids = rng.integers(50, size=(12, 400), dtype=np.int32)
    ids[:, :30], ids[1, :200] = ids[0, :30], ids[0, :200]
    for low, high in [(20, 21), (230, 300), (300, 301), (301, 302), (330, 400)]:
        tree = packing.pack([row[: rng.integers(low, high)] for row in ids])
        with sharding.using(mesh):
            slots = cache.compute(tree)
    rows = Tokens(ids, np.indices(ids.shape)[1], np.full(ids.shape, 400))
    index = np.arange(len(tree))
    for leaf, expected in zip(tree.leaves, Decoder(spec, *weights)(rows), strict=True):
        path = slots[(index <= leaf) & (leaf < tree.tokens.ends)]
        np.testing.assert_allclose(
            np.asarray(cache.outputs)[path], expected[: len(path)], atol=1e-4
        )
    assert kernel == "blockwise" or min(shapes) == 1 < max(shapes)


def test_a_new_cache_compiles_one_shape_for_texts_of_any_length(monkeypatch):
    monkeypatch.setattr(prefix_cache, "_FIRST_WORK", 10**15)
    decoder, cache = decoder_and_cache(2, jnp.float32)
    before = extension.extender(True)._cache_size() + extension.extender(False)._cache_size()
    with sharding.using(sharding.make_mesh()):
        for length in (1, 40):
            cache.compute(packing.pack([STEM[:length]]))
    assert_equals_plain_rows(decoder, cache, 1e-4)
    assert (
        extension.extender(True)._cache_size() + extension.extender(False)._cache_size()
        == before + 1
    )


def test_a_new_cache_starts_small_and_keeps_its_tokens_when_it_grows(monkeypatch):
    monkeypatch.setattr(prefix_cache, "_FIRST_WORK", 200 * 2 * 64 * 128)  # That of 200 tokens.
    decoder, cache = decoder_and_cache(2, jnp.float32)
    with sharding.using(sharding.make_mesh()):
        cache.compute(packing.pack([STEM[:199]]))
    assert len(cache.outputs) < cache.capacity / 10
    assert_equals_plain_rows(decoder, cache, 1e-4)
    assert len(cache.outputs) == cache.capacity
    assert cache.computed_tokens == len(packing.pack(PROMPTS))
