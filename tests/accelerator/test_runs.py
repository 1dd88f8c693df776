"""Sampling, training and filtering as a user runs them, with the device's own defaults."""

import asyncio
import json
import subprocess
import sys

import jax
import numpy as np
import pytest
from scipy import special, stats

import amc_jax
from amc_jax import kernels
from amc_jax.backbone import lm_head, packing, sharding
from amc_jax.backbone.decoder import Tokens
from amc_jax.backbone.stored import OUTPUT
from amc_jax.policies.local.network import PolicyNetwork
from amc_jax.policies.local.source import Source
from amc_jax.protocols import Request
from benchmarks.speed import linear_gaussian
from tests.support import ladder, reference
from tests.value.test_probe_features import TEXTS, features_of, reader_of

pytestmark = pytest.mark.slow
MODEL = reference.FOLDER / "qwen3"
CHAT = ladder.play(3, ["up", "wait"]).messages("Climb.")
STEERING_WITH_NO_MODEL = """
import jax, amc_jax
from tests.support import ladder
amc_jax.steer(ladder.Ladder, ladder.climber, value=lambda ts: range(len(ts)), resample_at=[1, 2])
print((jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", 0))
"""


def stubborn(messages, *, seed):
    """It repeats its first action, so the return is known after one step."""
    said = [message["content"] for message in messages if message["role"] == "assistant"]
    return said[0] if said else ladder.climber(messages, seed=seed)


def written(seeds, **options):
    policy = amc_jax.LocalPolicy(MODEL, cache_mb=8, **options)
    return [w.turn.tokens for w in asyncio.run(policy._writer.write(Request(CHAT, tuple(seeds))))]


def float32_logits(ids):
    network = PolicyNetwork.load(Source.find(str(MODEL)), "float32", sharding.make_mesh())
    tokens = Tokens(*(array[None] for array in packing.pack([ids]).tokens))
    hidden = jax.jit(lambda decoder: decoder(tokens)[0])(network.decoder())
    with sharding.using(network.mesh):
        return np.float64(lm_head.logits_of(hidden, np.arange(len(ids)), network.frozen[OUTPUT]))


def test_sampled_tokens_follow_the_float32_probabilities():
    replies = written(range(2000), temperature=0.6, top_p=1, max_tokens=1)
    expected = 2000 * special.softmax(float32_logits(replies[0])[-2] / 0.6)
    counts = np.bincount([tokens[-1] for tokens in replies], minlength=len(expected))
    bins = np.where(expected >= 5, np.arange(len(expected)), expected.argmin())
    counts, expected = np.bincount(bins, counts), np.bincount(bins, expected)
    assert stats.chisquare(counts[expected > 0], expected[expected > 0]).pvalue > 1e-3


def test_each_greedy_token_is_the_likeliest_in_float32_or_within_rounding_of_it():
    (tokens,) = written([0], temperature=0, max_tokens=24)
    logits = float32_logits(tokens)[-25:-1]
    shortfalls = logits.max(1) - logits[np.arange(24), tokens[-24:]]
    assert shortfalls.max() < 0.1 < logits.std()


@pytest.mark.parametrize(
    ("backbone_name", "rate"), [(str(MODEL), 2e-2), ("scratch", 5e-3)], ids=["lora", "scratch"]
)
def test_training_lowers_the_loss_and_the_model_steers(backbone_name, rate, tmp_path):
    config = ladder.config(
        methods="amc",
        seeds=1,
        policy__function="tests.accelerator.test_runs:stubborn",
        search__resample_at="1,2",
        search__beta=1,
        value__backbone=backbone_name,
        value__pooling="last",
        train__learning_rate=rate,
        train__row_tokens=512,
        train__rows_per_update=8,
        train__epochs=100,
        train__max_updates=60,
        train__patience=0,
        train__keep="all",
    )
    amc_jax.collect(config, tmp_path)
    (folder,) = amc_jax.train(config, tmp_path)
    losses = json.loads((folder / "training.json").read_text())["losses"]
    assert np.mean(losses[-10:]) < 0.5 * np.mean(losses[:10])
    states = [ladder.play(99, actions) for actions in (["up", "up"], ["wait"], ["down"] * 5)]
    values = amc_jax.ValueModel.load(folder, cache_mb=8)(states)
    exact = amc_jax.ValueModel.load(folder, cache_mb=8, dtype="float32")(states)
    np.testing.assert_allclose(values, exact, atol=0.03)
    np.testing.assert_allclose(values, [1, 0, 0], atol=0.2)
    amc_jax.evaluate(config, tmp_path)
    weights = [e["weights"] for e in ladder.records(tmp_path / "episodes.jsonl")]
    assert any(np.ptp(each) > 0 for each in weights)


def test_a_probes_features_are_near_those_of_float32():
    found, exact = (
        features_of(reader_of("qwen3", dtype=d), TEXTS) for d in ("bfloat16", "float32")
    )
    for text in TEXTS:
        np.testing.assert_allclose(found[text], exact[text], atol=0.06)


def test_filters_find_the_kalman_filters_means():
    observations = linear_gaussian.simulate(100)
    run = jax.jit(jax.vmap(lambda key: linear_gaussian.ours(key, observations, 64)))
    means = run(jax.random.split(jax.random.key(0), 1024))
    assert np.abs(means.mean(0) - linear_gaussian.kalman(observations)).mean() < 0.02


@pytest.mark.parametrize("scheme", kernels.SCHEMES)
@pytest.mark.parametrize("n", [15, 5000])
def test_a_draw_is_the_cpus_and_never_has_a_weight_of_zero(scheme, n):
    log_weights = np.float32(np.random.default_rng(0).normal(size=(64, n)))
    log_weights[:, ::3] = -np.inf
    draw = jax.jit(jax.vmap(lambda key, row: kernels.resample(key, row, scheme)))
    inputs = jax.random.split(jax.random.key(0), 64), log_weights
    found = np.asarray(draw(*inputs))
    assert (found % 3).all()
    # Sums in another order may move a point that lies on a boundary.
    assert np.mean(found == np.asarray(draw(*jax.device_put(inputs, jax.devices("cpu")[0])))) > 0.98


def test_steering_with_no_model_takes_none_of_the_devices_memory():
    if jax.default_backend() == "tpu":
        pytest.skip("A TPU serves one process.")
    printed = subprocess.check_output([sys.executable, "-c", STEERING_WITH_NO_MODEL], text=True)
    assert int(printed) == 0
