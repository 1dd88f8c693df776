import dataclasses
import json
import math
import re

import jax
import numpy as np
import pytest
import safetensors.numpy
from scipy import stats

from amc_jax import AmcError, ValueModel
from amc_jax.backbone import sharding
from amc_jax.training import advice, batches, calibration, examples, metrics
from amc_jax.training.settings import TrainSettings
from amc_jax.training.step import count_tokens
from amc_jax.training.trainer import Trainer
from amc_jax.trajectory import Rollout, Step, Trajectory
from amc_jax.value.encoder import Encoder
from amc_jax.value.settings import ValueSettings
from amc_jax.value.text import Template
from tests.support import backbones, ladder, reference, vault

SMALL = ValueSettings("scratch", layout="append", width=32, layers=1)
QUICK = TrainSettings(keep="all", learning_rate=1e-2, row_tokens=128, epochs=2)


def train(folder, value=SMALL, rollouts=None, **changes):
    settings = dataclasses.replace(QUICK, **changes)
    return Trainer(
        rollouts or ladder.rollouts(),
        Template("", value.layout or "append"),
        value,
        settings,
        folder,
    ).run()


def earning(*rewards):
    return Trajectory(0, "go", tuple(Step("", "act", "seen", reward) for reward in rewards))


def targets(rollouts, hidden=False, **settings):
    runs = examples.runs_for([rollouts], TrainSettings(**settings), hidden)
    return [example.target for run in runs for group in run for example in group]


def test_the_papers_recipe_keeps_the_best_trajectory_and_the_reward_that_followed():
    rollouts = [Rollout(earning(0.1)), Rollout(earning(0.5, -0.25, 1))]
    assert targets(rollouts) == [0.1, 1.25, 0.75, 1]
    assert targets(rollouts, keep="best") == [1.25, 0.75, 1]
    assert targets(rollouts, keep="best", discount=0.5) == [0.625, 0.25, 1]
    assert targets(rollouts, keep="best", hidden=True) == [1.25] * 3


def test_the_soft_target_is_the_log_mean_exp_of_continuations():
    rollouts = [Rollout(earning(0.5, reward), branch_at=1) for reward in (0, 0, 1)]
    assert targets(rollouts, loss="soft") == pytest.approx([math.log((2 + math.e) / 3)])


def test_validation_shares_no_task_with_training():
    splits = examples.split_by_task(ladder.rollouts(10), QUICK)
    training, held_out = ({r.trajectory.task for task in split for r in task} for split in splits)
    assert (len(training), len(held_out), len(training | held_out)) == (8, 2, 10)


def test_metrics_match_scipy():
    rng = np.random.default_rng(0)
    states = examples.examples_of(earning(*rng.normal(size=30)), 1, False)
    actual, predicted = [e.target for e in states], rng.normal(size=30).round(1)
    fit = metrics.measure(states, predicted)
    assert fit["pearson"] == pytest.approx(stats.pearsonr(actual, predicted)[0])
    assert fit["spearman"] == pytest.approx(stats.spearmanr(actual, predicted)[0])


@pytest.mark.parametrize("loss", ["mse", "bce", "contrast"])
@pytest.mark.slow
def test_each_loss_learns_that_higher_is_better(loss, tmp_path):
    history = train(
        tmp_path,
        loss=loss,
        learning_rate=3e-3,
        rows_per_update=4,
        epochs=30,
        patience=0,
        validate_every=500,
    )
    high, low = ValueModel.load(tmp_path, cache_mb=8)(
        [ladder.play(99, [a, a]) for a in ("up", "wait")]
    )
    assert high > low + 0.1
    assert history.report["ranking"] > (0.65 if loss == "contrast" else 0.5)
    assert list((tmp_path / "tensorboard").iterdir())


