import asyncio
import concurrent.futures
import threading
import time

import pytest

import amc_jax
from amc_jax.solver import model
from amc_jax.util import concurrency
from tests.support import ladder, processes
from tests.support.counting import Coin, Tosser, never, solver

pytestmark = pytest.mark.filterwarnings("ignore:The step")


def test_no_task_waits_for_one_that_hangs(tmp_path):
    async def policy(messages, *, seed):
        if "stuck" in messages[0]["content"]:
            await asyncio.Event().wait()
        return await Tosser()(messages, seed=seed)

    async def main():
        one = solver(policy=policy, folder=tmp_path)
        stuck = asyncio.create_task(one.solve_async("stuck"))
        results = await asyncio.wait_for(asyncio.gather(*map(one.solve_async, range(50))), 120)
        return len(results), stuck.done()

    assert asyncio.run(main()) == (50, False)


def test_no_task_waits_for_anothers_fit(monkeypatch):
    fitting, over = threading.Event(), threading.Event()
    monkeypatch.setattr(
        model.fitting, "fit", lambda *_, **__: fitting.set() or (over.wait(99) and None)
    )
    logs = [rollout.trajectory for rollout in ladder.rollouts()]
    one = solver(logs=logs)
    with concurrent.futures.ThreadPoolExecutor() as threads:
        first = threads.submit(one.solve, 0)
        assert fitting.wait(60) and "until a model is ready" in one.solve(1).approach
        assert not first.done()
        over.set()


@pytest.mark.slow
@pytest.mark.filterwarnings("error:A value model")
def test_hundreds_of_tasks_overlap_on_a_folder(tmp_path):
    async def climber(messages, *, seed):
        return ladder.climber(messages, seed=seed)

    async def main():
        one, running = solver(ladder.Ladder, climber, tmp_path, max_steps=6), []
        for task in range(300):
            running.append(asyncio.create_task(one.solve_async(task)))
            await asyncio.sleep(0.01)
        return [*await asyncio.gather(*running), await one.solve_async(300)]

    results = asyncio.run(main())
    assert any("z = " in result.approach for result in results[100:])  # It may pause later.
    again = map(solver(ladder.Ladder, never, tmp_path, max_steps=6).solve, range(301))
    assert [r.trajectories for r in again] == [r.trajectories for r in results]


def most_in_flight(server):
    counts = [0, 0]

    def slowly(body, handler):
        with server.lock:
            counts[:] = counts[0] + 1, max(counts[0] + 1, counts[1])
        time.sleep(0.05)
        with server.lock:
            counts[0] -= 1
        return False

    server.intercept = slowly
    return counts


def test_the_request_limit_holds_across_threads(server):
    counts = most_in_flight(server)
    one = solver(policy=amc_jax.ChatPolicy("toy", server.url, max_requests=1), attempts=2)
    with concurrent.futures.ThreadPoolExecutor(4) as threads:
        assert len(list(threads.map(one.solve, range(4)))) == 4
    assert counts == [0, 1]


def test_a_cancelled_request_keeps_its_place_until_it_ends(server):
    async def main():
        one = solver(policy=amc_jax.ChatPolicy("toy", server.url, max_requests=1), attempts=1)
        first, second = (asyncio.create_task(one.solve_async(task)) for task in range(2))
        while not counts[0]:
            await asyncio.sleep(0.001)
        first.cancel(), second.cancel()
        await one.solve_async(2)

    counts = most_in_flight(server)
    asyncio.run(main())
    assert counts[1] == 1


@pytest.mark.parametrize("reopened", [False, True])
def test_cancelling_returns_while_a_request_is_in_flight_and_its_reply_is_kept(tmp_path, reopened):
    asked, answer, seeds = threading.Event(), threading.Event(), []

    def policy(messages, *, seed):
        seeds.append(seed)
        asked.set()
        assert answer.wait(60)
        return "tails"

    async def main():
        one = solver(policy=policy, folder=tmp_path, attempts=1)
        task = asyncio.create_task(one.solve_async(0))
        await asyncio.to_thread(asked.wait, 60)
        task.cancel()
        await asyncio.wait([task])
        assert task.cancelled()
        answer.set()  # Had the caller waited for the request, it would have been given up by now.
        one = solver(policy=policy, folder=tmp_path, attempts=1) if reopened else one
        return await one.solve_async(0)

    assert asyncio.run(main()).policy_calls == len(seeds) == 2


@pytest.mark.parametrize("front_door", ["solver", "steer"])
def test_a_busy_copy_of_a_cancelled_task_is_still_closed(front_door):
    stepping, over, closed = (threading.Event() for _ in range(3))

    class Busy(Coin):
        blocking = True

        def step(self, action):
            stepping.set()
            over.wait(60)
            return super().step(action)

        def close(self):
            closed.set()

    async def main():
        running = asyncio.create_task(
            solver(Busy).solve_async(0)
            if front_door == "solver"
            else amc_jax.steer_async(Busy, Tosser(), particles=1)
        )
        await asyncio.to_thread(stepping.wait, 60)
        running.cancel()
        await asyncio.wait([running])

    asyncio.run(main())
    over.set()
    assert closed.wait(20)
    processes.wait_until(lambda: "amc-jax-copy" not in {t.name for t in threading.enumerate()})


def test_a_cancellation_that_comes_with_a_failure_is_not_swallowed():
    async def failing():
        raise ZeroDivisionError

    async def slow_to_end(parent):
        try:
            await asyncio.Event().wait()
        finally:
            parent[0].cancel()
            await asyncio.sleep(0.01)

    async def main():
        parent = []
        parent.append(asyncio.create_task(concurrency.gather([slow_to_end(parent), failing()])))
        await asyncio.wait(parent)
        return parent[0].cancelled()

    assert asyncio.run(main())
