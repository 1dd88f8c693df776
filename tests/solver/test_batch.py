import asyncio
import collections
import contextlib
import logging
import random

import pytest

import amc_jax
from amc_jax.errors import RunStopped
from tests.support import vault
from tests.support.counting import Coin, Tosser, never, solver

pytestmark = pytest.mark.filterwarnings("ignore:The step", "ignore:.*copies failed")


def facts(results):
    return [(r.trajectories, r.tokens, r.approach) for r in results]


def test_with_no_budget_it_gives_what_solve_gives_and_shows_progress(caplog):
    caplog.set_level(logging.INFO, "amc_jax")
    tasks = [*range(9), "hard", "hard"]
    assert facts(solver().solve_all(iter(tasks), concurrency=1)) == facts(
        map(solver().solve, tasks)
    )
    assert "solve: 11 of 11 tasks" in caplog.text and solver().solve_all([]) == []


def test_each_attempt_goes_to_the_task_where_a_win_should_cost_least():
    started, rng = [], random.Random(0)

    class Essay:
        """A task is the length of its instruction."""

        replayable, blocking, max_reward = False, False, 1.0

        def reset(self, task):
            started.append(task)
            return "word" * task

        def step(self, action):
            return "Wrong.", 0.0, True

    async def policy(messages):
        return "four"

    tasks = rng.sample(range(10, 1000), 12)
    results = solver(Essay, policy, attempts=40).solve_all(tasks, tokens=30_000, concurrency=1)
    cost = {task: task + 9 for task in tasks}  # Two messages, and a reply of one token.
    expected, failures = list(tasks), dict.fromkeys(tasks, 1)
    while sum(map(cost.get, expected)) < 30_000:
        left = (task for task in tasks if failures[task] < 40)
        expected.append(min(left, key=lambda task: (failures[task] + 1) * cost[task]))
        failures[expected[-1]] += 1
    assert started == expected
    assert [r.tokens for r in results] == [failures[task] * cost[task] for task in tasks]


@pytest.mark.parametrize("tokens", [None, 10**6])
def test_only_so_many_tasks_work_at_once(tokens):
    working, most = collections.Counter(), []

    async def policy(messages, *, seed):
        working[task := messages[0]["content"]] += 1
        most.append(len(+working))
        await asyncio.sleep(0.002)
        working[task] -= 1
        return "tails"

    solver(policy=policy).solve_all(range(20), tokens, concurrency=3)
    assert max(most) == 3


@pytest.mark.parametrize("tokens", [None, 10**6])
def test_a_task_that_fails_loses_no_other_result_nor_its_own_attempts(tmp_path, tokens):
    class Fragile(Coin):
        def reset(self, task):
            return 1 / 0 if task == "broken" else super().reset(task)

    tosser = Tosser()

    async def policy(messages, *, seed):
        if "hard" in messages[0]["content"] and sum("hard" in m for _, m in tosser.paid) == 5:
            raise KeyError("down")
        return await tosser(messages, seed=seed)

    tasks = [0, "broken", "hard", 1]
    with pytest.warns(UserWarning, match="2 of 4 tasks ended in an error"):
        results = solver(Fragile, policy, tmp_path).solve_all(tasks, tokens)
    assert [type(r.error) for r in results] == [type(None), ZeroDivisionError, KeyError, type(None)]
    assert len(results[2].trajectories) == 2 and results[2].tokens and not results[2].out_of_budget
    with pytest.warns(UserWarning, match="1 of 4"):
        again = solver(Fragile, tosser, tmp_path).solve_all(tasks, tokens)
    assert [r.stored for r in again] == [True, False, False, True]
    assert len(again[2].trajectories) == 5 and set(tosser.paid.values()) == {1}


def test_a_fault_of_the_whole_run_ends_it_and_keeps_what_was_solved():
    tosser, refused = Tosser(), []

    async def policy(messages, *, seed):
        if tosser.calls >= 30:
            refused.append(seed)
            raise RunStopped("No credit.")
        return await tosser(messages, seed=seed)

    with pytest.warns(UserWarning, match="No credit"):
        results = solver(policy=policy).solve_all(range(50), concurrency=2)
    assert len(refused) <= 2 and results[-1].error and any(r.best.total_reward for r in results)
    with pytest.raises(RunStopped):
        solver(policy=policy).solve_all(range(50))


