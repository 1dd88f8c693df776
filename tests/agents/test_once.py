import asyncio
import collections
import dataclasses
import enum
import inspect
import json
import math
import random
import subprocess
import threading
from pathlib import Path

import pydantic
import pytest

import amc_jax
from amc_jax import AgentEnv
from amc_jax.solver.fingerprint import fingerprint
from amc_jax.util import plain
from tests.support import agents
from tests.support.agents import ask
from tests.support.forking import forked, resumed, rewards

runs = []


def policy(messages, *, seed):
    return "Same."


@pytest.fixture(autouse=True)
def no_runs_yet():
    runs.clear()


class Jammed(Exception):
    def __init__(self, *, lever):
        super().__init__(f"{lever} is jammed")
        self.lever = lever


def draw(folder):
    runs.append(number := random.randrange(10**6))
    with Path(folder, "drawn").open("a") as file:
        file.write(f"{number} ")
    if number % 2:
        raise Jammed(lever=number)
    return [number, Path(folder)]


class Tools:
    plain = staticmethod(amc_jax.once(draw))

    @amc_jax.once
    def method(self, folder):
        return self.plain(folder)

    @amc_jax.once
    async def awaited(self, folder):
        return await asyncio.to_thread(draw, folder)


def drawing(kind):
    async def agent(task, base_url, workspace):
        seen = ""
        for _ in range(4):
            await asyncio.to_thread(ask, base_url, seen + "Go.")
            try:
                result = getattr(Tools(), kind)(workspace)
                number, folder = await result if inspect.isawaitable(result) else result
                assert folder == workspace
            except Jammed as error:
                number = error.lever
            seen += f"{number} "
            assert (workspace / "drawn").read_text() == seen
        return 1

    return agent


@pytest.mark.parametrize("kind", ["plain", "method", "awaited"])
def test_forks_and_resumes_get_the_result_or_exception_and_the_files(kind, tmp_path):
    (project := tmp_path / "project").mkdir()
    make_env = lambda: AgentEnv(drawing(kind), workspace=project)  # noqa: E731
    result = forked(make_env, policy)
    assert (rewards(result), result.divergences) == ([1, 1, 1], 0)
    assert len(runs) == result.policy_calls == 12
    runs.clear()
    result, replies = resumed(make_env, policy, tmp_path / "run", stop_after=3)
    assert (rewards(result), replies, len(runs)) == ([1], 4, 4)


def test_fresh_attempts_share_no_call():
    def agent(task, base_url):
        amc_jax.once(runs.append)("set up")
        return bool(ask(base_url, "Go.")) / 2

    amc_jax.steer(lambda: AgentEnv(agent), policy, particles=3)
    amc_jax.Solver(lambda: AgentEnv(agent), policy, attempts=2).solve()
    assert len(runs) == 5


@pytest.mark.parametrize("obstacle", ["large files", "an odd result"])
def test_what_cannot_be_stored_is_reused_by_forks_and_run_again_on_resuming(obstacle, tmp_path):
    (project := tmp_path / "project").mkdir()
    size, odd = (2**21, None) if obstacle == "large files" else (5, threading.Lock())

    @amc_jax.once
    def build(folder):
        runs.append((folder / "built").write_bytes(b"x" * size))
        return odd

    def agent(task, base_url, workspace):
        is_same = build(workspace) is odd
        return is_same and all(
            ask(base_url, str((workspace / "built").stat().st_size)) for _ in "ab"
        )

    make_env = lambda: AgentEnv(agent, workspace=project)  # noqa: E731
    assert (rewards(forked(make_env, policy)), len(runs)) == ([1, 1, 1], 3)
    result, replies = resumed(make_env, policy, tmp_path / "run", stop_after=1)
    assert (rewards(result), replies, len(runs)) == ([1], 2, 5)


def pull(lever: str, force: int = 1) -> str:
    """Pulls a lever.

    Args:
        lever: Its colour.
        force: How hard.
    """
    runs.append(lever)
    return "It clicks."


