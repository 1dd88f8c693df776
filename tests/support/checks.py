"""What tests run in a child process, with its own devices or limits."""

import asyncio
import resource

import jax
import numpy as np
from jax.sharding import AxisType

from amc_jax import LocalPolicy, ValueModel, kernels
from amc_jax.backbone import sharding
from amc_jax.protocols import Request
from amc_jax.training import memory
from amc_jax.training.settings import TrainSettings
from amc_jax.value.settings import ValueSettings
from tests.support import reference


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


def steps_under_shard_map():
    mesh = jax.make_mesh((2,), ("filters",))
    keys = jax.random.split(jax.random.key(0), 4)
    potentials = np.random.default_rng(0).normal(size=(4, 33))

    @jax.vmap
    def ancestors(key, potentials):
        steps = (kernels.step(key, kernels.init(33), potentials, s) for s in kernels.SCHEMES)
        return [info.ancestors for _, info in steps]

    split = jax.shard_map(
        ancestors, mesh=mesh, in_specs=jax.P("filters"), out_specs=jax.P("filters")
    )
    inputs = jax.device_put((keys, potentials), jax.NamedSharding(mesh, jax.P("filters")))
    np.testing.assert_array_equal(jax.jit(split)(*inputs), jax.jit(ancestors)(keys, potentials))


def network_on_meshes():
    """Loaded before a mesh with explicit axes is set, and within one that splits its weights."""
    early = reference.network("qwen3")
    for name, kind, side in (("data", AxisType.Explicit, "left"), ("fsdp", AxisType.Auto, "right")):
        with jax.set_mesh(jax.make_mesh((2,), (name,), (kind,))):
            network = early if name == "data" else reference.network("qwen3")
            ids, mask = jax.device_put(reference.batch(side), jax.P(name))
            reference.assert_matches(network, "qwen3", ids, mask)
    kernel = network.backbone.layers.projections["up_proj"].kernel[...]
    assert kernel.addressable_shards[0].data.size == kernel.size // 2
