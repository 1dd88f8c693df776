"""`samples/v1` is a run folder in format version 1. Never regenerate it: add `v2` beside it."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import amc_jax
from amc_jax.logs import reading
from amc_jax.report import page
from tests.support import ladder

SAMPLE = Path(__file__).parent.parent / "samples" / "v1"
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
