"""What tests run in a child process, with its own devices or limits."""

import resource

import numpy as np

from amc_jax import ValueModel
from amc_jax.backbone import sharding
from amc_jax.training import memory
from amc_jax.training.settings import TrainSettings
from amc_jax.value.settings import ValueSettings


def limited(limit, function, *args):
    resource.setrlimit(*limit)
    return function(*args)


def assert_scores(folder, texts, expected):
    scores = ValueModel.load(folder, fsdp=0, cache_mb=4).score_texts(texts)
    np.testing.assert_allclose(scores, expected, atol=1e-3)


def fits_on_two_cards(spec):
    value = ValueSettings("8b", dtype="bfloat16", fsdp=2)
    needed = memory.footprint(spec, value, TrainSettings(), sharding.make_mesh(2))
    assert 7e9 < needed.weights < 9e9, needed
    assert needed.total < 48e9, needed
