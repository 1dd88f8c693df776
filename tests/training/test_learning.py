"""What a whole training arrives at, under its defaults."""

import dataclasses
import json
import random
import tracemalloc
from unittest import mock

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import amc_jax
from amc_jax.training import batches, examples, features, head, progress, step
from amc_jax.training.examples import Example
from amc_jax.training.losses import Loss
from amc_jax.training.plan import TrainingPlan
from amc_jax.training.settings import TrainSettings
from amc_jax.training.trainer import Trainer
from amc_jax.trajectory import Rollout, Step, Trajectory
from amc_jax.value.checkpoint import Checkpoint
from amc_jax.value.settings import ValueSettings
from amc_jax.value.text import Template
from tests.support import ladder, processes, reference

HERE = "tests.training.test_learning"
PRETRAINED = ValueSettings(str(reference.FOLDER / "qwen3"))
SCRATCH = ValueSettings("scratch", width=32, layers=1)
FROZEN = dataclasses.replace(PRETRAINED, lora_rank=0)
STATES = [ladder.play(99, actions) for actions in (["up", "up"], ["up", "wait"], ["wait", "wait"])]


def train(folder, value, rollouts, **settings):
    template = Template("", value.layout or "append")
    return Trainer(rollouts, template, value, TrainSettings(**settings), folder).run()


def values(folder, states=STATES):
    return amc_jax.ValueModel.load(folder, cache_mb=8)(states)


def alike(rate, horizon, tasks=10):
    """Ten attempts at each task, of which that share wins. Nothing but the last step tells."""
    rng, waits = random.Random(0), (Step("", "up", "On"),) * (horizon - 1)
    wins = [float(n < round(10 * rate)) for n in range(10)]
    return [
        Rollout(Trajectory(task, "Climb", (*waits, Step("", "up", "On", won)), done=True))
        for task in range(tasks)
        for won in rng.sample(wins, len(wins))
    ]


def assert_learns_the_win_rate(folder, value, loss, rate, horizon):
    rollouts = alike(rate, horizon, tasks=3)
    history = train(folder, value, rollouts, loss=loss)
    assert history.losses
    states = [rollouts[0].trajectory.until(step) for step in range(horizon)]
    np.testing.assert_allclose(values(folder, states), rate, atol=0.05)


