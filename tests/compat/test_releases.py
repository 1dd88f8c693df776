"""`samples` holds what each format version stored. Never regenerate one: add the next."""

import dataclasses
import functools
import json
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import amc_jax
from amc_jax import cli
from amc_jax.config import loading
from amc_jax.logs import reading
from amc_jax.policies.local.source import Source
from amc_jax.protocols import derive_seed
from amc_jax.report import page
from amc_jax.search.particle import Particle
from amc_jax.store.account import EpisodeAccount
from amc_jax.training.trainer import Trainer
from amc_jax.util import imports
from tests.support import agents, ladder, reference, vault

SAMPLE = Path(__file__).parent / "samples" / "v1"
EXPECTED = json.loads((SAMPLE / "expected.json").read_text())


@pytest.fixture
def run(tmp_path):
    return shutil.copytree(SAMPLE / "run", tmp_path / "run")


def test_trajectories_open_whole(run):
    found = [rollout.trajectory for rollout in reading.read_rollouts(run / "trajectories.jsonl")]
    assert len(found) == 24
    for stored in found:
        played = ladder.play(stored.task, stored.actions)
        assert (stored.observations, stored.rewards) == (played.observations, played.rewards)
        assert stored.done == played.done and stored.steps[0].reply.startswith("Thought:")


def test_the_checkpoint_gives_its_values(run):
    values = amc_jax.ValueModel.load(run, cache_mb=8)(
        [ladder.play(0, a) for a in EXPECTED["actions"]]
    )
    np.testing.assert_allclose(values, EXPECTED["values"], atol=1e-4)


def test_the_run_reports_and_resumes_from_its_stored_replies_alone(run, server):
    stored = json.loads((run / "summary.json").read_text())["methods"]["amc_plus"]
    assert "amc_plus" in page.write_report(run).read_text()
    config = EXPECTED["config"] | {"policy.base_url": server.url}
    assert amc_jax.evaluate(config, run)["methods"]["amc_plus"].items() >= stored.items()
    (run / "episodes.jsonl").unlink()
    assert amc_jax.evaluate(config, run)["methods"]["amc_plus"].items() >= stored.items()
    assert not server.requests


def test_the_training_state_restores(run, server):
    history = json.loads((run / "value_plus" / "training.json").read_text())
    (run / "value_plus" / "weights.safetensors").unlink()
    (run / "value_plus" / "training.json").unlink()
    amc_jax.train(EXPECTED["config"] | {"policy.base_url": server.url}, run)
    assert (
        json.loads((run / "value_plus" / "training.json").read_text())["losses"]
        == history["losses"]
    )
    test_the_checkpoint_gives_its_values(run)


@pytest.mark.parametrize("name", ["run.json", "episodes.jsonl", "value_plus/training.json"])
def test_a_newer_version_is_refused(run, name):
    (run / name).write_text(json.dumps({"version": 2}) + "\n")
    with pytest.raises(amc_jax.AmcError, match="Upgrade amc-jax"):
        page.write_report(run)


def test_a_changed_default_is_refused_with_the_flag_that_restores_it(run, server):
    config = EXPECTED["config"] | {"policy.base_url": server.url}
    samples = config.get("collect.samples", 8)
    with pytest.raises(amc_jax.InputError, match=rf"\(--config.collect.samples={samples}\)"):
        amc_jax.collect(config | {"collect.samples": 13}, run)


def test_a_solvers_folder_of_version_2_opens_and_resumes(tmp_path):
    sample = SAMPLE.with_name("v2")
    expected = json.loads((sample / "expected.json").read_text())
    values = amc_jax.ValueModel.load(sample / "linear")(
        [vault.play(vault.Vault, 99, a) for a in expected["actions"]]
    )
    np.testing.assert_allclose(values, expected["values"], atol=1e-5)

    def solve():
        make_env = functools.partial(amc_jax.AgentEnv, agents.sdk)
        return amc_jax.Solver(make_env, lambda messages: 1 / 0, folder, attempts=3).solve(2)

    folder = shutil.copytree(sample / "solver", tmp_path / "solver")
    stored = solve()
    (folder / "episodes.jsonl").unlink()
    assert solve().trajectories == stored.trajectories
    assert [t.actions for t in stored.trajectories] == expected["attempts"]


