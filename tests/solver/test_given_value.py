import collections
import dataclasses
import itertools
import math
import random
import time

import pytest

import amc_jax
from amc_jax.errors import ServiceError
from amc_jax.solver.values import GivenValue
from amc_jax.training.linear import fitting
from amc_jax.value import judge
from amc_jax.value.settings import ValueSettings
from tests.support import ladder, vault
from tests.support.counting import Coin, Tosser


def solver(value, folder=None, policy=vault.puller, kind=vault.Silent, **options):
    return amc_jax.Solver(kind, policy, folder, value, max_steps=vault.STEPS, **options)


def right_pulls(states):
    return [sum(map(str.__eq__, s.actions, vault.right_levers(s.task))) for s in states]


def wrong_pulls(states):
    return [-count for count in right_pulls(states)]


def wins(results):
    return sum(result.best.total_reward for result in results)


def test_a_true_value_steers_from_the_first_task_where_the_text_shows_nothing():
    steered, plain = ([*map(solver(value).solve, range(20))] for value in (right_pulls, None))
    assert steered[0].approach.startswith("steering by your value") and steered[0].checks
    assert wins(steered) >= wins(plain) + 5


@pytest.mark.parametrize("is_batch", [False, True])
@pytest.mark.slow
def test_a_value_that_misleads_is_dropped_and_stays_out(is_batch):
    steered = set()

    def value(states):
        steered.update(state.task for state in states if len(state.steps) == 1)
        return wrong_pulls(states)

    one = solver(value)
    results = one.solve_all(range(60), 10**8) if is_batch else [*map(one.solve, range(60))]
    assert 0 < len(steered) <= 35
    assert "your value is left out" in results[-1].approach


@pytest.mark.slow
def test_the_losses_of_one_value_are_not_held_against_the_next(tmp_path):
    assert "left out" in [*map(solver(wrong_pulls, tmp_path).solve, range(30))][-1].approach
    assert "left out" in solver(wrong_pulls, tmp_path).solve(30).approach
    assert "by your value" in solver(right_pulls, tmp_path).solve(31).approach


@pytest.mark.slow
def test_a_dropped_value_returns_once_it_ranks_attempts_rightly():
    def mended(states):
        return (wrong_pulls if states[0].task < 20 else right_pulls)(states)

    approaches = [result.approach for result in map(solver(mended).solve, range(59))]
    assert "left out" in approaches[22] and "by your value" in approaches[-1]


def test_a_resumed_task_repeats_itself_though_its_value_would_not(tmp_path):
    paid, calls = collections.Counter(), itertools.count()

    async def policy(messages, *, seed):
        assert next(calls) != 25
        paid[seed] += 1
        return await vault.puller(messages, seed=seed)

    def noise(states):
        return [random.choice([random.random(), random.random(), -math.inf]) for _ in states]

    with pytest.raises(AssertionError):
        solver(noise, tmp_path, policy).solve(0)
    assert solver(noise, tmp_path, policy).solve(0).policy_calls == paid.total() == len(paid)


@pytest.mark.parametrize("backbone", ["linear", pytest.param("scratch", marks=pytest.mark.slow)])
def test_a_trained_model_of_any_backbone_steers(tmp_path, backbone):
    config = ladder.config(methods="amc_plus", value__backbone=backbone, train__max_updates=2)
    amc_jax.collect(config, tmp_path)
    model = amc_jax.ValueModel.load(*amc_jax.train(config, tmp_path), cache_mb=8)
    one = amc_jax.Solver(ladder.Ladder, ladder.climber, value=model, max_steps=4)
    check = next(r.checks[0] for r in map(one.solve, range(100, 109)) if r.checks)
    assert check.values == pytest.approx(model(check.trajectories), abs=1e-3)


def test_a_judge_reads_thoughts_and_also_serves_steer():
    async def thinker(messages, *, seed):
        action = random.Random(seed).choice(vault.LEVERS)
        is_right = action == vault.right_levers(3)[len(messages) // 2]
        return f"Thought: {'sure' if is_right else 'a guess'}\nAction: {action}"

    def rater(messages):
        return f"Score: {messages[1]['content'].count('sure')}"

    assert solver(amc_jax.Judge(rater), policy=thinker).solve(3).best.total_reward
    steered = amc_jax.steer(
        vault.Silent, thinker, task=3, value=amc_jax.Judge(rater), mode="search"
    )
    assert steered.best.total_reward


def test_a_judge_sees_tool_calls_and_no_endless_history():
    step = amc_jax.Step("", "search({})", "x" * 10**5)
    text = judge.transcript(amc_jax.Trajectory(0, "Find it.", (step,) * 200))
    assert text.startswith("Instruction:\nFind it.\n\nAgent: search({})") and len(text) < 41_000


@pytest.mark.parametrize("value", ["runs/value", amc_jax.ChatPolicy("toy", "http://127.0.0.1:9")])
def test_what_is_no_value_is_refused(value):
    with pytest.raises(amc_jax.AmcError, match=r"ValueModel.load\(folder\) or a Judge"):
        solver(value)


def raising(states):
    raise KeyError("oops")


def hanging(states):
    time.sleep(3)


def down(messages):
    raise ServiceError("500")


@pytest.mark.parametrize(
    ("value", "words"),
    [
        (raising, "value raising raised KeyError"),
        (hanging, "value hanging took longer"),
        (lambda states: [math.nan] * len(states), "NaN"),
        (amc_jax.Judge(down), "judge raised ServiceError"),
    ],
)
def test_a_value_that_fails_is_named_and_the_tasks_are_solved(value, words):
    one = amc_jax.Solver(Coin, Tosser(), value=value, attempts=40, env_timeout=0.5)
    with pytest.warns(UserWarning, match=words):
        results = one.solve_all(range(12))
    assert wins(results) == 12 and one.solve(12).approach.startswith("retrying, since your")


def test_a_judge_that_gives_no_score_is_soon_no_longer_paid():
    asked = []
    rambling = amc_jax.Judge(lambda messages: asked.append(1) or "It is hard to say.")
    with pytest.warns(UserWarning, match="gave no line such as"):
        list(map(solver(rambling).solve, range(10)))
    assert 6 <= len(asked) < 12


def test_models_are_known_by_their_weights():
    saved = fitting.fit(
        [[r.trajectory for r in ladder.rollouts(1, 30 + n)] for n in range(5)], cautious=False
    ).model
    opposite = dataclasses.replace(saved, weights={"phrases": -saved.weights["phrases"]})
    names = [
        GivenValue(amc_jax.ValueModel(s, ValueSettings())).name for s in (saved, saved, opposite)
    ]
    assert names[0] == names[1] != names[2]


def test_a_solver_only_retries_once_its_forks_keep_diverging():
    class Restless(vault.Silent):
        fork = property()

        def step(self, action):
            observation, reward, done = super().step(action)
            return f"{observation} {random.random()}", reward, done

    one = solver(right_pulls, kind=Restless)
    with pytest.warns(UserWarning, match="only retries from now on"):
        results = list(map(one.solve, range(8)))
    assert results[-1].approach.startswith("retrying, since most forks")
    assert not any(result.divergences for result in results[4:])
