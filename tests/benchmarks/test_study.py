import itertools

import numpy as np

from benchmarks.quality import study


def test_the_pooled_curve_is_the_mean_over_all_subsets():
    pool = study.Pool({"a": [True, False, False, True, False], "b": [False] * 5})
    subsets = [
        [np.mean([any(some) for some in itertools.combinations(wins, n)]) for n in range(1, 6)]
        for wins in pool.wins.values()
    ]
    np.testing.assert_allclose(pool.curve(), subsets, atol=1e-12)
    assert (pool.worth(0.35), pool.worth(0.36), pool.worth(0.6)) == ("2", "3", "over 5")
