import jax
import numpy as np
import pytest
from scipy import special, stats

from amc_jax.backbone import lm_head

LOGITS = np.random.default_rng(0).normal(0, 2.5, (2, 700)).astype(np.float32)


def drawn(count, temperature, top_p, logits=LOGITS, by_place=False):
    numbers, ones = np.arange(count), np.ones(count, np.float32)
    seeds = np.stack([numbers * 0, numbers * (not by_place)], 1).astype(np.uint32)
    draws = lm_head.Draws(
        numbers * 0 + 1, seeds, numbers * by_place, temperature * ones, top_p * ones
    )
    return np.asarray(lm_head.draw(logits, draws))


@pytest.mark.parametrize("by_place", [False, True])
@pytest.mark.parametrize(("temperature", "top_p"), [(1, 1), (1, 0.95), (0.7, 0.8), (2, 0.3)])
def test_frequencies_match_the_nucleus_found_by_sorting(temperature, top_p, by_place):
    expected = special.softmax(LOGITS[1].astype(float) / temperature)
    order = np.argsort(-expected)
    expected[order[np.cumsum(expected[order]) - expected[order] >= top_p]] = 0
    expected *= 8000 / expected.sum()
    counts = np.bincount(drawn(8000, temperature, top_p, by_place=by_place), minlength=700)
    assert not counts[expected == 0].any()
    bins = np.where(expected >= 5, np.arange(700), order[0])
    found, expected = np.bincount(bins, counts), np.bincount(bins, expected)
    assert stats.chisquare(found[expected > 0], expected[expected > 0]).pvalue > 1e-3


@pytest.mark.parametrize(("temperature", "top_p"), [(0, 0.95), (1, 1e-9), (1e-6, 1)])
def test_the_limits_are_greedy(temperature, top_p):
    assert set(drawn(50, temperature, top_p)) == {LOGITS[1].argmax()}


@pytest.mark.parametrize("broken", [np.nan, np.inf])
def test_logits_that_are_not_finite_give_no_token(broken):
    assert set(drawn(50, 1, 0.9, np.where(LOGITS > 5, broken, LOGITS))) == {-1}


def test_log_probabilities_and_their_gradient_match_a_plain_softmax():
    rng = np.random.default_rng(0)
    hidden, output = (rng.normal(size=s).astype(np.float32) for s in ((2, 384, 8), (50, 8)))
    targets, weights = rng.integers(50, size=(2, 384)), rng.normal(size=(2, 200))

    def plain(hidden):
        logs = jax.nn.log_softmax(hidden @ output.T / 0.7)
        return jax.numpy.take_along_axis(logs, targets[..., None], -1)[..., 0]

    def ours(hidden):
        return lm_head.log_probabilities(0.7, hidden, targets, 200, output)

    found, expected = (
        jax.jit(jax.value_and_grad(lambda h, f=f: (f(h)[:, :200] * weights).sum()))(hidden)
        for f in (ours, plain)
    )
    np.testing.assert_allclose(found[0], expected[0], rtol=1e-5)
    np.testing.assert_allclose(found[1], expected[1], atol=1e-4)
