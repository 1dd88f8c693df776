"""Users' code keeps its context, harms no other attempt, and may give any reward."""

import asyncio
import contextvars
import copy
import itertools
import multiprocessing
import os
import random
import signal
import threading
import warnings
from pathlib import Path

import openai
import pytest

import amc_jax
from amc_jax import cli
from amc_jax.util import threads
from tests.support import ladder, processes
from tests.support.counting import Coin, Tosser, solver

TRACE = contextvars.ContextVar("trace", default="unset")


def asking(calls, reward):
    """An agent that makes `calls()` requests, and then returns `reward()`."""

    def agent(task, base_url):
        with openai.OpenAI(base_url=base_url, api_key="x") as client:
            for number in range(calls()):
                messages = [{"role": "user", "content": f"Question {number}"}]
                client.chat.completions.create(model="m", messages=messages)
        return reward()

    return agent


@pytest.mark.parametrize("in_a_loop", [False, True])
def test_plain_code_sees_the_callers_context(in_a_loop):
    seen = []

    class Traced(Coin):
        blocking = True

        def step(self, action):
            seen.append(("step", TRACE.get()))
            return super().step(action)

    def policy(messages):
        seen.append(("policy", TRACE.get()))
        return "heads"

    def run():
        TRACE.set("mine")
        agent = asking(lambda: 1, lambda: seen.append(("agent", TRACE.get())) or 1)
        for make_env in (Traced, lambda: amc_jax.AgentEnv(agent)):
            solver(make_env, policy).solve(0)

    async def in_loop():
        run()

    asyncio.run(in_loop()) if in_a_loop else contextvars.copy_context().run(run)
    assert set(seen) == {("step", "mine"), ("policy", "mine"), ("agent", "mine")}


def solve_in_a_forked_child():
    def child():
        with pytest.raises(amc_jax.AmcError, match="spawn"):
            solver().solve(1)

    solver().solve(0)
    with warnings.catch_warnings(action="ignore"):
        (process := multiprocessing.get_context("fork").Process(target=child, daemon=True)).start()
    process.join(60)
    return 0 if process.exitcode == 0 else 1


@pytest.mark.slow
def test_a_forked_child_gets_a_clear_error():
    assert processes.run(solve_in_a_forked_child) == 0


@pytest.mark.parametrize("is_async", [False, True])
@pytest.mark.parametrize(
    "error", [SystemExit(0), asyncio.CancelledError(), StopIteration(), BaseException()]
)
def test_whatever_a_step_raises_drops_that_copy_alone(is_async, error):
    steps = itertools.count()

    class Plain(Coin):
        blocking = True

        def step(self, action):
            if next(steps) == 1:
                raise error
            return Coin.step(self, action)

    class Async(Plain):
        async def step(self, action):
            return super().step(action)

    with pytest.warns(UserWarning, match="1 copies"):
        result = solver(Async if is_async else Plain, attempts=3, env_timeout=20).solve("hard")
    assert len(result.trajectories) == 2 and type(error).__name__ in result.failures[0]


def test_an_exit_in_every_copy_is_an_error_and_no_exit():
    with pytest.raises(amc_jax.AmcError, match="SystemExit"):
        solver(type("Exiting", (Coin,), {"step": lambda self, action: exit(0)})).solve(0)


def test_a_forks_step_is_never_run_twice_whatever_its_error_says():
    executed = []

    class Archiving(Coin):
        blocking = True
        is_fork = False

        def fork(self):
            twin = copy.copy(self)
            twin.is_fork = True
            return twin

        def step(self, action):
            executed.append(action)
            if self.is_fork:
                raise RuntimeError("could not archive email thread 42")
            return super().step(action)

    with pytest.warns(UserWarning, match="2 copies"):
        amc_jax.steer(Archiving, lambda messages, *, seed: str(seed), particles=3)
    assert len(executed) == len(set(executed)) == 4


def test_forks_stay_on_their_parents_thread_once_none_has_worked_elsewhere():
    class Tied(Coin):
        blocking = True

        def __init__(self):
            self.home = threading.get_ident()

        def step(self, action):
            assert self.home == threading.get_ident()
            return "Again.", 0.1, False

    one = solver(Tied, attempts=4, max_steps=4)
    with pytest.warns(UserWarning):
        assert one.solve(0).failures and not one.solve(1).failures


