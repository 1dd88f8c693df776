"""A researcher's daily work: own pieces, going on from a model, and being pre-empted."""

import dataclasses
import json
import shutil
from unittest import mock

import numpy as np
import optax
import pytest

import amc_jax
from amc_jax.store.records import trajectory_record
from amc_jax.training import progress
from amc_jax.training.trainer import Trainer
from amc_jax.trajectory import Rollout
from amc_jax.value.checkpoint import Checkpoint
from amc_jax.value.settings import ValueSettings
from tests.backbone.test_as_transformers_loads import save_model
from tests.backbone.test_checkpoints import edit_config
from tests.support import ladder, reference
from tests.training.test_training import SMALL, train

HERE = "tests.training.test_research"
LORA = ValueSettings(str(reference.FOLDER / "qwen3"), layout="append")
STATES = [ladder.play(99, actions) for actions in (["up", "up"], ["wait"])]


def thrice(outputs, targets):
    return 3 * (outputs - targets) ** 2


def averaged(outputs, targets):
    return thrice(outputs, targets).mean()


def standing_still(rate):
    return optax.set_to_zero()


@pytest.mark.slow
def test_a_loss_and_an_optimiser_are_import_paths(tmp_path):
    same = {"max_updates": 2, "fit_head": False}
    usual = train(tmp_path / "usual", **same)
    own = train(tmp_path / "own", loss=f"{HERE}:thrice", optimiser=f"{HERE}:standing_still", **same)
    assert own.losses[0] == pytest.approx(3 * usual.losses[0]) and own.losses[1] > 0
    assert usual.validations[-1]["mse"] != usual.validations[0]["mse"]
    assert own.validations[-1]["mse"] == own.validations[0]["mse"]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"loss": f"{HERE}:averaged"}, "one number for each state"),
        ({"optimiser": "builtins:str"}, "return an optax optimiser"),
        ({"optimiser": "lion"}, "optax:lion"),
    ],
)
def test_a_wrong_piece_is_named(changes, words, tmp_path):
    with pytest.raises(amc_jax.InputError, match=words):
        train(tmp_path, **changes)


@pytest.mark.parametrize("worth", [100, 0.001])
@pytest.mark.slow
def test_values_scale_with_the_reward(worth, tmp_path):
    def scaled(rollout):
        steps = (dataclasses.replace(s, reward=worth * s.reward) for s in rollout.trajectory.steps)
        return Rollout(dataclasses.replace(rollout.trajectory, steps=tuple(steps)))

    train(tmp_path / "one", max_updates=6)
    train(tmp_path / "other", rollouts=list(map(scaled, ladder.rollouts())), max_updates=6)
    one, other = (
        amc_jax.ValueModel.load(tmp_path / n, cache_mb=4)(STATES) for n in ("one", "other")
    )
    np.testing.assert_allclose(other, worth * one, rtol=0.1)  # The text states the reward.


def test_an_interrupt_saves_the_last_whole_update(tmp_path):
    calm, update = train(tmp_path / "calm", max_updates=6), Trainer._update

    def interrupted(self, state, batches, rate, saved):
        figures = update(self, state, batches, rate, saved)
        if len(saved.history.losses) == 4:
            raise KeyboardInterrupt
        return figures

    with mock.patch.object(Trainer, "_update", interrupted), pytest.raises(KeyboardInterrupt):
        train(tmp_path / "stopped", max_updates=6)
    assert progress.read_history(tmp_path / "stopped")["losses"] == calm.losses[:3]
    assert train(tmp_path / "stopped", max_updates=6).losses == calm.losses


@pytest.mark.slow
def test_a_finished_training_takes_more_updates_until_its_model_has_results(tmp_path):
    config = ladder.config(methods="amc", train__keep="all", train__max_updates=2, seeds=1)
    amc_jax.collect(config, tmp_path)
    (model,) = amc_jax.train(config, tmp_path)
    first = progress.read_history(model)["losses"]
    with pytest.raises(amc_jax.InputError, match=r"train\.learning_rate was"):
        amc_jax.train(config | {"train.max_updates": 4, "train.learning_rate": 0.1}, tmp_path)
    assert progress.is_finished(model)
    amc_jax.train(config := config | {"train.max_updates": 4}, tmp_path)
    losses = progress.read_history(model)["losses"]
    assert len(losses) == 4 and losses[:2] == first and progress.is_finished(model)
    amc_jax.evaluate(config | {"evaluate.limit": 1}, tmp_path)
    with pytest.raises(amc_jax.InputError, match=r"results of amc.*train\.init"):
        amc_jax.train(config | {"train.max_updates": 6}, tmp_path)


