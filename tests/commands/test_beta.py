import json
import re
import shutil

import numpy as np
import pytest
from scipy import stats

import amc_jax
from amc_jax.search.settings import Settings
from amc_jax.training import unevenness
from tests.support import ladder


def test_the_forecast_matches_the_ess_of_real_weights():
    potentials = np.random.default_rng(0).permutation(
        stats.norm(3, 0.2).ppf(np.linspace(0, 1, 40_002)[1:-1])
    )
    (spread,) = unevenness.spread_by_step(
        np.full(20_000, 4), potentials[::2] - potentials[1::2]
    ).values()
    warning = unevenness.warning({"4": spread}, Settings(resample_at=(4,)))
    named = float(re.search(r"search.beta=([\d.]+),", warning)[1])
    for beta, expected in ((1, unevenness.ess_share(spread, 1)), (named, 0.5)):
        weights = np.exp(potentials / beta)
        assert weights.mean() ** 2 / np.mean(weights**2) == pytest.approx(expected, abs=0.02)
    assert not unevenness.warning({"4": spread}, Settings(resample_at=(4,), beta=named))
    assert unevenness.warning({"4": spread}, Settings(beta=0.3, ess_threshold=0.5))
    assert "no beta would help" in unevenness.warning({"4": 0}, Settings())


def config(**changes):
    keys = {"methods": "amc", "collect__limit": 12, "evaluate__limit": 3, "seeds": 1}
    return ladder.config(**keys | changes)


@pytest.mark.slow
def test_a_weak_decoder_at_the_papers_beta_is_warned_of(tmp_path, caplog):
    weak = config(
        search__beta=1, train__fit_head=False, train__max_updates=1, train__learning_rate=1e-5
    )
    amc_jax.collect(weak, tmp_path)
    amc_jax.train(weak, tmp_path)
    assert "At beta=1 the weights would be nearly uniform" in caplog.text


def least_ess(folder):
    episodes = ladder.records(folder / "episodes.jsonl")
    return min(check["ess"] for episode in episodes for check in episode["tree"]["checks"]) / 4


def test_a_strong_model_is_warned_of_only_at_a_beta_where_it_does_not_steer(tmp_path, caplog):
    strong = config(value__backbone="linear")
    amc_jax.collect(strong, tmp_path / "trained")
    for name, changes in {
        "large": {"search.beta": 30},
        "small": {"search.beta": 0.05},
        "chosen": {"search.beta": 30, "search.choose_beta": True},
    }.items():
        caplog.clear()
        folder = shutil.copytree(tmp_path / "trained", tmp_path / name)
        amc_jax.train(strong | changes, folder)
        amc_jax.evaluate(strong | changes, folder)
        assert caplog.text.count("nearly uniform") == 2 * (name == "large")
        assert (least_ess(folder) > 0.9) == (name == "large")
    card = json.loads((folder / "value/value.json").read_text())
    assert not set(card["tasks"]) & {
        str(e["task"]) for e in ladder.records(folder / "episodes.jsonl")
    }


def test_a_chosen_beta_cannot_be_swept():
    with pytest.raises(amc_jax.AmcError, match="only one of them"):
        amc_jax.sweep(config(search__choose_beta=True, sweep__beta="0.1"), "unused")
