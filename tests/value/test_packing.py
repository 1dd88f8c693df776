import dataclasses

import jax
import numpy as np
import pytest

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


def placed(pooling):
    settings = ValueSettings("scratch", pooling=pooling)
    saved = build.untrained(settings, Template(), ["a b c d e f g h i"], 0)
    weights = {"head.weight": np.random.default_rng(1).normal(size=64).astype(np.float32)}
    return build.place(
        dataclasses.replace(saved, weights=saved.weights | weights), settings, sharding.make_mesh()
    )


def one_by_one(model, trained, prompts):
    """Plain causal rows, with no tree."""
    lengths = np.array([len(prompt) for prompt in prompts])
    ids = np.stack([np.resize(prompt, lengths.max()) for prompt in prompts])
    tokens = Tokens(ids, np.indices(ids.shape)[1], np.full(ids.shape, lengths.max()))
    return jax.jit(lambda w, t: model.blueprint.network(w, {})(t, lengths[:, None] - 1)[:, 0])(
        trained, tokens
    )


def test_a_tree_holds_each_prefix_once():
    prefixes = {tuple(prompt[: n + 1]) for prompt in PROMPTS for n in range(len(prompt))}
    assert len(packing.pack(PROMPTS)) == len(prefixes)


@poolings
def test_packed_values_and_gradients_match_separate_prompts(pooling):
    model, tree = placed(pooling), packing.pack(PROMPTS)
    tokens = Tokens(*(array[None] for array in packing.pad(tree.tokens, 512)))

    def with_gradients(function):
        values, backward = jax.vjp(function, model.trained)
        return values, backward(np.linspace(-1, 1, len(PROMPTS), dtype=np.float32))

    packed = with_gradients(
        jax.jit(lambda w: model.blueprint.network(w, {})(tokens, tree.leaves[None])[0])
    )
    separate = with_gradients(lambda w: one_by_one(model, w, PROMPTS))
    for found, expected in zip(*map(jax.tree.leaves, (packed, separate)), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-4 * max(1, abs(expected).max()))


@poolings
def test_cached_scores_match_and_only_new_tokens_are_computed(pooling):
    model = placed(pooling)
    scorer = Scorer(model.network(), model.mesh, cache_mb=8)
    scorer([prompt[: len(prompt) // 2] for prompt in PROMPTS])
    np.testing.assert_allclose(
        scorer(PROMPTS), one_by_one(model, model.trained, PROMPTS), atol=1e-4
    )
    assert scorer.cache.computed_tokens == len(packing.pack(PROMPTS))


def test_scores_survive_eviction_from_a_small_cache():
    model, rng = placed("mean"), np.random.default_rng(2)
    scorer = Scorer(model.network(), model.mesh, cache_mb=1)  # 2,048 tokens
    prompts = [
        np.append(STEM[:n], rng.integers(9, size=400 - n, dtype=np.int32))
        for n in range(0, 200, 10)
    ]
    expected = np.asarray(one_by_one(model, model.trained, prompts))
    for size in (3, 20, 5, 12):
        chosen = rng.choice(20, size)
        np.testing.assert_allclose(
            scorer([prompts[i] for i in chosen]), expected[chosen], atol=1e-4
        )
    assert scorer.cache.computed_tokens > len(packing.pack(prompts))
