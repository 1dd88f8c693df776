import ast
import itertools
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import optax
import pytest
from flax import nnx

import amc_jax
from amc_jax import InputError, ValueModel, ValueNetwork
from tests.support import checks, ladder, processes, reference

QWEN = reference.FOLDER / "qwen3"
EXAMPLE = Path(__file__).parents[2] / "examples" / "value_network.py"
forward = nnx.jit(lambda network, *inputs, **options: network(*inputs, **options))


@pytest.mark.parametrize("family", reference.FAMILIES)
def test_values_and_gradients_match_those_stored_from_peft_with_either_padding(family):
    network = reference.network(family)
    for side in ("left", "right"):
        reference.assert_matches(network, family, *reference.batch(side))


@pytest.mark.parametrize("pooling", ["last", "sum"])
def test_the_other_poolings_match_too(pooling):
    network, expected = reference.network("qwen3", pooling), reference.stored("qwen3")["values"]
    for side in ("left", "right"):
        np.testing.assert_allclose(
            forward(network, *reference.batch(side)), expected[pooling], atol=1e-4
        )


@pytest.mark.needs("torch")
@pytest.mark.parametrize("family", reference.FAMILIES)
@pytest.mark.parametrize("side", ["left", "right"])
def test_the_stored_answers_are_those_of_the_installed_peft(family, side):
    stored = reference.stored(family)
    found = reference.from_peft(
        reference.FOLDER / family, stored.pop("weights"), *reference.batch(side)
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=2e-5), found, stored)


@pytest.mark.slow
def test_they_match_on_a_users_mesh_of_two_devices():
    assert processes.run(checks.network_on_meshes, devices=2) == 0


@pytest.mark.slow
def test_an_optax_loop_trains_the_adapters_and_the_head_and_saves_a_model_that_steers(tmp_path):
    network = ValueNetwork.from_pretrained(QWEN, briefing="Higher is better.")
    optimiser = nnx.Optimizer(network, optax.adamw(1e-2), wrt=nnx.LoRAParam)
    states = [ladder.play(0, two) for two in itertools.product(["up", "wait", "down"], repeat=2)]
    targets = np.array([state.actions.count("up") / 2 for state in states])
    before = jax.device_get(nnx.state(network))

    @nnx.jit
    def update(network, optimiser, ids, mask):
        loss, grads = nnx.value_and_grad(lambda net: ((net(ids, mask) - targets) ** 2).mean())(
            network
        )
        optimiser.update(network, grads)
        return loss

    losses = [update(network, optimiser, *network.encode(states)) for _ in range(60)]
    assert losses[-1] < 0.01 < 0.2 < losses[0]
    for (path, old), (_, new) in zip(
        *map(nnx.to_flat_state, (before, nnx.state(network))), strict=True
    ):
        is_trained = path[0] == "head" or path[-1] in ("lora_a", "lora_b")
        assert isinstance(new, nnx.LoRAParam) == isinstance(new, nnx.Param) == is_trained
        assert np.array_equal(old.get_value(), new.get_value()) != is_trained

    network.save(tmp_path)
    model = ValueModel.load(tmp_path, cache_mb=4)
    np.testing.assert_allclose(model(states), forward(network, *network.encode(states)), atol=1e-5)
    np.testing.assert_equal(
        *jax.device_get([n.trained_weights() for n in (network, model.network)])
    )
    options = {"particles": 30, "max_steps": 3, "resample_at": [2], "beta": 0.02}
    (check,) = amc_jax.steer(ladder.Ladder, ladder.climber, task=0, value=model, **options).checks
    assert np.mean([check.trajectories[i].actions == ["up", "up"] for i in check.ancestors]) > 0.9


def test_padding_ids_never_count_and_an_unknown_id_is_no_number():
    network, (ids, mask) = reference.network("qwen3"), reference.batch("left")
    ids = np.where(mask, ids, -100)
    ids[0, 5], mask[1] = 320, 0
    expected = [np.nan, 0, *reference.stored("qwen3")["values"]["mean"][2:]]
    np.testing.assert_allclose(forward(network, ids, mask), expected, atol=1e-4)


def test_dropout_needs_a_key_and_follows_it():
    network, batch = reference.network("qwen3"), reference.batch("right")
    first, again, other = (
        forward(network, *batch, dropout_key=jax.random.key(n)) for n in (0, 0, 1)
    )
    assert (first == again).all() and (first != other).all()


def test_a_users_float32_gradient_is_lowered_at_full_precision():
    def gradient(trained, network, ids):
        return jax.grad(
            lambda weights: jax.jit(ValueNetwork.__call__)(network.with_weights(weights), ids).sum()
        )(trained)

    network = reference.network("qwen3")
    traced = jax.jit(gradient).trace(network.trained_weights(), network, np.zeros((2, 8), int))
    products = re.findall(
        r"stablehlo\.dot_general.*", traced.lower(lowering_platforms=("cuda",)).as_text()
    )
    assert len(products) > 50 and all("HIGHEST" in product for product in products)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda network: network([1, 2]), "batch, tokens"),
        (lambda network: network([[0.5]]), "whole numbers"),
        (lambda network: network([[1, 2]], [[1]]), "mask must have the shape"),
        (lambda network: network.encode("one text"), "a list"),
        (lambda network: network.encode([]), "a list"),
        (lambda network: network.from_pretrained("linear"), "folder or hub id"),
        (lambda network: network.from_pretrained(QWEN, pooling="max"), "Choose from"),
        (lambda network: network.from_pretrained(QWEN, lora_rank=2.5), "lora_rank"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(InputError, match=words):
        call(reference.network("qwen3"))


def test_a_diverged_network_does_not_replace_a_good_one(tmp_path):
    network = reference.network("qwen3")
    network.save(tmp_path)
    network.head.bias[...] *= np.nan
    with pytest.raises(InputError, match="not finite"):
        network.save(tmp_path)
    assert np.isfinite(ValueModel.load(tmp_path).network.head.bias[...])


def test_a_backbone_that_a_step_has_donated_is_read_again():
    used = reference.network("qwen2")
    used.backbone.embedding[...].delete()
    reference.assert_matches(reference.network("qwen2"), "qwen2", *reference.batch("left"))


@pytest.mark.slow
def test_the_example_learns_on_two_devices_and_steers(tmp_path):
    assert len(EXAMPLE.read_text().splitlines()) <= 30
    printed = subprocess.check_output([sys.executable, EXAMPLE, QWEN], cwd=tmp_path, text=True)
    losses, reward = (ast.literal_eval(line.split(": ")[1]) for line in printed.splitlines())
    assert losses[-1] < 0.6 * losses[0]
    assert reward > 0.5  # Unsteered, six of seven steps go up with a chance of 0.33.