@pytest.mark.parametrize("needs_the_main_thread", [True, False])
def test_a_constructor_moves_to_the_main_thread_by_what_it_does(needs_the_main_thread):
    made, homes = itertools.count(), set()

    class Picky(Coin):
        blocking = True

        def __init__(self):
            if needs_the_main_thread:
                signal.signal(signal.SIGALRM, signal.getsignal(signal.SIGALRM))
            elif not next(made):
                raise RuntimeError("the event loop of the main thread is busy")

        def step(self, action):
            homes.add(threading.current_thread() is threading.main_thread())
            return super().step(action)

    assert not solver(Picky).solve("hard").failures
    assert homes == ({True} if needs_the_main_thread else {True, False})


class Wandering(ladder.Ladder):
    def reset(self, task):
        os.chdir(Path(os.environ["ELSEWHERE"]))
        return super().reset(task)


def test_a_change_of_directory_does_not_move_the_run(tmp_path, monkeypatch):
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.setenv("ELSEWHERE", str(tmp_path / "elsewhere"))
    monkeypatch.chdir(tmp_path)
    Path("prompt.txt").write_text("Climb.")
    keys = ladder.config(env__name=f"{__name__}:Wandering", prompts__agent="prompt.txt")
    assert (
        cli.main(["demo", "--workdir=runs/a", *ladder.flags(keys | {"methods": "amc_plus"})]) == 0
    )
    assert {"summary.json", "report.html"} <= {p.name for p in (tmp_path / "runs/a").iterdir()}
    assert not list((tmp_path / "elsewhere").iterdir())


def test_each_copys_thread_has_a_directory_of_its_own(tmp_path):
    thread = threads.WorkerThread()
    can_keep = thread.submit(threads.keep_own_directory).result()
    thread.release()
    if not can_keep:
        pytest.skip("this system has one working directory for each process")
    together, before = threading.Barrier(3, timeout=20), Path.cwd()

    class Working:
        def reset(self, task):
            (home := tmp_path / str(random.random())).mkdir()
            os.chdir(home)
            self.home = home
            return "Work."

        def step(self, action):
            together.wait()
            return "Done.", float(Path.cwd() == self.home), True

    result = amc_jax.steer(Working, Tosser(), particles=3)
    assert [t.total_reward for t in result.trajectories] == [1] * 3 and Path.cwd() == before


def test_a_finished_attempt_beats_a_zero_that_nobody_gave():
    agent = asking(iter([1, 9, 1]).__next__, lambda: -0.2)
    best = solver(lambda: amc_jax.AgentEnv(agent), attempts=3, max_steps=2).solve(0).best
    assert best.done and best.total_reward == -0.2


def test_an_agent_whose_full_score_is_zero_runs_to_its_end():
    agent = asking(lambda: 3, iter([-2, 0]).__next__)
    result = solver(lambda: amc_jax.AgentEnv(agent, max_reward=0)).solve(0)
    assert [(len(t.steps), t.total_reward) for t in result.trajectories] == [(3, 0), (3, -2)]


@pytest.mark.parametrize(("scale", "shift"), [(1e-8, 0), (1e6, 0), (1, -1), (1, -5)])
def test_rewards_may_have_any_sign_and_scale(scale, shift):
    class Scaled(Coin):
        max_reward = scale + shift

        def step(self, action):
            observation, reward, done = super().step(action)
            return observation, done * (reward * scale + shift), done

    ours, plain = ([one.solve(task) for task in range(4)] for one in (solver(Scaled), solver()))
    assert [r.best.actions for r in ours] == [r.best.actions for r in plain]
    assert [r.policy_calls for r in ours] == [r.policy_calls for r in plain]


def test_a_score_above_max_reward_is_warned_of():
    def solve(**options):
        agent = asking(lambda: 1, iter([2, 10]).__next__)
        return solver(lambda: amc_jax.AgentEnv(agent), **options).solve(0).best.total_reward

    with pytest.warns(UserWarning, match="more than max_reward=1"):
        assert solve(max_reward=1) == 2
    assert solve(max_reward=10) == 10
