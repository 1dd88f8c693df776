import json
import logging
import shutil
from unittest import mock

import numpy as np
import pytest

import amc_jax
from amc_jax import cli
from amc_jax.store.records import trajectory_record
from amc_jax.training import progress
from amc_jax.training.linear import fitting
from amc_jax.training.probe import head
from amc_jax.training.probe.head import Contrasts
from amc_jax.training.probe.trainer import ProbeTrainer
from amc_jax.training.settings import TrainSettings
from amc_jax.trajectory import Rollout
from amc_jax.value.probe import network
from amc_jax.value.probe.model import StepReader
from amc_jax.value.probe.rows import texts_of
from amc_jax.value.settings import ValueSettings
from amc_jax.value.text import Template
from tests.backbone.test_checkpoints import edit_config
from tests.support import ladder, processes, reference, vault
from tests.training.test_linear import good_and_bad

BACKBONE = str(reference.FOLDER / "qwen3")
GARBLED = vault.attempts(vault.Garbled, tasks=24)
STATES = good_and_bad(vault.Garbled)


def config(folder, tasks=GARBLED, **changes):
    folder.mkdir(exist_ok=True)
    (folder / "data.json").write_text(json.dumps([trajectory_record(t) for a in tasks for t in a]))
    keys = {"methods": "amc_plus", "value__backbone": BACKBONE, "train__data": folder / "data.json"}
    return vault.config("Garbled", **keys | changes)


def report_of(model):
    return progress.read_history(model)["report"]


def trainer_of(folder, tasks=GARBLED):
    rollouts = [Rollout(attempt) for task in tasks for attempt in task]
    value = ValueSettings(BACKBONE)
    return ProbeTrainer(rollouts, Template("", "append"), value, TrainSettings(), folder)


@pytest.fixture(scope="module")
def frozen(tmp_path_factory):
    folder = tmp_path_factory.mktemp("frozen")
    return amc_jax.train(config(folder, value__lora_rank=0), folder / "run")[0]


def test_a_frozen_backbone_learns_what_the_linear_model_cannot_read(frozen):
    report = report_of(frozen)
    linear, probe = report["models"]
    assert linear["ranking"] < 0.6 < 0.7 < probe["ranking_interval"][0]
    assert report["kept"] == "frozen backbone" and not report["warnings"]
    good, bad = amc_jax.ValueModel.load(frozen)(STATES)
    assert good > bad + 0.3
    assert not (frozen / "features").exists()


def test_a_stored_probe_gives_the_mean_reward_at_each_step_of_its_training_data(frozen):
    used = fitting.fit(GARBLED).pairs.trajectories
    values = amc_jax.ValueModel.load(frozen)([t.until(n) for n in (0, 3, 9) for t in used])
    mean = np.mean([trajectory.total_reward for trajectory in used])
    np.testing.assert_allclose(values.reshape(3, -1).mean(1), mean, atol=1e-3)


def test_a_search_reads_each_step_once(frozen):
    model, whole = amc_jax.ValueModel.load(frozen), GARBLED[0][0]
    costs = []
    for count in (1, 2, 3, 4, 5, 6, 6, 2):
        before = model._value.computed_tokens
        last = model([whole.until(count)])
        costs.append(model._value.computed_tokens - before)
    assert max(costs) < 1.2 * costs[0] and costs[-2:] == [0, 0]
    np.testing.assert_allclose(last, amc_jax.ValueModel.load(frozen)([whole.until(2)]), atol=1e-5)


def test_a_solver_steers_with_it(frozen):
    def solved(**options):
        solver = amc_jax.Solver(vault.Garbled, vault.puller, attempts=8, **options)
        return sum(solver.solve(task).best.total_reward for task in range(100, 112))

    assert solved(value=amc_jax.ValueModel.load(frozen)) >= solved() + 4


def test_an_exported_probe_opens_with_the_same_values(frozen, tmp_path):
    model = amc_jax.ValueModel.load(frozen)
    model.export_peft(tmp_path)
    np.testing.assert_array_equal(amc_jax.ValueModel.load(tmp_path)(STATES), model(STATES))
    assert json.loads((tmp_path / "adapter_config.json").read_text())["layers_to_transform"] == [0]
    with pytest.raises(amc_jax.InputError, match=r"plus\.pooling=sum"):
        model.network([[1]], [[1]])


def test_features_are_kept_across_a_resume(frozen, tmp_path):
    keys = config(tmp_path, value__lora_rank=0)
    with (
        mock.patch.object(head, "fit", side_effect=KeyboardInterrupt),
        pytest.raises(KeyboardInterrupt),
    ):
        amc_jax.train(keys, tmp_path / "run")
    next((tmp_path / "run/value_plus/features").iterdir()).unlink()
    with mock.patch.object(
        network, "features_everywhere", wraps=network.features_everywhere
    ) as run:
        (model,) = amc_jax.train(keys, tmp_path / "run")
    assert run.call_count == 1
    assert amc_jax.ValueModel.load(model).digest() == amc_jax.ValueModel.load(frozen).digest()


def test_features_are_computed_again_once_the_backbones_config_is_edited(tmp_path):
    backbone = shutil.copytree(BACKBONE, tmp_path / "backbone")
    keys = config(tmp_path, GARBLED[:8], value__backbone=backbone)
    stored = []
    for eps in (1e-6, 1e-2):
        edit_config(backbone, rms_norm_eps=eps)
        with (
            mock.patch.object(head, "fit", side_effect=KeyboardInterrupt) as fit,
            pytest.raises(KeyboardInterrupt),
        ):
            amc_jax.train(keys, tmp_path / "run")
        stored.append(fit.call_args.args[1])
    assert not np.allclose(*stored)


