import blackjax.smc.resampling
import jax
import numpy as np
import pytest
from scipy.special import softmax

from amc_jax import AmcError, InputError, kernels
from benchmarks.speed import linear_gaussian
from tests.support import checks, processes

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
    theirs = offspring(
        lambda key: getattr(blackjax.smc.resampling, scheme)(key, np.float32(weights), n), n
    )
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
    n = len(log_weights)
    share = 7.5 / np.isfinite(log_weights).sum()
    info = kernels.step(
        jax.random.key(0), kernels.init(n), log_weights, "systematic", 1, share, 1e3
    )[1]
    assert info.ess == pytest.approx(7.5, abs=0.01)


@schemes
@pytest.mark.parametrize(("n", "count"), [(7, 40), (50, 9)])
def test_any_number_of_draws_has_the_right_mean(scheme, n, count):
    log_weights = np.append(np.random.default_rng(n).normal(size=n - 1), -np.inf)
    found = offspring(lambda key: kernels.resample(key, log_weights, scheme, count), n)
    assert (found.sum(1) == count).all() and not found[:, -1].any()
    error = abs(found.mean(0) - count * softmax(log_weights))
    assert (error <= 4.5 * found.std(0) / len(found) ** 0.5 + 2e-3).all()


def test_a_scheme_may_be_one_of_blackjax():
    key, potentials = jax.random.key(3), np.random.default_rng(0).normal(size=12) + 50
    scheme = blackjax.smc.resampling.stratified
    expected = scheme(key, np.float32(softmax(potentials)), 12)
    _, info = kernels.step(key, kernels.init(12), potentials, scheme)
    np.testing.assert_array_equal(info.ancestors, expected)
    assert kernels.resample(key, potentials, scheme, count=5).shape == (5,)


def test_weights_carry_over_until_a_resampling_evens_them():
    key, first, second = jax.random.key(0), np.log([1, 1, 1, 2.0]), np.log([1, 1, 1, 97.0])
    state, info = kernels.step(key, kernels.init(4), first, ess_threshold=0.5)
    assert not info.resampled and info.ancestors.tolist() == [0, 1, 2, 3]
    assert info.ess == pytest.approx(25 / 7)
    state, info = kernels.step(key, state, second, ess_threshold=0.5)
    np.testing.assert_allclose(np.exp(info.log_weights), [0.01, 0.01, 0.01, 0.97], 1e-5)
    assert info.resampled and (info.ancestors == 3).sum() >= 3
    _, info = kernels.step(key, state, second[info.ancestors] + np.log([1, 2, 3, 4]))
    np.testing.assert_allclose(np.exp(info.log_weights), [0.1, 0.2, 0.3, 0.4], 1e-5)


def test_the_threshold_is_a_strict_bound_and_may_be_traced():
    def resamples(threshold, alive=3):
        potentials = np.where(np.arange(30) < alive, 0, -np.inf)
        return kernels.step(
            jax.random.key(0), kernels.init(30), potentials, ess_threshold=threshold
        )[1].resampled

    assert jax.vmap(resamples)(np.array([0, 0.09, 0.11, np.inf])).tolist() == [0, 0, 1, 1]
    assert not resamples(1.0, alive=30) and resamples(None, alive=30)
    assert resamples(0.1 + 1e-12)  # In float32, this times 30 would be 3.


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda key: kernels.init(0), "whole number"),
        (lambda key: kernels.step(key, kernels.init(3), np.zeros(4)), "shape"),
        (lambda key: kernels.step(key, kernels.init(2), [0, np.nan]), "NaN"),
        (lambda key: kernels.step(key, kernels.init(2), [0, 1], "sistematic"), "Did you mean"),
        (lambda key: kernels.step(key, kernels.init(2), [0, 1], ess_threshold=-1), "share"),
        (lambda key: kernels.resample(key, [0, 1], count=2.5), "whole number"),
        (
            lambda key: kernels.resample(key, [0, 1], lambda key, weights, count: weights),
            "must return",
        ),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(InputError, match=words):
        call(jax.random.key(0))


def test_unusable_potentials_show_in_the_ancestors_under_jit():
    _, info = jax.jit(kernels.step)(jax.random.key(0), kernels.init(2), np.array([0, np.nan]))
    assert info.ancestors.tolist() == [-1, -1]


def test_4096_filters_of_100_steps_in_one_call_find_the_kalman_filters_means():
    observations = linear_gaussian.simulate(100)
    run = jax.jit(jax.vmap(lambda key: linear_gaussian.ours(key, observations, 64)))
    means = run(jax.random.split(jax.random.key(0), 4096))
    errors = np.abs(means.mean(0) - linear_gaussian.kalman(observations))
    # What is left is the bias of a filter with few particles, which falls as 1 / N.
    assert means.shape == (4096, 100) and errors.mean() < 0.02 and errors.max() < 0.2


def test_filters_split_over_devices_draw_what_one_device_does():
    assert processes.run(checks.steps_under_shard_map, devices=2) == 0


@pytest.mark.parametrize("n", [2049, 23_173, 1_000_003])
def test_equal_weights_are_not_resampled(n):
    _, info = kernels.step(jax.random.key(0), kernels.init(n), np.full(n, 0.3))
    assert info.ess == n and not info.resampled


@pytest.mark.parametrize("scheme", kernels.SCHEMES)
def test_a_million_small_weights_get_the_draws_that_they_are_due(scheme):
    log_weights = np.full(10**6 + 1, np.log(4e-10))
    log_weights[0], log_weights[1::2] = 0, -np.inf
    log_weights[2::2] += np.log(2)
    drawn = np.asarray(kernels.resample(jax.random.key(0), log_weights, scheme))
    assert 340 < np.count_nonzero(drawn) < 460 and not (drawn % 2).any()
    assert 0.4e6 < drawn[drawn > 0].mean() < 0.6e6


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["systematic", "stratified", "residual"])
def test_none_of_ten_million_equal_weights_is_lost(scheme):
    drawn = kernels.resample(jax.random.key(0), np.zeros(10**7, np.float32), scheme)
    np.testing.assert_array_equal(drawn, np.arange(10**7))


@pytest.mark.parametrize("seed", range(3))
def test_with_many_particles_each_gets_its_share_to_within_one(seed):
    log_weights = 3 * np.random.default_rng(seed).normal(size=200_000).astype(np.float32)
    due = np.exp(log_weights.astype(float))
    drawn = kernels.resample(jax.random.key(seed), log_weights)
    counts = np.bincount(drawn, minlength=len(due))
    assert len(counts) == len(due) and np.abs(counts - due * len(due) / due.sum()).max() < 1.05


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_step_outside_jit_names_the_particle_whose_potential_is_unusable(bad):
    with pytest.raises(InputError, match="particle 1"):
        kernels.step(jax.random.key(0), kernels.init(3), [0, bad, 1], ess_threshold=0)
