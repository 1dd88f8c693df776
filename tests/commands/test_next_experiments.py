"""A function in the table, training on what a search found, and what the report shows of both."""

import itertools
import logging
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import amc_jax
from amc_jax.report import page, summary
from amc_jax.store.folder import RunFolder
from amc_jax.training import progress
from tests.support import ladder, reference

HERE = "tests.commands.test_next_experiments"
EXAMPLE = Path(__file__).parents[2] / "examples" / "td_learning.py"
STEERED = {"search__resample_at": "1,2,3,4,5", "search__beta": 0.05, "seeds": 1}


def height(states):
    return [int(state.observations[-1][-2]) / 3 for state in states]


def depth(states):
    return [-value for value in height(states)]


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    keys = {"evaluate__checkpoint": f"{HERE}:depth", "evaluate__split": "train"}
    keys |= {"sweep__evaluate__checkpoint": f"{HERE}:height", "sweep__beta": "0.5,5"}
    folder = tmp_path_factory.mktemp("swept")
    return folder, amc_jax.sweep(ladder.config(methods="best_of_n,amc", **STEERED | keys), folder)


def test_functions_are_rows_with_a_paired_interval_between_them(swept):
    rows = swept[1]["methods"]
    right = rows[f"amc[evaluate.checkpoint={HERE}:height]"]
    assert right["gain_over_unswept"]["over"] == "amc" and right["gain_over_unswept"]["low"] > 0
    assert right["gain_over_unswept"]["mean"] == pytest.approx(
        right["score"] - rows["amc"]["score"]
    )
    assert right["score"] > rows["best_of_n"]["score"] and right["training_calls"] == 0


def test_an_edited_function_is_refused_and_a_missing_one_costs_nothing(tmp_path, server):
    (path := tmp_path / "mine.py").write_text("def value(states): return [0] * len(states)")
    config = ladder.config(server, methods="amc_plus", tasks=1, seeds=1)
    with pytest.raises(amc_jax.InputError, match="valeu"):
        amc_jax.evaluate(config | {"evaluate.plus_checkpoint": f"{path}:valeu"}, tmp_path / "run")
    assert not server.requests
    config["evaluate.plus_checkpoint"] = f"{path}:value"
    amc_jax.evaluate(config, tmp_path / "run")
    path.write_text("def value(states): return [1] * len(states)")
    with pytest.raises(amc_jax.InputError, match="the value function's code"):
        amc_jax.evaluate(config, tmp_path / "run")


def test_a_dry_run_of_a_sweep_lists_its_trainings(tmp_path, caplog):
    config = ladder.config(methods="amc", sweep__train__learning_rate="0.1,0.2", collect__samples=2)
    amc_jax.collect(config, tmp_path)
    with caplog.at_level(logging.INFO, "amc_jax"):
        amc_jax.sweep(config, tmp_path, dry_run=True)
    assert re.findall(r"the rate is ([\d.]*\d)", caplog.text) == ["0.01", "0.1", "0.2"]
    assert "episodes to run" in caplog.text and not list(tmp_path.glob("value*"))


def test_a_runs_episodes_train_the_next_value(swept, tmp_path, caplog):
    attempts = amc_jax.read_logs(swept[0])
    assert "Some episodes were steered" in caplog.text and "cut short" in caplog.text
    assert len({(t.task, t.steps) for t in attempts}) == len(attempts)
    assert all(t.done or len(t.steps) == 6 for t in attempts)
    assert all(ladder.play(t.task, t.actions).observations == t.observations for t in attempts)
    config = ladder.config(methods="amc_plus", train__data=swept[0])
    good, bad = amc_jax.ValueModel.load(amc_jax.train(config, tmp_path)[0])(
        [ladder.play(0, ["up", "up"]), ladder.play(0, ["up", "down"])]
    )
    assert good > bad


def test_episodes_beside_collected_trajectories_are_counted_and_read_when_named(tmp_path, caplog):
    config = ladder.config(methods="single", seeds=1, collect__samples=2, collect__limit=3)
    amc_jax.collect(config, tmp_path)
    amc_jax.evaluate(config, tmp_path)
    assert len(amc_jax.read_logs(tmp_path)) == 6 and "Not read: 4 episodes" in caplog.text
    assert len(amc_jax.read_logs(tmp_path / "episodes.jsonl")) == 4


def test_best_of_n_over_n_is_the_mean_over_all_subsets(tmp_path):
    amc_jax.evaluate(ladder.config(methods="best_of_n", search__stop_early=False), tmp_path)
    rewards = [episode["rewards"] for episode in ladder.records(tmp_path / "episodes.jsonl")]
    expected = [
        np.mean([max(some) for one in rewards for some in itertools.combinations(one, n)])
        for n in range(1, 5)
    ]
    (curve,) = summary.best_of_n_curves(RunFolder(tmp_path)).values()
    np.testing.assert_allclose(curve, expected)


def test_calibration_is_on_ordinary_attempts_also_if_only_the_best_are_learned_from(tmp_path):
    config = ladder.config(methods="amc", train__keep="best", train__max_updates=1)
    config |= {"collect.samples": 4, "train.validation_share": 0.5, "train.discount": 0.99}
    amc_jax.collect(config, tmp_path)
    bins = progress.read_history(amc_jax.train(config, tmp_path)[0])["report"]["calibration"]
    predicted, actual = np.mean(bins, 0)
    assert actual < 0.6 * predicted


@pytest.mark.needs("chromium")
@pytest.mark.slow
def test_the_report_shows_a_value_at_each_step_and_a_chart_for_each_swept_key(swept):
    from playwright.sync_api import expect, sync_playwright

    with sync_playwright() as playwright:
        tab = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        tab.goto(page.write_report(swept[0]).as_uri())
        captions = " ".join(tab.locator("figcaption").all_text_contents())
        assert "against search.beta" in captions and "against evaluate.checkpoint" in captions
        tab.select_option("#row", "amc")
        expect(tab.locator("#tree circle").first).to_be_visible()
        for mark in tab.locator("#tree .particle").all()[::5]:
            mark.click()
            rungs = tab.locator("#transcript .observation").all_text_contents()[1:]
            expected = [f"value {-int(r[-2]) / 3 + 0:.3g}" for r in rungs if r != "On rung 3."]
            shown = tab.locator("#transcript .value").all_text_contents()
            assert shown == [text.replace("-0.0", "0") for text in expected]


def test_attempts_that_no_value_steered_are_scored_by_the_runs_model(tmp_path):
    config = ladder.config(methods="best_of_n,amc_plus", seeds=1, evaluate__limit=1)
    amc_jax.collect(config, tmp_path)
    model = amc_jax.ValueModel.load(amc_jax.train(config, tmp_path)[0])
    amc_jax.evaluate(config, tmp_path)
    (plain,) = (e for e in ladder.records(tmp_path / "episodes.jsonl") if e["row"] == "best_of_n")
    first = ladder.play(plain["task"], [plain["tree"]["nodes"][1][2]])
    assert plain["values"]["by_node"]["1"] == pytest.approx(model([first])[0], abs=1e-4)


@pytest.mark.slow
def test_the_example_trains_by_td_and_ends_in_one_table(tmp_path):
    assert len(EXAMPLE.read_text().splitlines()) < 50
    command = [sys.executable, EXAMPLE, reference.FOLDER / "qwen3"]
    printed = subprocess.check_output(command, cwd=tmp_path, text=True)
    scores = dict(re.findall(r"(?m)^(best_of_n|amc\S*) +([\d.]+)", printed))
    plain, learned, oracle = map(float, scores.values())
    assert min(learned, oracle) > plain + 0.1