def test_a_cancelled_batch_resumes_and_buys_nothing_twice(tmp_path):
    tosser, tasks = Tosser(), [f"hard {number}" for number in range(20)]

    async def main():
        one = solver(policy=tosser, folder=tmp_path)
        batch = asyncio.create_task(one.solve_all_async(tasks, tokens=10**6))
        while tosser.calls < 70:
            await asyncio.sleep(0)
        batch.cancel()
        await asyncio.wait([batch])
        return await one.solve_all_async(tasks, tokens=10**6)

    results = asyncio.run(main())
    assert [r.trajectories for r in results] == [solver().solve(t).trajectories for t in tasks]
    assert set(tosser.paid.values()) == {1}


@pytest.mark.slow
def test_a_batch_learns_to_steer_and_solve_goes_on_from_where_it_stopped(tmp_path):
    paid = collections.Counter()

    async def policy(messages, *, seed):
        paid[seed, str(messages)] += 1
        return await vault.puller(messages, seed=seed)

    def opened():
        return amc_jax.Solver(vault.Vault, policy, tmp_path, max_steps=vault.STEPS)

    results = opened().solve_all(range(60), tokens=300_000)
    assert any(result.checks and result.best.total_reward for result in results)
    open_tasks = [task for task, result in enumerate(results) if result.out_of_budget]
    finished = list(map(opened().solve, open_tasks))
    assert finished and not any(r.out_of_budget for r in finished) and set(paid.values()) == {1}
    used = sum(r.policy_calls for r in [*finished, *(r for r in results if not r.out_of_budget)])
    assert used == len(paid)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [(["abc"], "a list of tasks"), ([7], "a list of tasks"), ([[0], None, None, 0], "concurrency")],
)
def test_bad_use_is_named(arguments, words):
    with pytest.raises(amc_jax.AmcError, match=words):
        solver(policy=never).solve_all(*arguments)


@pytest.mark.parametrize("tokens", [None, 900])
def test_asking_the_same_solver_again_costs_nothing_and_keeps_the_wins(tmp_path, tokens):
    one, tasks = solver(policy=(tosser := Tosser()), folder=tmp_path), [0, 0, *range(30)]
    first, calls = facts(one.solve_all(tasks, tokens)), tosser.calls
    assert facts(one.solve_all(tasks, tokens)) == facts(one.solve_all(tasks, tokens)) == first
    assert tosser.calls == calls and first[0] != first[1] != first[2]


def test_keys_and_fresh_work_as_in_solve(tmp_path):
    one, tasks = solver(folder=tmp_path), ["hard a", "hard b"]
    first, by_key = one.solve_all(tasks), one.solve_all(tasks, keys=["a", "b"])
    fresh = one.solve_all(tasks, fresh=True)
    assert not any(result.stored for result in (*first, *by_key, *fresh))
    later = solver(policy=never, folder=tmp_path)
    assert facts(later.solve_all(tasks)) == facts(fresh) != facts(first)
    assert facts([later.solve("hard b", key="b")]) == facts(by_key[1:])
    for keys in ("ab", ["a"]):
        with pytest.raises(amc_jax.InputError, match="one key for each of the 2"):
            later.solve_all(tasks, keys=keys)


class Ungraded(Coin):
    def step(self, action):
        observation, reward, done = super().step(action)
        return observation, 1 / 0 if done and "broken" in self.task else reward, done


@pytest.mark.parametrize("tokens", [None, 10**6])
def test_a_broken_grader_stops_the_batch_early(tmp_path, tokens, caplog):
    tosser, tasks = Tosser(), [f"broken {number}" for number in range(40)]
    with pytest.raises(ZeroDivisionError):
        solver(Ungraded, tosser, tmp_path, attempts=15).solve_all(tasks, tokens)
    assert tosser.calls <= 13 * 3 * 2 and "in a row lost every attempt" in caplog.text


@pytest.mark.filterwarnings("ignore:.*ended in an error")
@pytest.mark.parametrize("tokens", [None, 10**6])
def test_broken_tasks_do_not_hold_up_sound_ones(tmp_path, tokens):
    mixed = [f"{kind} {number}" for number in range(20) for kind in ("broken", "sound")]
    errors = [bool(result.error) for result in solver(Ungraded).solve_all(mixed, tokens)]
    assert errors == [True, False] * 20
    for _ in range(4):
        with contextlib.suppress(ZeroDivisionError):
            results = solver(Ungraded, folder=tmp_path).solve_all(sorted(mixed), tokens)
    assert not any(result.error for result in results[20:])