def test_outside_a_search_it_changes_nothing():
    tool = amc_jax.once(pull)
    assert [tool("red"), tool("red")] == ["It clicks."] * 2 and runs == ["red", "red"]
    assert inspect.signature(tool) == inspect.signature(pull) and tool.__doc__ == pull.__doc__
    assert inspect.iscoroutinefunction(Tools().awaited)
    with pytest.raises(amc_jax.AmcError, match="generator"):
        amc_jax.once(lambda: (yield))


def test_a_solver_notices_a_change_to_the_tool():
    def described(tool):
        return fingerprint(lambda: AgentEnv(tool))

    assert described(amc_jax.once(pull)) == described(pull) != described(amc_jax.once(draw))


@pytest.mark.needs("agents")
@pytest.mark.slow
@pytest.mark.parametrize("agent", agents.FRAMEWORKS)
def test_every_framework_takes_such_a_tool_and_forks_do_not_run_it(agent, monkeypatch):
    def make_safe(self, task):
        self.pull, self.reward = amc_jax.once(pull), 1

    def stand_in(messages, *, seed, tools):
        assert "Its colour." in json.dumps(tools) or agent is agents.anthropic_streamed
        is_over = json.dumps(messages).count("It clicks.") == 3
        return agents.guess([{"content": "No more." * is_over}], seed, tools)

    monkeypatch.setattr(agents.Safe, "__init__", make_safe)
    result = forked(lambda: AgentEnv(agent), stand_in, particles=2)
    assert (rewards(result), result.divergences, len(runs)) == ([1, 1], 0, 6)


@pytest.mark.parametrize("keeps_state", [False, True])
def test_the_check_says_what_a_fork_costs_and_finds_lost_state(keeps_state):
    def agent(task, base_url):
        pulls = []

        @amc_jax.once
        def count():
            pulls.extend([1] * keeps_state)
            return len(pulls)

        return all(ask(base_url, str(count())) for _ in range(4))

    verdict = amc_jax.check_env(lambda: AgentEnv(agent), policy, episodes=1)
    assert "A fork after 3 steps" in str(verdict) and "reuses 4 calls" in str(verdict)
    assert ("lost in a fork" in str(verdict)) == keeps_state != bool(verdict)


@pytest.mark.parametrize("is_once", [False, True])
def test_the_check_accepts_a_random_tool_only_under_once(is_once):
    roll = amc_jax.once(random.random) if is_once else random.random
    agent = lambda task, url: all(ask(url, str(roll())) for _ in "abc")  # noqa: E731
    assert bool(amc_jax.check_env(lambda: AgentEnv(agent), policy, episodes=1)) == is_once


@dataclasses.dataclass(frozen=True, slots=True)
class Point:
    x: float


class Model(pydantic.BaseModel):
    points: list[Point]


Pair, Colour = collections.namedtuple("Pair", "a b"), enum.Enum("Colour", "RED")


@pytest.mark.parametrize(
    "value",
    [
        {"$": (1, {2}), 3: [b"\xff", Path("/a"), math.inf, None]},
        Model(points=[Point(1.5)]),
        Pair(Colour.RED, frozenset("a")),
        subprocess.CompletedProcess(["ls"], 1, b"out"),
        subprocess.TimeoutExpired("ls", 3, output="so far"),
        FileNotFoundError(2, "No such file", "a.py"),
        Jammed(lever="red"),
    ],
)
def test_a_value_comes_back_from_json_as_it_was(value):
    again = plain.decode(json.loads(json.dumps(plain.encode(value), allow_nan=False)))
    assert (type(again), repr(again), str(again)) == (type(value), repr(value), str(value))
    assert getattr(again, "__dict__", None) == getattr(value, "__dict__", None)


@pytest.mark.parametrize("kind", ["subprocess:Popen", "os:system", "this:s", "builtins:open"])
def test_a_stored_value_cannot_run_code(kind):
    with pytest.raises(plain.NotPlain):
        plain.decode({"$": kind, "is": {"args": ["true"], "fields": {}}})
