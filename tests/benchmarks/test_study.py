import itertools
import shutil

import numpy as np
import pytest

import amc_jax
from benchmarks.quality import study
from tests.support import ladder, processes


def test_the_pooled_curve_is_the_mean_over_all_subsets():
    pool = study.Pool({"a": [True, False, False, True, False], "b": [False] * 5})
    subsets = [
        [np.mean([any(some) for some in itertools.combinations(wins, n)]) for n in range(1, 6)]
        for wins in pool.wins.values()
    ]
    np.testing.assert_allclose(pool.curve(), subsets, atol=1e-12)
    assert (pool.worth(0.35), pool.worth(0.36), pool.worth(0.6)) == ("2", "3", "over 5")


def run_every_part(model, folder):
    small = study.Study(model, folder, demonstrations=2, goals=2, samples=2, test_goals=2, seeds=1)
    study.ENV["search.max_steps"] = 5
    study.IMITATION["tune.epochs"], study.PARTICLES = 1, 2
    for part in ("agent", "collect"):
        small.run(part)
    # A tiny random model never wins, so the values learn from a stand-in's attempts.
    attempts = ladder.config(collect__samples=4, collect__limit=5)
    shutil.copy(amc_jax.collect(attempts, folder / "stand-in"), folder / "collect")
    for name, keys in study.ROWS.items():
        keys |= {"train.max_updates": 1, "train.keep": "all", "value.cache_mb": 8}
        small.run(name)
    rows = [line.split("|")[1].strip() for line in small.table().splitlines() if "|" in line]
    assert rows[2:] == list(study.ROWS)


@pytest.mark.needs("torch")
@pytest.mark.slow
def test_the_whole_study_runs_on_two_devices(backbone, tmp_path):
    assert processes.run(run_every_part, str(backbone("qwen3")), tmp_path, devices=2) == 0