def test_init_goes_on_from_a_scratch_model_with_its_words_and_values(tmp_path):
    train(tmp_path / "first", max_updates=6)
    still = {"optimiser": f"{HERE}:standing_still", "max_updates": 1}
    wider = dataclasses.replace(SMALL, width=64)
    train(tmp_path / "second", wider, ladder.rollouts(6), init=str(tmp_path / "first"), **still)
    first, second = (amc_jax.ValueModel.load(tmp_path / n, cache_mb=4) for n in ("first", "second"))
    np.testing.assert_allclose(second(STATES), first(STATES), atol=1e-6)
    with pytest.raises(amc_jax.InputError, match=r"Set value\.backbone=scratch"):
        train(tmp_path / "third", LORA, init=str(tmp_path / "first"))


@pytest.mark.needs("torch")
@pytest.mark.slow
def test_init_takes_a_model_an_adapter_with_or_without_a_head_and_a_reward_model(tmp_path):
    def start_from(name):
        settings = {"init": str(tmp_path / name), "optimiser": f"{HERE}:standing_still"}
        train(
            folder := tmp_path / f"run{len(list(tmp_path.iterdir()))}",
            LORA,
            max_updates=1,
            **settings,
        )
        return Checkpoint.read(folder).weights

    reference.network("qwen3").save(tmp_path / "ours")
    amc_jax.ValueModel.load(tmp_path / "ours").export_peft(tmp_path / "adapter")
    expected = Checkpoint.read(tmp_path / "ours").weights
    np.testing.assert_equal(start_from("ours"), expected)
    np.testing.assert_equal(start_from("adapter"), expected)
    (tmp_path / "adapter" / "reg_head_state_dict.pt").unlink()
    fitted = start_from("adapter")
    head = {name: w for name, w in fitted.items() if name.startswith("head.")}
    np.testing.assert_equal(fitted, expected | head)
    assert head["head.weight"].any() and head["head.bias"] != expected["head.bias"]
    scorer = save_model(
        tmp_path / "scorer", kind="AutoModelForSequenceClassification", num_labels=1
    )
    np.testing.assert_array_equal(
        start_from("scorer")["head.weight"], scorer.score.weight.detach()[0]
    )


@pytest.mark.slow
def test_init_keeps_the_layout_of_its_model_also_when_it_is_resumed(tmp_path):
    train(tmp_path / "first", dataclasses.replace(SMALL, layout="paper"), max_updates=1)
    config = ladder.config(methods="amc", collect__samples=4, train__init=tmp_path / "first")
    amc_jax.collect(config, tmp_path / "run")
    for updates in (1, 2):
        (model,) = amc_jax.train(config | {"train.max_updates": updates}, tmp_path / "run")
        assert Checkpoint.read(model).card.template.layout == "paper"


@pytest.mark.slow
def test_lora_targets_pick_the_projections(tmp_path):
    value = dataclasses.replace(LORA, lora_targets=("q_proj", "down_proj"))
    train(tmp_path, value, max_updates=1)
    adapted = {name.partition(".")[0] for name in Checkpoint.read(tmp_path).weights}
    assert adapted == {"head", "q_proj", "down_proj"}
    with pytest.raises(amc_jax.InputError, match="q_proj"):
        ValueSettings(lora_targets=("qproj",))


@pytest.mark.needs("torch")
def test_imitation_learns_every_reply_of_a_chat_that_outgrows_the_window(tmp_path, caplog):
    model = shutil.copytree(reference.FOLDER / "qwen3", tmp_path / "model")
    edit_config(model, max_position_embeddings=512)
    played = ladder.play(0, ["wait"] * 27 + ["up"] * 3)
    (tmp_path / "data.json").write_text(json.dumps([trajectory_record(played)]))
    caplog.set_level("INFO", "amc_jax")
    amc_jax.tune(
        ladder.local_config(model, tune__data=tmp_path / "data.json"), tmp_path, dry_run=True
    )
    assert "imitating 30 replies" in caplog.text