@pytest.mark.parametrize(
    ("value", "loss", "rate", "horizon"),
    [
        (PRETRAINED, "mse", 0.1, 5),
        (SCRATCH, "bce", 0.7, 5),
        pytest.param(PRETRAINED, "bce", 0.1, 40, marks=pytest.mark.slow),
        pytest.param(SCRATCH, "mse", 0.5, 40, marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_where_all_states_read_alike_the_value_is_the_win_rate(
    value, loss, rate, horizon, tmp_path
):
    assert_learns_the_win_rate(tmp_path, value, loss, rate, horizon)


def on_two_devices(folder):
    assert_learns_the_win_rate(folder / "pretrained", PRETRAINED, "bce", 0.3, 10)
    assert_learns_the_win_rate(folder / "scratch", SCRATCH, "mse", 0.1, 20)


@pytest.mark.slow
def test_the_value_is_the_win_rate_on_two_devices_and_by_the_same_updates(tmp_path):
    assert processes.run(on_two_devices, tmp_path, devices=2) == 0
    one = train(tmp_path / "one", SCRATCH, alike(0.1, 20, tasks=3))
    two = progress.read_history(tmp_path / "scratch")
    assert one.chosen == two["chosen"]
    np.testing.assert_allclose(one.losses, two["losses"], rtol=1e-2)


@pytest.mark.slow
def test_clipped_updates_do_not_pull_the_value_to_the_median(tmp_path):
    """The last update's model, and not the one that validation keeps."""
    history = train(tmp_path, SCRATCH, alike(0.3, 20), learning_rate=1e-3, patience=0, epochs=3)
    assert history.validations[-1]["mse"] < 0.3 * 0.7 + 0.05**2


@pytest.mark.parametrize("horizon", [2, 5, 20, 70])
@pytest.mark.parametrize("loss", ["mse", "contrast"])
def test_an_update_mixes_many_trajectories_of_several_tasks(horizon, loss):
    settings = TrainSettings(loss=loss, pairs_per_task=3)
    plan = TrainingPlan(alike(0.3, horizon, tasks=20), Template("", "append"), PRETRAINED, settings)
    shuffled = random.Random(0).sample(plan.rows, len(plan.rows))
    size = plan.settings.rows_per_update
    updates = [batches.examples_in(shuffled[i * size :][:size]) for i in range(plan.epoch - 1)]
    assert np.mean([len({id(e.trajectory) for e in update}) for update in updates]) >= 7
    assert np.mean([len({e.trajectory.task for e in update}) for update in updates]) >= 3


def rows_of(targets):
    """Of 20 examples each, and with 10 examples to a task."""
    states = [Example(Trajectory(n // 10, ""), 0, float(y), 0) for n, y in enumerate(targets)]
    return [batches.Row(states[n : n + 20]) for n in range(0, len(states), 20)]


def lower_quartile(outputs, targets):
    return jnp.maximum(0.25 * (targets - outputs), 0.75 * (outputs - targets))


@pytest.mark.parametrize("kind", ["mse", "emphasis", "bce", "contrast", "own"])
def test_the_fitted_head_is_the_known_minimum_of_each_loss(kind):
    rng = np.random.default_rng(0)
    noise, x = rng.normal(size=(2, 8000, 6)) * [1, 2, 3, 1, 2, 3] + 5
    signal = (x - 5) @ [0.4, -0.2, 0, 0, 0.1, 0]
    noisy, wins = signal + rng.normal(size=8000), rng.random(8000) < special.expit(signal - 1)
    loss, targets, expected = {
        "mse": (Loss(), noisy, signal),
        "emphasis": (Loss(emphasis=0.5), noisy, signal + 0.5),  # A normal density, tilted.
        "bce": (Loss("bce"), wins, signal - 1),
        "contrast": (Loss("contrast"), wins, x @ [0.4, -0.2, 0, 0, 0.1, 0]),
        "own": (Loss("own", own=lower_quartile), noisy, signal - 0.674),
    }[kind]
    by_row = {"mean": noise.reshape(-1, 20, 6), "last": x.reshape(-1, 20, 6)}
    fitted = head.fit(by_row.get, rows_of(targets), list(by_row), loss)
    errors = x @ fitted.weight + fitted.bias - expected
    assert fitted.pooling == 1
    assert errors.std() < 0.12 and (kind == "contrast" or abs(errors.mean()) < 0.06)


def test_fitting_the_head_holds_no_more_features_for_more_data():
    def peak(count):
        row = np.random.default_rng(0).normal(size=(20, 200))
        rows = rows_of(np.arange(count) % 2)
        tracemalloc.start()
        head.fit(lambda pooling: (row for _ in rows), rows, ["mean"], Loss("bce"))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    small, large = peak(2000), peak(20_000)
    assert large - small < 18_000 * 200 * 4 / 5


@pytest.mark.parametrize("loss", ["mse", "bce", "contrast", "optax:huber_loss"])
def test_a_rank_of_0_is_the_fitted_head_alone_and_an_ordinary_network(loss, tmp_path):
    history = train(tmp_path, FROZEN, ladder.rollouts(30), loss=loss)
    assert not history.losses and history.report["ranking"] > 0.65
    assert set(Checkpoint.read(tmp_path).weights) == {"head.weight", "head.bias"}
    high, middle, low = values(tmp_path)
    assert high > middle > low
    if loss == "mse":
        network = amc_jax.ValueModel.load(tmp_path).network
        np.testing.assert_allclose(network(*network.encode(STATES)), [high, middle, low], atol=1e-3)
    assert not (tmp_path / "features").exists()


@pytest.mark.slow
def test_an_interrupted_fit_computes_no_row_again_unless_its_input_has_changed(tmp_path):
    def rows_read(folder, value=FROZEN, stops_after=None):
        real, calls = step.hidden_states, []

        def counted(*arguments):
            if len(calls) == stops_after:
                raise KeyboardInterrupt
            calls.append(1)
            return real(*arguments)

        with mock.patch.object(step, "hidden_states", counted):
            train(folder, value, ladder.rollouts())
        return len(calls)

    whole = rows_read(tmp_path / "calm")
    for name in ("resumed", "changed"):
        with pytest.raises(KeyboardInterrupt):
            rows_read(tmp_path / name, stops_after=5)
    assert rows_read(tmp_path / "resumed") == whole - 5
    np.testing.assert_array_equal(values(tmp_path / "resumed"), values(tmp_path / "calm"))
    assert rows_read(tmp_path / "changed", dataclasses.replace(FROZEN, dtype="bfloat16")) == whole


def test_a_head_that_is_kept_alone_has_learned_from_the_held_out_tasks_too(tmp_path):
    rollouts = alike(0.2, 2)
    held_out = examples.split_by_task(rollouts, TrainSettings())[1]
    wins = [r for r in alike(1.0, 2) if r.trajectory.task == held_out[0][0].trajectory.task]
    history = train(tmp_path, FROZEN, rollouts + wins)
    assert history.validations[0]["mse"] == pytest.approx(
        (14 * 0.8**2 + 16 * 0.2**2) / 30, abs=1e-3
    )
    assert values(tmp_path, [wins[0].trajectory.until(1)]) == pytest.approx(30 / 110, abs=1e-3)


@pytest.mark.slow
def test_lora_that_does_not_help_is_stopped_and_not_kept(tmp_path):
    history = train(tmp_path / "lora", PRETRAINED, ladder.rollouts(), learning_rate=1.0)
    assert history.best == 0 and len(history.validations) == 4
    train(tmp_path / "head", FROZEN, ladder.rollouts())
    np.testing.assert_allclose(values(tmp_path / "lora"), values(tmp_path / "head"), atol=1e-4)


@pytest.mark.slow
def test_the_authors_recipe_starts_from_a_random_head_with_single_states(tmp_path):
    literal = {"fit_head": False, "states_per_row": 1, "rows_per_update": 4, "max_updates": 1}
    with mock.patch.object(features.StoredFeatures, "compute") as compute:
        history = train(tmp_path, PRETRAINED, ladder.rollouts(3, 4), learning_rate=1e-5, **literal)
    weight = Checkpoint.read(tmp_path).weights["head.weight"]
    assert not compute.called and not history.head
    assert weight.std() == pytest.approx((3 * len(weight)) ** -0.5, rel=0.3)


def test_keeping_only_wins_is_refused_by_its_cause(tmp_path):
    with pytest.raises(amc_jax.InputError, match=r"every target is then 1.*train\.keep=all"):
        train(tmp_path, SCRATCH, ladder.rollouts(), keep="best")


def test_by_default_amc_learns_from_all_attempts_and_chooses_its_beta(tmp_path):
    config = {
        "env.name": "tests.support.ladder:Ladder",
        "policy.function": "tests.support.ladder:climber",
        "methods": "amc",
        "search.max_steps": 6,
        "seeds": 1,
        "value.backbone": FROZEN.backbone,
        "value.lora_rank": 0,
        "collect.samples": 32,
    }
    amc_jax.collect(config, tmp_path)
    amc_jax.train(config, tmp_path)
    row = amc_jax.evaluate(config, tmp_path)["methods"]["amc"]
    card = json.loads((tmp_path / "value" / "value.json").read_text())
    assert row["beta"] == pytest.approx(1 / (3 * card["confidence"])) and row["beta"] < 0.5
    assert card["template"]["layout"] == "append"
    assert values(tmp_path, [ladder.play(0, [])])[0] < 0.5  # The best attempts all win.


@pytest.mark.slow
def test_the_textcraft_preset_trains_a_model_that_learns(tmp_path, caplog):
    """With a stand-in and a tiny backbone. It must beat the best constant on held-out tasks."""
    caplog.set_level("INFO", "amc_jax")
    config = amc_jax.get_config("textcraft")
    config.policy.model, config.value.backbone, config.value.lora_rank = "scripted", "scratch", 8
    amc_jax.collect(config, tmp_path)
    amc_jax.train(config, tmp_path, dry_run=True)
    assert "The head is fitted in one pass" in caplog.text
    (model,) = amc_jax.train(config, tmp_path)
    history = progress.read_history(model)
    rollouts = list(map(Rollout, amc_jax.read_logs(tmp_path / "trajectories.jsonl")))
    settings = TrainSettings(keep="best")
    held_out = examples.split_by_task(rollouts, settings)[1]
    targets = [e.target for run in examples.runs_for(held_out, settings, False) for (e,) in run]
    assert history["validations"][history["best"]]["mse"] < np.var(targets)
