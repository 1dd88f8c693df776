"""Sweeps over any key, the paper's judge, and several runs in one table."""

import csv
import json

import jax
import pytest

import amc_jax
from amc_jax import cli
from amc_jax.commands.run.opening import open_run
from amc_jax.commands.sweep import sweep_variants
from amc_jax.config import loading
from amc_jax.store.folder import RunFolder
from tests.support import ladder


def rows_of(methods, **keys):
    variants = sweep_variants(loading.load(ladder.config(methods=methods, **keys)))
    return {variant.label: variant for variant in variants}


def test_any_key_is_swept_for_the_methods_that_it_changes():
    rows = rows_of(
        "best_of_n,amc,amc_plus",
        sweep__train__learning_rate="0.1,0.2",
        sweep__policy__temperature=0.5,
    )
    assert list(rows)[3:] == [
        "amc[train.learning_rate=0.1]",
        "amc[train.learning_rate=0.2]",
        *(f"{method}[policy.temperature=0.5]" for method in ("best_of_n", "amc", "amc_plus")),
    ]
    assert rows["amc[train.learning_rate=0.2]"].recipe[1].learning_rate == 0.2
    assert len({row.model_suffix for row in rows.values()}) == 3


def test_the_papers_rate_is_a_row_like_any_other():
    rows = rows_of("amc", train__learning_rate=None, sweep__train__learning_rate="1e-5,1e-4")
    assert [row.recipe[1].learning_rate for row in rows.values()] == [None, 1e-5, 1e-4]
    assert len({row.model_suffix for row in rows.values()}) == 3


def test_a_grid_has_every_combination_and_shares_models_between_searches():
    axes = {"train.epochs": [2, 3], "search.resample_at": ["1+2", "3"]}
    rows = rows_of("best_of_n,amc", sweep__grid=True, sweep__particles=5, sweep__axes=axes)
    assert len(rows) == 2 + 1 + 4 and rows["best_of_n[particles=5]"].settings.particles == 5
    row = rows["amc[particles=5,resample_at=1+2,train.epochs=3]"]
    assert (row.settings.resample_at, row.recipe[1].epochs) == ((1, 2), 3)
    assert len({row.model_suffix for row in rows.values()}) == 3


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"sweep__env__name": "a,b"}, "amc-jax report FOLDER FOLDER"),
        ({"sweep__train__epochs": "2"}, "changes none of the methods"),
        ({"sweep__axes": {"train.epoch": [1]}}, "train.epochs"),
        ({"sweep__axes": "[1]"}, "must map config keys"),
    ],
)
def test_a_sweep_that_cannot_work_is_refused(keys, words):
    with pytest.raises(amc_jax.InputError, match=words):
        rows_of("uniform", **keys)


def test_the_ablations_run_with_fewer_particles_in_the_same_folder(tmp_path):
    config = ladder.config(seeds=1, evaluate__limit=2)
    amc_jax.sweep(config | {"sweep.particles": "2,6"}, tmp_path)
    grid = {"sweep.grid": True, "sweep.particles": 2, "sweep.ess_threshold": 0.5}
    row = amc_jax.sweep(config | grid, tmp_path)["methods"][
        "uniform[particles=2,ess_threshold=0.5]"
    ]
    assert (row["particles"], row["gain"]["over"]) == (2, "best_of_n[particles=2]")


def first_only(key, weights, count):
    return jax.numpy.zeros(count, int)


def test_a_resampler_is_an_import_path(tmp_path):
    scheme = "tests.commands.test_experiments:first_only"
    amc_jax.evaluate(ladder.config(methods="uniform", search__scheme=scheme), tmp_path)
    checks = [check for *_, tree in ladder.outcomes(tmp_path).values() for check in tree["checks"]]
    assert {tuple(check["ancestors"]) for check in checks if check["ancestors"]} == {(0, 0, 0, 0)}


@pytest.mark.parametrize("preset", ["sciworld", "textcraft", "webshop", "weather", "movie"])
def test_the_values_backbone_judges_in_the_papers_presets(preset):
    def judge(**keys):
        return loading.load(preset, keys).judging_policy

    assert judge().local == loading.load(preset).value.backbone
    assert judge(**{"value.backbone": "Qwen/Qwen3-4B"}).local == "Qwen/Qwen3-4B"
    assert (judge(**{"judge.model": "m"}).model, judge(**{"judge.model": "m"}).local) == ("m", "")


def test_a_resumed_run_keeps_the_backbone_as_its_judge_though_the_policy_has_its_name(tmp_path):
    model = loading.load("sciworld").value.backbone
    config = loading.load("sciworld", {"env.name": "textcraft", "policy.model": model})
    RunFolder(tmp_path).claim("row:zero_shot", {"judge.model": model, "policy.model": model}, False)
    RunFolder(tmp_path).episodes.touch()
    with open_run(config, tmp_path, dry_run=True) as (resumed, *_):
        assert resumed.judging_policy.local == model


def test_several_runs_make_one_table_with_errors_dollars_and_hours(server, tmp_path, capsys):
    prices = {"policy__input_price": 1, "policy__output_price": 2}
    for name, given in ("paid", ladder.config(server, **prices)), ("own", ladder.config()):
        config = given | {"methods": "best_of_n,amc_plus", "collect.limit": 6, "collect.samples": 8}
        for command in (amc_jax.collect, amc_jax.train, amc_jax.evaluate):
            command(config, tmp_path / name)
    times = RunFolder(tmp_path / "paid").times
    assert set(RunFolder(tmp_path / "paid").seconds()) == {
        "collect",
        "train:value_plus",
        "evaluate",
    }
    seconds = {"collect": 3600, "train:value_plus": 1800, "evaluate": 900}
    times.write_text(json.dumps({"version": 1, "seconds": seconds}))
    folders = [str(tmp_path / name) for name in ("paid", "own")]
    assert cli.main(["report", *folders, f"--workdir={tmp_path}"]) == 0
    shown = next(
        line for line in capsys.readouterr().out.splitlines() if "toy" in line and "plus" in line
    )
    assert shown.count("±") == 2 and shown.split()[-2:] == ["1.50", "0.25"]
    rows = list(csv.DictReader((tmp_path / "comparison.csv").read_text().splitlines()))
    stored = json.loads((tmp_path / "paid" / "summary.json").read_text())["methods"]["amc_plus"]
    assert len(rows) == 4 and float(rows[-1]["dollars"]) == stored["dollars"] > 0
    assert cli.main(["report", folders[0]]) == 0
    page = (tmp_path / "paid" / "report.html").read_text()
    assert (
        "Policy: toy. Value model: linear for amc_plus. Beta: " in page
        and "collect 1:00:00" in page
    )
