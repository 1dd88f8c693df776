"""The searches whose draws `draws.json` holds. Its code is part of the sample."""

import itertools
import math

import amc_jax
from tests.support import ladder

RULES = [
    {"resample_at": [2, 4]},
    {"ess_threshold": 0.6, "beta": 0.3},
    {"target_ess": 0.5, "beta": 0.05},
    {"target_ess": 0.7, "ess_threshold": 0.8, "beta": 0.1},
    {"mode": "search"},
    {"mode": "search", "ess_threshold": 0.9, "hedge": 0.4},
    {"hidden_rewards": True},
]
SCHEMES = ["systematic", "stratified", "multinomial", "residual"]


def height(states):
    """Far from zero, where float32 would lose the differences. Three waits are a dead end."""
    rungs = [int(state.observations[-1][-2]) for state in states]
    is_stuck = [state.actions[:3] == ["wait"] * 3 for state in states]
    return [
        -math.inf if stuck else 1e6 + rung / 3 for rung, stuck in zip(rungs, is_stuck, strict=True)
    ]


def draws():
    results = [
        amc_jax.steer(
            ladder.Ladder,
            ladder.climber,
            value=height,
            particles=10,
            max_steps=6,
            seed=seed,
            scheme=scheme,
            **rule,
        )
        for seed, (rule, scheme) in enumerate(itertools.product(RULES, SCHEMES))
    ]
    return [[check.ancestors and list(check.ancestors) for check in r.checks] for r in results]