def test_a_probe_of_version_3_and_the_linear_model_under_it_give_their_values():
    sample = SAMPLE.with_name("value_v3")
    expected = json.loads((sample / "expected.json").read_text())
    states = [
        amc_jax.Trajectory(0, instruction, tuple(amc_jax.Step("", *step) for step in steps))
        for instruction, steps in expected["states"]
    ]
    probe = amc_jax.ValueModel.load(sample, reference.FOLDER / "qwen3")
    np.testing.assert_allclose(probe(states), expected["probe"], atol=1e-4)
    linear = amc_jax.ValueModel.load(sample / "linear")
    np.testing.assert_allclose(linear(states), expected["linear"], atol=1e-6)


def test_a_stored_reply_is_still_found_after_one_with_thinking():
    """The first release sent thinking back, and named each reply after all that it sent."""
    step = amc_jax.Step("<think>Hm.</think>up", "up", "On rung 1.")
    particle = Particle(None, amc_jax.Trajectory(0, "Go.", (step,)))
    key = f"7-{derive_seed('Go.', step.reply, step.observation):x}"
    account = EpisodeAccount(None, "", [{"results": {key: "wait"}, "usage": {}}])
    assert account.stored(particle.request((7,), "")) == {7: "wait"}


@pytest.mark.needs("torch")
def test_a_tuned_policy_of_version_1_opens_and_its_state_restores(backbone, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(SAMPLE.with_name("policy_v1"), tmp_path / "run"))
    shutil.copytree(backbone("qwen3"), "base")
    stored = Source.find("imitation")
    assert (stored.card.objective, len(stored.card.tasks), stored.lora_rank) == ("imitation", 2, 1)
    expected = stored.adapter_weights()
    assert all(weights.any() for weights in expected.values())
    Path("imitation/adapter_model.safetensors").unlink()
    amc_jax.tune(ladder.local_config("base", tune__lora_rank=1), ".")
    np.testing.assert_equal(Source.find("imitation").adapter_weights(), expected)
    assert dataclasses.replace(Source.find("imitation").card, backbone_digest=None) == stored.card


def test_a_solvers_folder_of_the_third_release_still_knows_its_tasks(tmp_path):
    sample = SAMPLE.with_name("v3")
    ask = imports.resolve(f"{sample}/asked.py:results")
    results = ask(lambda messages: 1 / 0, shutil.copytree(sample / "solver", tmp_path / "solver"))
    assert [(r.stored, r.policy_calls) for r in results] == [(True, n) for n in (1, 1, 1, 1, 2, 1)]


@pytest.fixture
def third(tmp_path):
    """A copy of a folder that 0.3.0 left unfinished, and how that release would finish it."""
    sample = SAMPLE.with_name("v3")
    expected = json.loads((sample / "expected.json").read_text())
    return lambda name: (shutil.copytree(sample / name, tmp_path / name), expected[name])


@pytest.mark.slow
def test_searches_draw_what_the_third_release_drew():
    sample = SAMPLE.with_name("v3")
    draws = imports.resolve(f"{sample}/steered.py:draws")()
    assert draws == json.loads((sample / "draws.json").read_text())


def test_a_run_of_the_third_release_pays_only_for_what_was_left(third, server):
    folder, expected = third("run")
    config = expected["config"] | {"policy.base_url": server.url}
    amc_jax.collect(config, folder)
    amc_jax.train(config, folder)
    assert not server.requests
    amc_jax.evaluate(config, folder)
    assert server.calls == expected["calls_left"]
    found = {
        f"{row}/{task}": [rewards, [check["ancestors"] for check in tree["checks"]]]
        for (row, _, task), (rewards, _, tree) in ladder.outcomes(folder).items()
    }
    assert found == expected["outcomes"]


def serve_tiny_qwen(tmp_path, monkeypatch):
    repository = tmp_path / "hub" / "models--tiny--qwen3"
    shutil.copytree(reference.FOLDER / "qwen3", repository / "snapshots" / ("a" * 40))
    (repository / "refs").mkdir()
    (repository / "refs" / "main").write_text("a" * 40)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path / "hub"))


