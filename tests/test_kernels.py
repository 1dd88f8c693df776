import blackjax.smc.resampling
import jax
import numpy as np
import pytest
from scipy.special import softmax

from amc_jax import AmcError, kernels

schemes = pytest.mark.parametrize("scheme", kernels.SCHEMES)


def offspring(resampler, n, draws=4000):
    ancestors = jax.jit(jax.vmap(resampler))(jax.random.split(jax.random.key(0), draws))
    return np.array([np.bincount(row, minlength=n) for row in np.asarray(ancestors)])


@schemes
@pytest.mark.parametrize("n", [7, 50])
def test_offspring_have_the_right_mean_and_the_variance_of_blackjax(scheme, n):
    log_weights = np.random.default_rng(n).normal(size=n) + 300
    weights = softmax(log_weights)
    ours = offspring(lambda key: kernels.resample(key, log_weights, scheme), n)
    theirs = offspring(lambda key: getattr(blackjax.smc.resampling, scheme)(key, weights, n), n)
    assert (abs(ours.mean(0) - n * weights) <= 4.5 * ours.std(0) / len(ours) ** 0.5 + 2e-3).all()
    assert ours.var(0).sum() == pytest.approx(theirs.var(0).sum(), rel=0.06)


@schemes
@pytest.mark.parametrize("n", [6, 300])
def test_a_zero_weight_is_never_drawn(scheme, n):
    log_weights = np.random.default_rng(0).normal(size=n) * 5
    log_weights[::2] = log_weights[-1] = -np.inf
    counts = offspring(lambda key: kernels.resample(key, log_weights, scheme), n)
    assert not counts[:, np.isinf(log_weights)].any()
    assert (counts.sum(1) == n).all()


def test_systematic_counts_stay_within_one_of_their_mean_for_a_million_particles():
    log_weights = np.random.default_rng(0).normal(size=2**20)
    counts = np.bincount(kernels.resample(jax.random.key(0), log_weights), minlength=2**20)
    assert abs(counts - 2**20 * softmax(log_weights)).max() < 1.2  # float32 adds up to 0.125.


@pytest.mark.parametrize("scheme", ["systematic", "stratified", "residual"])
def test_equal_weights_keep_every_particle(scheme):
    assert (offspring(lambda key: kernels.resample(key, np.zeros(15), scheme), 15) == 1).all()


@pytest.mark.parametrize("bad", [[0, np.nan], [0, np.inf], [-np.inf, -np.inf]])
def test_unusable_weights_raise_or_give_minus_one_under_jit(bad):
    with pytest.raises(AmcError, match="log_weights"):
        kernels.resample(jax.random.key(0), bad)
    assert (jax.jit(kernels.resample)(jax.random.key(0), np.array(bad)) == -1).all()


def test_ess_and_normalise_follow_their_definitions():
    log_weights = np.random.default_rng(0).normal(size=(3, 9)) - 500
    weights = softmax(log_weights, 1)
    np.testing.assert_allclose(jax.vmap(kernels.ess)(log_weights), 1 / (weights**2).sum(1), 1e-3)
    np.testing.assert_allclose(np.exp(jax.vmap(kernels.normalise)(log_weights)), weights, 1e-3)


@pytest.mark.parametrize("spread", [0.01, 1, 100])
def test_tempering_meets_its_target(spread):
    log_weights = np.random.default_rng(0).normal(size=15) * spread
    assert kernels.ess(kernels.temper(log_weights, 7.5, 1e3)) == pytest.approx(7.5, abs=0.01)