@pytest.mark.slow
def test_a_contrast_model_is_centred_on_the_held_out_returns(tmp_path):
    history = train(
        tmp_path, dataclasses.replace(SMALL, pooling="sum"), loss="contrast", fit_head=False
    )
    settings = dataclasses.replace(QUICK, loss="contrast", pairs_per_task=8)
    runs = examples.runs_for(examples.split_by_task(ladder.rollouts(), QUICK)[1], settings, False)
    states = [example for run in runs for pair in run for example in pair]
    values = ValueModel.load(tmp_path, cache_mb=8)([e.state() for e in states])
    assert metrics.measure(states, values)["mse"] == pytest.approx(
        history.validations[history.best]["mse"], rel=1e-3
    )
    for step in (1, 2):
        errors = [
            v - e.target
            for v, e in zip(values, states, strict=True)
            if e.group[1:] == (step, False)
        ]
        assert np.mean(errors) == pytest.approx(0, abs=1e-4)


def test_a_noisy_value_is_scaled_down_only_where_rewards_say_more():
    rng = np.random.default_rng(0)
    for early_share, trusted in ((0, True), (0.9, False)):
        returns = rng.random(40)
        states = [
            examples.examples_of(earning(early_share * r, (1 - early_share) * r), 1, False)[1]
            for r in returns
        ]
        assert (calibration.fit_trust(states, rng.normal(size=40)) == 1) == trusted


def test_the_first_loss_is_the_emphasised_squared_error_of_the_fitted_head(tmp_path):
    rollouts = [
        Rollout(dataclasses.replace(earning(reward), task=task))
        for task in range(5)
        for reward in (0.25, 0.75)
    ]
    history = train(tmp_path, rollouts=rollouts, emphasis=2.0, max_updates=1)
    rewards = np.array([0.25, 0.75])
    errors = rewards - np.average(rewards, weights=np.exp(2 * rewards))
    assert history.losses[0] == pytest.approx(np.mean(errors**2 * np.exp(2 * rewards)), rel=1e-4)


def test_the_saved_model_is_the_best_one_and_training_stops_early(tmp_path):
    rng = np.random.default_rng(0)
    noise = [
        Rollout(ladder.play(t, rng.choice(["a", "b"], 3)).then(Step("", "", "", rng.normal())))
        for t in range(60)
    ]
    history = train(
        tmp_path, rollouts=noise, fit_head=False, epochs=50, validate_every=2, patience=2
    )
    assert len(history.validations) == history.lowest + 3
    held_out = examples.split_by_task(noise, QUICK)[1]
    states = [e for run in examples.runs_for(held_out, QUICK, False) for (e,) in run]
    fit = metrics.measure(
        states, ValueModel.load(tmp_path, cache_mb=8)([e.state() for e in states])
    )
    assert fit["mse"] == pytest.approx(history.validations[history.best]["mse"], rel=1e-4)
    assert any("too few" in warning for warning in history.report["warnings"])


def test_advice_warns_of_a_prior_that_always_wins_and_of_no_signal():
    assert "always wins" in advice.advice([1.0] * 16, {})["warnings"][0]
    tasks = examples.split_by_task(ladder.rollouts(), QUICK)[0]
    states = [e for run in examples.runs_for(tasks, QUICK, False) for (e,) in run]

    def warnings(values):
        return advice.advice([0, 1], metrics.shares_right(states, np.array(values)))["warnings"]

    assert "chance" in warnings([0] * len(states))[0]
    assert not warnings([e.target for e in states])


@pytest.mark.slow
def test_a_scratch_decoder_trains_with_no_setting_and_knows_its_confidence(tmp_path):
    rollouts = [Rollout(t) for task in vault.attempts(vault.Unspaced) for t in task]
    value = dataclasses.replace(SMALL, pooling="sum")
    settings = TrainSettings(loss="contrast", epochs=1, pairs_per_task=8)
    history = Trainer(rollouts, Template("", "append"), value, settings, tmp_path).run()
    assert history.report["ranking"] > 0.7
    assert 1 < ValueModel.load(tmp_path, cache_mb=8).confidence < 20


def test_the_papers_model_can_keep_to_its_first_samples():
    tasks = examples.by_task(ladder.rollouts(3, 12), TrainSettings(samples=8))
    assert sorted(tasks, key=lambda task: task[0].trajectory.task)[0] == ladder.rollouts(3, 12)[:8]


