import dataclasses
import functools

import jax
import numpy as np
import pytest

from amc_jax import ValueNetwork
from amc_jax.backbone import packing, sharding
from amc_jax.backbone.decoder import Tokens
from amc_jax.value import build
from amc_jax.value.scoring import Scorer
from amc_jax.value.settings import ValueSettings
from amc_jax.value.text import Template

RNG = np.random.default_rng(0)
STEM = RNG.integers(9, size=200, dtype=np.int32)
PROMPTS = [
    np.append(STEM[:n], RNG.integers(9, size=m, dtype=np.int32))
    for n, m in [(200, 0), (60, 0), (60, 90), (130, 40), (0, 25), (200, 0), (130, 1)]
]
poolings = pytest.mark.parametrize("pooling", ["mean", "last", "sum"])


def scratch(pooling):
    settings = ValueSettings("scratch", pooling=pooling)
    saved = build.untrained(settings, Template(), ["a b c d e f g h i"], 0)
    weights = {"head.weight": np.random.default_rng(1).normal(size=64).astype(np.float32)}
    saved = dataclasses.replace(saved, weights=saved.weights | weights)
    return ValueNetwork.from_checkpoint(saved, settings, sharding.make_mesh())


def one_by_one(network, prompts):
    """Plain causal rows, with no tree."""
    lengths = np.array([len(prompt) for prompt in prompts])
    ids = np.stack([np.resize(prompt, lengths.max()) for prompt in prompts])
    tokens = Tokens(ids, np.indices(ids.shape)[1], np.full(ids.shape, lengths.max()))
    return jax.jit(ValueNetwork.on_trees)(network, tokens, lengths[:, None] - 1)[:, 0]


def test_a_tree_holds_each_prefix_once():
    prefixes = {tuple(prompt[: n + 1]) for prompt in PROMPTS for n in range(len(prompt))}
    assert len(packing.pack(PROMPTS)) == len(prefixes)


@poolings
@pytest.mark.slow
def test_packed_values_and_gradients_match_separate_prompts(pooling):
    model, tree = scratch(pooling), packing.pack(PROMPTS)
    tokens = Tokens(*(array[None] for array in packing.pad(tree.tokens, 512)))

    @functools.partial(jax.jit, static_argnums=0)
    def with_gradients(function, network):
        values, backward = jax.vjp(function, network)
        return values, backward(np.linspace(-1, 1, len(PROMPTS), dtype=np.float32))

    packed = with_gradients(lambda network: network.on_trees(tokens, tree.leaves[None])[0], model)
    separate = with_gradients(lambda network: one_by_one(network, PROMPTS), model)
    for found, expected in zip(*map(jax.tree.leaves, (packed, separate)), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-4 * max(1, abs(expected).max()))


@poolings
def test_cached_scores_match_and_only_new_tokens_are_computed(pooling):
    model = scratch(pooling)
    scorer = Scorer(model, sharding.make_mesh(), cache_mb=8)
    scorer([prompt[: len(prompt) // 2] for prompt in PROMPTS])
    np.testing.assert_allclose(scorer(PROMPTS), one_by_one(model, PROMPTS), atol=1e-4)
    assert scorer.cache.computed_tokens == len(packing.pack(PROMPTS))


def test_scores_survive_eviction_from_a_small_cache():
    model, rng = scratch("mean"), np.random.default_rng(2)
    scorer = Scorer(model, sharding.make_mesh(), cache_mb=1)  # 2,048 tokens
    prompts = [
        np.append(STEM[:n], rng.integers(9, size=400 - n, dtype=np.int32))
        for n in range(0, 200, 10)
    ]
    expected = np.asarray(one_by_one(model, prompts))
    for size in (3, 20, 5, 12):
        chosen = rng.choice(20, size)
        np.testing.assert_allclose(
            scorer([prompts[i] for i in chosen]), expected[chosen], atol=1e-4
        )
    assert scorer.cache.computed_tokens > len(packing.pack(prompts))
