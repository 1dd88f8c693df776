"""Whatever works on an `nnx.Linear` works on the network."""

import copy
import itertools
import pickle
import random
from unittest import mock

import jax
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import nnx

import amc_jax
from amc_jax import ValueModel, ValueNetwork
from amc_jax.backbone.stored import StoredWeights
from tests.support import ladder, processes, reference

QWEN = reference.FOLDER / "qwen3"
STATES = [ladder.play(0, two) for two in itertools.product(["up", "wait"], repeat=2)]


def linear(seed):
    return nnx.Linear(2, 1, rngs=nnx.Rngs(seed))


def network(seed):
    made = ValueNetwork.from_pretrained(QWEN, seed=seed)
    made.head.weight[...] += 0.1 * (seed + 1)
    return made


def call(module):
    return module(np.array([[1, 2], [3, 4]])).ravel()


def update(module, optimiser):
    optimiser.update(module, nnx.grad(lambda module: call(module).sum())(module))


def trained(module, step):
    optimiser = nnx.Optimizer(module, optax.sgd(1e-3), wrt=nnx.Param)
    for _ in range(2):
        step(module, optimiser)
    return call(module)


def through_orbax(make, folder):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "state", nnx.state(make(0)))
        structure, abstract = nnx.split(nnx.eval_shape(lambda: make(1)))
        checkpointer.wait_until_finished()
        return nnx.merge(structure, checkpointer.restore(folder / "state", abstract))


COPIES = {
    "split and merge": lambda make, _: nnx.merge(*nnx.split(make(0), nnx.Param, ...)),
    "clone": lambda make, _: nnx.clone(make(0)),
    "deepcopy": lambda make, _: copy.deepcopy(make(0)),
    "pickle": lambda make, _: pickle.loads(pickle.dumps(make(0))),
    "tree.map over two": lambda make, _: jax.tree.map(lambda a, b: a + 0 * b, make(0), make(1)),
    "through jax.jit": lambda make, _: jax.jit(lambda module: module)(make(0)),
    "made under jit": lambda make, _: nnx.jit(lambda: make(0))(),
    "eval_shape and Orbax": through_orbax,
}
STEPS = {
    "jit": nnx.jit(update),
    "jit without graph updates": nnx.jit(update, graph_updates=False),
    "donation": nnx.jit(update, donate_argnums=(0, 1)),
}
both = pytest.mark.parametrize("make", [linear, network])


@both
@pytest.mark.parametrize("idiom", COPIES)
def test_a_copy_gives_the_same_values(make, idiom, tmp_path):
    np.testing.assert_allclose(call(COPIES[idiom](make, tmp_path)), call(make(0)), atol=1e-6)


@both
@pytest.mark.parametrize("idiom", STEPS)
def test_a_step_trains_as_it_does_without_jit_and_leaves_other_modules_alone(make, idiom):
    earlier, module, later = make(0), make(0), make(0)
    before, found = call(earlier), trained(module, STEPS[idiom])
    np.testing.assert_array_equal([call(earlier), call(later)], [before] * 2)
    np.testing.assert_allclose(found, trained(later, update), atol=1e-5)
    assert np.abs(found - before).min() > 1e-3


@both
@pytest.mark.parametrize("jit", [nnx.jit, jax.jit])
def test_modules_of_three_seeds_share_one_trace(make, jit):
    traces = []
    values = jit(lambda module: traces.append(1) or call(module))
    assert len({float(values(make(seed))[0]) for seed in range(3)}) == 3 and len(traces) == 1


@both
def test_an_update_without_jit_compiles_nothing_after_the_first(make, caplog):
    trained(module := make(0), update)
    with jax.log_compiles():
        trained(module, update)
    assert "Compiling" not in caplog.text


def test_an_abstract_network_reads_no_weights():
    with mock.patch.object(StoredWeights, "read", side_effect=AssertionError):
        abstract = nnx.eval_shape(lambda: ValueNetwork.from_pretrained(QWEN))
    assert {type(leaf) for leaf in jax.tree.leaves(abstract)} == {jax.ShapeDtypeStruct}


def test_the_manuals_update_returns_no_weight_of_the_backbone():
    module = network(0)
    frozen = jax.tree.leaves(nnx.state(module, nnx.Not(nnx.Param)))
    trained(module, STEPS["jit without graph updates"])
    assert list(map(id, frozen)) == list(
        map(id, jax.tree.leaves(nnx.state(module, nnx.Not(nnx.Param))))
    )


@pytest.mark.slow
def test_a_value_model_and_a_policy_outlive_the_donation_of_the_backbone_that_they_share(tmp_path):
    module = network(0)
    module.save(tmp_path)
    model, policy = (
        ValueModel.load(tmp_path, cache_mb=4),
        amc_jax.LocalPolicy(QWEN, cache_mb=8, max_tokens=2),
    )

    def replies(task):
        result = amc_jax.steer(ladder.Ladder, policy, task=task, particles=2, max_steps=1)
        return [attempt.steps[0].reply for attempt in result.trajectories]

    expected, first = np.asarray(module(*module.encode(STATES))), replies(0)
    model(STATES[:1])
    shared = module.backbone.embedding[...]
    trained(module, STEPS["donation"])
    assert shared.is_deleted()
    np.testing.assert_allclose(model(STATES), expected, atol=1e-5)
    assert replies(0) == first


def values_and_gradient(module, *inputs):
    weights = np.linspace(-1, 1, len(module(*inputs)))
    gradient = nnx.grad(lambda module: (module(*inputs) * weights).sum())(module)
    return jax.device_get((module(*inputs), jax.tree.leaves(gradient)))


def assert_packing_changes_nothing(count=120):
    rng, module = random.Random(0), reference.network("qwen3")
    attempts = [ladder.play(n % 3, rng.choices(["wait", "down", "up"], k=9)) for n in range(24)]
    states = [rng.choice(attempts).until(rng.randrange(9)) for _ in range(count)]
    states += ["A text.", states[0]]
    packed = module.pack(states)
    found = nnx.jit(lambda module, packed: module(packed))(module, packed)
    expected = values_and_gradient(module, *module.encode(states))
    np.testing.assert_allclose(found, expected[0], atol=1e-4)
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, atol=1e-4 * max(1, np.abs(b).max())),
        values_and_gradient(module, packed),
        expected,
    )
    return packed


@pytest.mark.slow
def test_packed_states_give_the_values_and_gradients_of_padded_rows():
    assert len(assert_packing_changes_nothing().leaves) > 1


def packed_on_meshes():
    for name, kind in (
        ("data", jax.sharding.AxisType.Explicit),
        ("fsdp", jax.sharding.AxisType.Auto),
    ):
        with jax.set_mesh(jax.make_mesh((2,), (name,), (kind,))):
            assert len(assert_packing_changes_nothing(count=2).leaves) == 2
            abstract = nnx.eval_shape(lambda: ValueNetwork.from_pretrained(QWEN))
            assert jax.tree.structure(abstract) == jax.tree.structure(
                ValueNetwork.from_pretrained(QWEN)
            )


@pytest.mark.slow
def test_they_do_on_a_mesh():
    assert processes.run(packed_on_meshes, devices=2) == 0
