"""What tests run in a child process, with its own devices or limits."""

import asyncio
import resource

import numpy as np

from amc_jax import LocalPolicy, ValueModel
from amc_jax.backbone import sharding
from amc_jax.protocols import Request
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
    assert needed.total < 22e9, needed


def assert_replies(folder, chat, expected):
    policy = LocalPolicy(folder, max_tokens=12, cache_mb=4, fsdp=4)
    assert asyncio.run(policy.sample(Request(chat, tuple(range(len(expected)))))) == expected
