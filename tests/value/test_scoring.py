"""How scoring shares out caches and devices, counted in tokens."""

import numpy as np
import pytest

from amc_jax.backbone import prefix_cache, sharding
from amc_jax.value import scoring
from amc_jax.value.network import ValueNetwork
from amc_jax.value.settings import ValueSettings
from benchmarks.speed.accelerator import cache, counts
from benchmarks.speed.decoder import models
from benchmarks.speed.decoder.workload import Workload
from tests.support import ladder, processes, reference


@pytest.mark.slow
def test_searches_take_turns_in_a_cache_that_holds_only_one(monkeypatch):
    monkeypatch.setattr(scoring, "_SEARCH_TOKENS", 4096)
    work = Workload(instruction=900, observation=20, particles=8, searches=8, checks=(2, 4, 6, 8))
    assert cache.computed_over_needed(work, slots=4096) < 1.5


def test_a_cache_takes_half_of_the_free_memory_unless_its_size_is_set():
    spec, free = models.spec_of("llama-3.1-8b"), 32 * 2**30
    assert prefix_cache.capacity_for(spec, "bfloat16", ValueSettings().cache_mb, free) == 131_072
    assert prefix_cache.capacity_for(spec, "bfloat16", 2048, free) == 16_384
    assert prefix_cache.capacity_for(spec, "bfloat16", ValueSettings().cache_mb, 0) == 16_384


def score_on_two_devices():
    def value_on(mesh):
        with sharding.computing_on(mesh):
            network = ValueNetwork.from_pretrained(reference.FOLDER / "qwen3")
        network.head.weight[...] += 0.1
        return scoring.DecoderValue(network, mesh, cache_mb=8)

    one, two = value_on(sharding.default_device_mesh()), value_on(sharding.make_mesh())
    for actions in (["up"], ["up", "wait", "down"]):
        states = [ladder.play(task, [*actions, last]) for task in range(8) for last in ("up", "no")]
        expected = one(states)
        assert np.ptp(expected) > 1e-3
        np.testing.assert_allclose(two(states), expected, atol=1e-6)
    caches = [scorer.cache for scorer in two.scorers]
    assert [[device.id for device in each.outputs.devices()] for each in caches] == [[0], [1]]
    shares = [each.computed_tokens / one.scorers[0].cache.computed_tokens for each in caches]
    assert shares == pytest.approx([0.5, 0.5], abs=0.03)


@pytest.mark.slow
def test_two_devices_each_score_half_and_give_the_values_of_one():
    assert processes.run(score_on_two_devices, devices=2) == 0


def test_a_fused_kernel_attends_to_few_pairs_that_are_masked():
    assert counts.attended_over_visible(Workload(), "every step") < 2.5
