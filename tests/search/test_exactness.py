"""The weighted particles against the exact target, found by enumeration."""

import collections
import copy
import math
import random

import pytest

import amc_jax
from amc_jax import kernels
from amc_jax.protocols import Sampler

PRIOR = {"a": 0.5, "b": 0.3, "stop": 0.2}
HORIZON, BETA, PARTICLES = 3, 0.8, 5000


class Walk:
    """Unequal lengths, and dense rewards of both signs that depend on the step."""

    blocking = False

    def reset(self, task):
        self.steps = 0
        return "start"

    def step(self, action):
        self.steps += 1
        reward = {"a": -0.4, "b": 0.9 - 0.4 * self.steps, "stop": 0.3 * self.steps - 0.5}[action]
        return action, reward, action == "stop"

    def fork(self):
        return copy.copy(self)


class Prior(Sampler):
    def __init__(self):
        self.rng = random.Random(0)

    async def sample(self, request):
        return self.rng.choices(list(PRIOR), PRIOR.values(), k=len(request.seeds))


def wrong_value(trajectories):
    return [0.6 * t.actions.count("a") - 0.3 * t.actions.count("b") - 0.2 for t in trajectories]


def enumerated(beta):
    mass = {}

    def visit(env, actions, probability, total):
        for action, chance in PRIOR.items():
            child = env.fork()
            _, reward, done = child.step(action)
            path = (*actions, action)
            if done or len(path) == HORIZON:
                mass[path] = probability * chance * math.exp((total + reward) / beta)
            else:
                visit(child, path, probability * chance, total + reward)

    root = Walk()
    root.reset(None)
    visit(root, (), 1, 0)
    return {path: weight / sum(mass.values()) for path, weight in mass.items()}


def distance(result, target):
    found = collections.Counter()
    for trajectory, weight in zip(result.trajectories, result.weights, strict=True):
        found[tuple(trajectory.actions)] += weight
    return sum(abs(found[path] - weight) for path, weight in target.items()) / 2


def run(**options):
    return amc_jax.steer(
        Walk, Prior(), particles=PARTICLES, max_steps=HORIZON, beta=BETA, **options
    )


@pytest.mark.parametrize("scheme", kernels.SCHEMES)
@pytest.mark.parametrize(
    ("criterion", "resampled"),
    [
        ({"resample_at": [1, 2]}, [True, True]),
        ({"ess_threshold": 0.97}, [False, True]),  # The first check must carry its weights over.
        ({"target_ess": 0.99}, [True, True]),
    ],
    ids=["steps", "ess", "tempered"],
)
def test_particles_match_the_target_under_a_wrong_value(scheme, criterion, resampled):
    result = run(value=wrong_value, scheme=scheme, **criterion)
    assert [check.ancestors is not None for check in result.checks] == resampled
    assert result.weights.sum() == pytest.approx(1)
    assert distance(result, enumerated(BETA)) < 0.04
    assert distance(result, enumerated(math.inf)) > 0.2  # The prior would not pass.


def test_best_of_n_is_an_importance_sample_of_the_target():
    assert distance(run(), enumerated(BETA)) < 0.04


def test_with_hidden_rewards_the_value_stays_in_the_last_weight():
    def whole_return(trajectories):
        return [2 * t.total_reward for t in trajectories]

    result = run(value=whole_return, hidden_rewards=True, resample_at=[1, 2])
    assert distance(result, enumerated(BETA / 2)) < 0.04
    assert result.best is result.trajectories[result.weights.argmax()]
