import asyncio
import collections
import concurrent.futures
import functools
import json
import random

import numpy as np
import pytest

import amc_jax
from amc_jax.report import page
from amc_jax.solver import model
from amc_jax.solver.efficiency import Efficiency, RoundOutcome
from amc_jax.solver.learner import Learner
from amc_jax.solver.model import Fits
from amc_jax.solver.progress import Finished
from tests.support import vault


def solver(kind=vault.Vault, policy=vault.puller, **options):
    return amc_jax.Solver(kind, policy, max_steps=vault.STEPS, **options)


@functools.cache
def solved(kind, count):
    one = solver(kind)
    return [one.solve(task) for task in range(count)]


def retried(kind, tasks, folder):
    amc_jax.evaluate(vault.config(kind.__name__, methods="retry", tasks=tasks), folder)
    episodes = map(json.loads, (folder / "episodes.jsonl").read_text().splitlines())
    return {e["task"]: (max(e["rewards"]), e["policy_calls"]) for e in episodes}


def outcome(result):
    return result.best.total_reward, result.policy_calls


def facts(results):
    return [(r.trajectories, r.policy_calls, r.approach) for r in results]


@pytest.mark.slow
def test_it_starts_as_retry_and_soon_solves_more_with_fewer_calls(tmp_path):
    results, baseline = solved(vault.Vault, 70), retried(vault.Vault, range(70), tmp_path)
    assert [outcome(result) for result in results[:8]] == [baseline[task] for task in range(8)]
    assert results[0].approach.startswith("retrying, until")
    assert results[-2].approach.startswith("steering, since")
    ours, theirs = np.mean([outcome(r) for r in results], 0), np.mean(list(baseline.values()), 0)
    assert ours[0] > theirs[0] + 0.2 and ours[1] < theirs[1]
    assert max(result.policy_calls for result in results) <= 15 * vault.STEPS


def test_dense_rewards_steer_from_the_first_task(tmp_path):
    results, baseline = solved(vault.Dense, 12), retried(vault.Dense, range(12), tmp_path)
    assert "by the reward so far" in results[0].approach and results[0].checks
    wins = [sum(o[0] > 0.99 for o in side) for side in (map(outcome, results), baseline.values())]
    assert wins[0] > wins[1] + 2


@pytest.mark.slow
def test_it_backs_off_and_learns_again_when_the_text_reverses():
    results = solved(vault.Reversing, 150)
    assert any("steering solved less" in result.approach for result in results[60:80])
    assert np.mean([result.best.total_reward for result in results[-20:]]) > 0.6


@pytest.mark.slow
def test_tasks_asked_in_turn_do_not_depend_on_timing():
    async def jittery(messages, *, seed):
        await asyncio.sleep(random.random() / 10_000)
        return await vault.puller(messages, seed=seed)

    results = list(map(solver(policy=jittery).solve, range(45)))
    assert facts(results) == facts(solved(vault.Vault, 70)[:45]) and results[-1].checks


def test_threads_share_a_solver_and_its_folder(tmp_path):
    one = solver(folder=tmp_path, attempts=3)
    with concurrent.futures.ThreadPoolExecutor(6) as threads:
        results = list(threads.map(one.solve, range(12)))
    again = solver(folder=tmp_path, attempts=3)
    stored = list(map(again.solve, range(12)))
    assert facts(stored) == facts(results) and all(result.stored for result in stored)


@pytest.mark.slow
def test_a_folder_resumes_with_the_same_model_and_pays_for_nothing_twice(tmp_path):
    paid, limit = collections.Counter(), [2500, 4000]

    async def crashing(messages, *, seed):
        if limit and paid.total() >= limit[0]:
            raise ZeroDivisionError
        paid[seed, str(messages)] += 1
        return await vault.puller(messages, seed=seed)

    while limit:
        with pytest.raises(ZeroDivisionError):
            list(map(solver(policy=crashing, folder=tmp_path).solve, range(60)))
        del limit[0]
    results = list(map(solver(policy=crashing, folder=tmp_path).solve, range(60)))
    assert facts(results) == facts(solved(vault.Vault, 70)[:60])
    assert set(paid.values()) == {1}
    later = solver(folder=tmp_path)  # It goes on without being asked the old tasks again.
    assert facts(map(later.solve, range(60, 70))) == facts(solved(vault.Vault, 70)[60:])

    assert "auto" in page.write_report(tmp_path).read_text()
    assert amc_jax.ValueModel.load(tmp_path).confidence > 0
    config = {"methods": "amc_plus", "value.backbone": "scratch", "train.max_updates": 2}
    (model,) = amc_jax.train(config | {"value.width": 32, "value.layers": 1}, tmp_path)
    assert "Minecraft" not in amc_jax.ValueModel.load(model, cache_mb=8).render(results[0].best)


@pytest.mark.slow
def test_the_method_auto_is_the_solver_at_any_concurrency(tmp_path):
    config = vault.config(methods="auto", tasks=range(45), concurrency=16)
    with pytest.raises(amc_jax.AmcError, match="budget"):
        amc_jax.evaluate(config | {"budget.calls": 4000}, tmp_path)
    row = amc_jax.evaluate(config, tmp_path)["methods"]["auto"]
    expected = np.mean([outcome(result) for result in solved(vault.Vault, 70)[:45]], 0)
    assert [row["score"], row["policy_calls"]] == pytest.approx(expected)
    assert (row["training_calls"], row["payback_tasks"]) == (0, 0)


def test_a_task_asked_twice_is_two_episodes(tmp_path):
    first, second = (facts(map(solver(folder=tmp_path, attempts=2).solve, "aa")) for _ in range(2))
    assert first == second and first[0] != first[1]


def test_bad_use_is_named(tmp_path):
    solver(folder=tmp_path, attempts=2).solve(0)
    with pytest.raises(amc_jax.AmcError, match="attempts was 2, and is now 3"):
        solver(folder=tmp_path, attempts=3)
    with pytest.raises(amc_jax.AmcError, match="key must be plain data"):
        solver(folder=tmp_path, attempts=2).solve(0, key=object())
    with pytest.raises(amc_jax.AmcError, match="attempts must"):
        solver(attempts=0)


@pytest.mark.parametrize(("factor", "harmful"), [(0.3, True), (3.0, False)])
def test_outcomes_reveal_what_steering_is_worth_on_tasks_of_mixed_difficulty(factor, harmful):
    rng, efficiency = np.random.default_rng(0), Efficiency()
    for task in range(200):
        needed = rng.exponential(1 / rng.gamma(0.5, 0.2))
        costs = [1] * 14 if task % 3 == 0 else [3, 4, 7]
        reached = np.cumsum(costs) * (1 if task % 3 == 0 else factor) > needed
        efficiency.observe(
            [RoundOutcome(c > 1, c, won) for c, won in zip(costs, reached, strict=True)]
        )
    assert (efficiency.chance_of_harm > 0.5) == harmful


def test_the_work_of_fitting_grows_no_faster_than_the_tasks(monkeypatch):
    fits = []
    monkeypatch.setattr(model, "PendingFit", lambda models, name, tasks: fits.append(len(tasks)))
    one = Learner(Fits.kept_in(None))
    notes = {"rounds": [[1, 10, 1.0]], "solved": True, "dense": False, "lesson": [0, 1]}
    notes |= {"spent": [[]], "kind": "LEARNING", "repetition": None}
    for task in range(100_000):
        one.absorb(Finished(str(task), str(task), notes, dict))
    assert max(fits) == 400 and sum(fits) < 4 * 100_000