@pytest.mark.slow
def test_a_non_finite_loss_stops_training_and_keeps_the_last_good_model(tmp_path, monkeypatch):
    monkeypatch.setattr("amc_jax.training.losses._PLAIN_SIZES", (0, np.inf))  # No scaling.
    rollouts = ladder.rollouts()
    task = examples.split_by_task(rollouts, QUICK)[0][0][0].trajectory.task
    poisoned = Rollout(dataclasses.replace(earning(1e30), task=task))
    with pytest.raises(AmcError, match=r"non-finite.*last good"):
        train(tmp_path, rollouts=[*rollouts, poisoned], fit_head=False, patience=0)
    assert np.isfinite(ValueModel.load(tmp_path, cache_mb=8).score_texts(["up"])).all()


@pytest.mark.needs("torch")
@pytest.mark.slow
def test_a_checkpoint_holds_adapters_and_not_the_backbone(tmp_path):
    base = backbones.save("qwen2", tmp_path / "base")
    train(tmp_path / "model", ValueSettings(str(base)), max_updates=9, fit_head=False)
    weights = safetensors.numpy.load_file(tmp_path / "model" / "weights.safetensors")
    assert all(name.startswith("head.") or ".lora_" in name for name in weights)
    assert all(array.any() for array in weights.values())
    assert json.loads((tmp_path / "model" / "value.json").read_text())["backbone"] == str(base)
    before = ValueModel.load(tmp_path / "model", cache_mb=4).score_texts(["up"])
    moved = base.rename(tmp_path / "moved")
    assert ValueModel.load(tmp_path / "model", moved, cache_mb=4).score_texts(["up"]) == before
    with pytest.raises(AmcError, match="not the one"):
        ValueModel.load(tmp_path / "model", backbones.save("qwen3", tmp_path / "other"))


def test_lora_lowers_the_loss_and_training_shows_it_from_the_start(tmp_path, caplog):
    caplog.set_level("INFO", "amc_jax")
    value = ValueSettings(str(reference.FOLDER / "qwen3"), layout="append", pooling="last")
    wins = [Rollout(ladder.play(task, ["up"] * 3)) for task in range(10)]
    history = train(
        tmp_path,
        value,
        wins,
        row_tokens=256,
        epochs=12,
        rows_per_update=1,
        validate_every=99,
        fit_head=False,
    )
    assert history.losses[0] > 0.3 and history.losses[-1] < 0.05
    weights = safetensors.numpy.load_file(tmp_path / "weights.safetensors")
    assert len(weights) == 16 and all(array.any() for array in weights.values())

    last, loss = len(history.losses), history.losses[-1]
    assert f"tensorboard --logdir {tmp_path / 'tensorboard'}" in caplog.text
    assert f"validation at update 0: mse {history.validations[0]['mse']:.3f}" in caplog.text
    assert f"validation at update {last}: mse {history.validations[-1]['mse']:.3f}" in caplog.text
    first_rate = QUICK.learning_rate / round(QUICK.warmup_share * last)
    assert (
        f"1 of {last} updates, loss {history.losses[0]:.4g}, rate {first_rate:.2g}, " in caplog.text
    )
    assert re.search(
        rf"{last} updates, loss {loss:.4g}, rate \S+, [1-9][\d,]* tokens/s", caplog.text
    )


def test_the_speed_counts_each_shared_token_once_and_no_padding():
    encoder = Encoder(backbones.tokenizer(), Template(), 99)
    states = examples.examples_of(ladder.play(0, ["up", "wait", "up"]), 1, False)
    prompts = [encoder.state(state.state()) for state in states]
    batch = batches.states_packer(encoder, QUICK)({0: batches.Row(states)}, 256, 1)
    prefixes = {tuple(prompt[: n + 1]) for prompt in prompts for n in range(len(prompt))}
    with jax.set_mesh(sharding.make_mesh()):
        assert count_tokens(jax.tree.map(lambda x: x[None], batch)) == len(prefixes)