@pytest.mark.slow
def test_a_lora_training_that_the_third_release_cut_half_way_goes_on_from_there(
    third, tmp_path, monkeypatch
):
    folder, expected = third("lora")
    serve_tiny_qwen(tmp_path, monkeypatch)
    monkeypatch.setattr(
        Trainer,
        "_update",
        update := mock.create_autospec(Trainer._update, side_effect=Trainer._update),
    )
    amc_jax.train(expected["config"], folder)
    assert update.call_count == 4
    losses = json.loads((folder / "value" / "training.json").read_text())["losses"]
    np.testing.assert_allclose(losses[:4], expected["losses"][:4], rtol=1e-6)
    # That release drew other masks for dropout.
    np.testing.assert_allclose(losses[4:], expected["losses"][4:], rtol=0.05)
    values = amc_jax.ValueModel.load(folder, cache_mb=4).score_texts(expected["texts"])
    np.testing.assert_allclose(values, expected["values"], atol=1e-4)


@pytest.mark.filterwarnings("ignore:The step")
def test_the_solve_command_goes_on_in_a_folder_of_the_third_release(third, server):
    folder, expected = third("solve")
    flags = ladder.flags(expected["config"] | {"policy.base_url": server.url})
    assert cli.main(["solve", f"--workdir={folder}", *flags]) == 0
    assert server.calls == expected["calls_left"]
    episodes = ladder.records(folder / "episodes.jsonl")
    assert {episode["task"]: episode["rewards"] for episode in episodes} == expected["rewards"]


FOURTH = SAMPLE.with_name("v4")
FOURTH_EXPECTED = json.loads((FOURTH / "expected.json").read_text())


def test_a_config_that_the_fourth_release_saved_keeps_what_was_set_and_what_was_not():
    config = loading.load(json.loads((FOURTH / "config.json").read_text()))
    assert (config.train.row_tokens, config.policy.top_p) == (8192, 0.5)
    assert (config.policy.temperature, config.value.fsdp, config.plus.pooling) == (None,) * 3


@pytest.mark.filterwarnings("ignore:The step")
def test_a_solver_of_the_fourth_release_keeps_its_results_and_its_paid_replies(tmp_path, server):
    folder, expected = shutil.copytree(FOURTH / "solver", tmp_path / "s"), FOURTH_EXPECTED["solver"]
    opened, server.policy = (
        imports.resolve(f"{FOURTH}/stairs.py:{n}") for n in ("solver", "climb")
    )
    policy = amc_jax.ChatPolicy("toy", server.url)
    results = list(map(opened(policy, folder).solve, range(14)))
    assert [[t.actions for t in r.trajectories] for r in results] == expected["actions"]
    assert [r.tokens for r in results] == expected["tokens"] and not server.requests
    resumed = opened(policy, folder).solve("capped")
    assert server.calls == resumed.policy_calls - expected["capped_calls"]
    assert not opened(policy, folder, height=2).solve(0).stored
    assert opened(policy, folder).solve(0).stored


def test_results_of_the_fourth_release_are_not_given_to_code_edited_since(tmp_path, server):
    folder = shutil.copytree(FOURTH / "solver", tmp_path / "s")
    (tmp_path / "edited.py").write_text((FOURTH / "stairs.py").read_text().replace("-9", "-1"))
    opened = imports.resolve(f"{tmp_path}/edited.py:solver")
    assert not opened(amc_jax.ChatPolicy("toy", server.url), folder).solve(0).stored


def rows_of(summary):
    return {name: [row["score"], row["policy_calls"]] for name, row in summary["methods"].items()}


def test_a_sweep_of_the_fourth_release_is_finished_as_it_stands(tmp_path, server):
    folder, expected = shutil.copytree(FOURTH / "sweep", tmp_path / "s"), FOURTH_EXPECTED["sweep"]
    amc_jax.collect(config := expected["config"] | {"policy.base_url": server.url}, folder)
    assert rows_of(amc_jax.sweep(config, folder)) == expected["rows"] and not server.requests


def test_a_probes_run_of_the_fourth_release_keeps_its_values(tmp_path, server, monkeypatch):
    folder, expected = shutil.copytree(FOURTH / "probe", tmp_path / "p"), FOURTH_EXPECTED["probe"]
    serve_tiny_qwen(tmp_path, monkeypatch)
    (model,) = amc_jax.train(config := expected["config"] | {"policy.base_url": server.url}, folder)
    states = [ladder.play(0, actions) for actions in expected["actions"]]
    np.testing.assert_allclose(
        amc_jax.ValueModel.load(model)(states), expected["values"], atol=1e-4
    )
    assert rows_of(amc_jax.evaluate(config, folder)) == expected["rows"] and not server.requests