def test_with_shuffled_rewards_no_model_beats_chance_and_none_steers(tmp_path):
    report = trainer_of(tmp_path, vault.shuffled(GARBLED, 0)).run().report
    assert report["doubted"] and "chance" in report["warnings"][0]
    assert all(row["ranking_interval"][0] < 0.5 for row in report["models"])
    model = amc_jax.ValueModel.load(tmp_path)
    result = amc_jax.steer(vault.Garbled, vault.puller, task=99, value=model, mode="search")
    assert min(check.ess for check in result.checks) > 13


def test_features_that_say_nothing_leave_the_linear_model_as_it_is():
    contrasts = Contrasts(fitting.fit(vault.attempts(tasks=24)))
    harms = []
    for seed in range(3):
        noise = np.random.default_rng(seed).normal(size=(len(contrasts.texts), 40))
        added = head.fit(contrasts, noise, {"few": slice(8), "many": slice(8, 40)}).margins
        harms.append(np.mean(contrasts.offsets > 0) - np.mean(contrasts.offsets + added > 0))
    assert max(harms) < 0.02


def test_held_out_tasks_pick_the_features_that_tell():
    contrasts = Contrasts(fitting.fit(GARBLED))
    features = np.random.default_rng(0).normal(size=(len(contrasts.texts), 60))
    features[:, 58] += [3 * ("click" in (text.observation or "")) for text in contrasts.texts]
    fitted = head.fit(contrasts, features, {"noise": slice(56), "signs": slice(56, 60)})
    assert fitted.features == "signs"
    assert np.abs(fitted.weights["head.weight"]).argmax() == 60 + 58


def test_states_are_sums_over_steps():
    contrasts, rng = Contrasts(fitting.fit(GARBLED[:6])), np.random.default_rng(0)
    pairs, scores = contrasts.pairs, rng.normal(size=len(contrasts.texts))
    of = dict(zip(contrasts.texts, scores, strict=True))
    states = [t.until(n + 1) for t in pairs.trajectories for n in range(len(t.steps))]
    sums = np.array([sum(of[text] for text in texts_of(state)) for state in states])
    np.testing.assert_allclose(contrasts.states @ scores, sums, atol=1e-9)


def test_train_prints_both_models_and_trains_no_adapter(frozen, tmp_path, caplog):
    with caplog.at_level(logging.INFO, "amc_jax"):
        (model,) = amc_jax.train(config(tmp_path), tmp_path / "run")
    table = next(text for text in caplog.messages if "95% interval" in text).splitlines()[3:]
    assert [line.split("  ")[0] for line in table] == ["linear", "frozen backbone (kept)"]
    assert amc_jax.ValueModel.load(model).digest() == amc_jax.ValueModel.load(frozen).digest()


@pytest.mark.slow
def test_one_device_and_two_hosts_train_the_same_probe(tmp_path):
    keys = config(tmp_path)
    (one,) = amc_jax.train(keys, tmp_path / "one")
    keys |= {"hosts.coordinator": f"127.0.0.1:{processes.free_port()}", "hosts.count": 2}
    command = ["train", f"--workdir={tmp_path / 'hosts'}", *ladder.flags(keys | {"value.fsdp": 2})]
    with processes.started(cli.main, [*command, "--config.hosts.index=1"], devices=2) as second:
        assert processes.run(cli.main, command, devices=2) == 0
        assert processes.exit_code(second) == 0
    both = one, tmp_path / "hosts" / one.name
    np.testing.assert_allclose(*(amc_jax.ValueModel.load(m)(STATES) for m in both), atol=0.02)


def test_a_model_that_kept_no_head_loads_no_backbone(tmp_path):
    with mock.patch.object(head.calibration, "fit_slope", return_value=0.0):
        assert trainer_of(tmp_path, GARBLED[:8]).run().report["kept"] == "linear"
    with mock.patch.object(StepReader, "__init__", side_effect=AssertionError):
        model = amc_jax.ValueModel.load(tmp_path)
    assert model(STATES).shape == (2,) and model.shortened(STATES) == 0


@pytest.mark.slow
def test_a_training_that_began_on_whole_states_goes_on_with_them(tmp_path):
    """An earlier release stored for its default what `plus.pooling=sum` stores now."""
    keys = config(tmp_path, GARBLED[:6], train__max_updates=1)
    (model,) = amc_jax.train(keys | {"plus.pooling": "sum"}, tmp_path / "run")
    expected = amc_jax.ValueModel.load(model).digest()
    (model / "training.json").unlink()
    amc_jax.train(keys, tmp_path / "run")
    resumed = amc_jax.ValueModel.load(model)
    assert resumed.digest() == expected and isinstance(resumed.network, amc_jax.ValueNetwork)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"value__backbone": "scratch"}, "freezes a pretrained backbone"),
        ({"methods": "amc", "train__fit_head": False}, "Leave train.fit_head on"),
        ({"value__lora_rank": -1}, "0 for a frozen backbone"),
    ],
)
def test_settings_that_cannot_be_frozen_are_refused(changes, words, tmp_path):
    with pytest.raises(amc_jax.InputError, match=words):
        amc_jax.train(config(tmp_path, **{"value__lora_rank": 0} | changes), tmp_path / "run")
