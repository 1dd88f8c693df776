import ast
import asyncio
import concurrent.futures
import contextlib
import datetime
import gc
import json
import random
import subprocess
import sys
import threading
import time
import uuid

import httpx2
import psutil
import pytest

import amc_jax
from amc_jax import cli
from amc_jax.agents.proxy import endpoint
from amc_jax.report import page
from tests.support import agents, ladder, processes
from tests.support.agents import ToolModel, ask


@pytest.fixture
def model():
    with ToolModel() as running:
        yield running


def steer(agent, policy, **options):
    policy = amc_jax.ChatPolicy("toy", policy.url) if hasattr(policy, "url") else policy
    options = {"task": 3, "particles": 4, "value": agents.clicks, "mode": "search"} | options
    return amc_jax.steer(lambda: amc_jax.AgentEnv(agent), policy, **options)


async def echo(messages, *, seed):
    return f"{messages[-1]['content']} {seed % 1000}"


def samples(server):
    return [
        (body["seed"] + i, json.dumps(body["messages"]))
        for body in server.requests
        for i in range(body.get("n", 1))
    ]


@pytest.mark.parametrize(
    "agent",
    [
        agents.sdk,
        agents.sdk_responses_streamed,
        *(pytest.param(agent, marks=pytest.mark.needs("agents")) for agent in agents.FRAMEWORKS),
    ],
)
@pytest.mark.slow
def test_an_unmodified_agent_solves_what_best_of_n_with_as_many_calls_does_not(agent, model):
    result = steer(agent, model, task=5, particles=8, target_ess=0.1)
    assert (result.best.total_reward, result.divergences, result.failures) == (1, 0, ())
    assert result.best.actions[0] == 'pull({"lever": "red"})'
    assert "It clicks." in result.best.observations[1]
    assert len(set(samples(model))) == model.calls == result.policy_calls
    plain = steer(agent, model, task=5, particles=8, value=None)
    assert plain.best.total_reward == 0 and plain.policy_calls >= result.policy_calls


def test_a_request_reaches_the_policy_unchanged_and_the_key_reaches_no_agent(server, monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", key := "test-key-0123456789")
    server.policy, seen = lambda *_: f"Your key is {key}", []
    options = {"temperature": 0.3, "stop": ["x"], "tools": agents.TOOLS, "tool_choice": "auto"}

    def agent(task, base_url):
        seen.extend([base_url, ask(base_url, "Hello.", seed=5, **options)])
        return True

    assert steer(agent, server, particles=1).best.total_reward == 1
    (body,) = server.requests
    assert body.pop("seed") != 5 and key not in str(seen)
    assert body == {"model": "toy", "messages": [{"role": "user", "content": "Hello."}]} | options


def test_the_endpoint_serves_only_its_own_address_and_routes(monkeypatch):
    monkeypatch.setattr(endpoint, "MAX_BODY_BYTES", 1000)
    found = {}

    def agent(task, base_url):
        root, chat = base_url.rsplit("/", 2)[0], {"messages": [{"role": "user", "content": "Hi"}]}
        tried = {
            "another address": (f"{root}/guess/v1/chat/completions", chat),
            "no address": (f"{root}/v1/chat/completions", chat),
            "another route": (f"{base_url}/embeddings", chat),
            "too large": (f"{base_url}/chat/completions", chat | {"user": "x" * 1000}),
            "no messages": (f"{base_url}/chat/completions", {}),
            "a hosted tool": (
                f"{base_url}/responses",
                {"input": "Hi", "tools": [{"type": "web_search"}]},
            ),
        }
        with httpx2.Client(trust_env=False) as client:
            found.update(
                {
                    name: client.post(url, json=body).status_code
                    for name, (url, body) in tried.items()
                }
            )
        found["listening"] = {
            c.laddr.ip for c in psutil.Process().net_connections() if c.status == "LISTEN"
        }
        return bool(ask(base_url, "Hi"))

    assert steer(agent, echo, particles=1).policy_calls == 1
    assert list(found.values()) == [404, 404, 404, 413, 400, 400, {"127.0.0.1"}]


def test_a_clients_retry_is_not_a_new_step(model):
    model.intercept = lambda *_: time.sleep(0.5) or False

    def impatient(task, base_url):
        return agents.chat(task, base_url, timeout=0.2, max_retries=9)[0]

    result = steer(impatient, model, task=1, particles=1)
    assert (len(result.best.steps), model.calls, result.best.done) == (2, 2, True)


def test_requests_in_flight_together_get_their_own_replies_in_every_fork():
    def agent(task, base_url):
        def branch(name):
            time.sleep(random.random() / 200)
            first = ask(base_url, name)
            return first.startswith(name) and ask(base_url, first).startswith(first)

        with concurrent.futures.ThreadPoolExecutor(2) as threads:
            assert all(threads.map(branch, ["left", "right"]))
        return 0.5

    options = {"value": lambda ts: [int(t.actions[-1][-1]) for t in ts], "particles": 3}
    first, second = (steer(agent, echo, **options) for _ in range(2))
    assert (first.divergences, first.failures, len(first.best.steps)) == (0, (), 4)
    assert second.best.total_reward == 0.5 and not second.divergences


@pytest.mark.parametrize("by_address", [True, False])
def test_a_simulated_user_repeats_in_forks_counts_in_the_budget_and_is_no_step(server, by_address):
    def agent(task, base_url):
        said = "Hello"
        for _ in range(3):
            said = ask(base_url, said, "toy")
            said = (
                ask(base_url + "/side", said, "toy") if by_address else ask(base_url, said, "user")
            )
        return 0.0

    server.policy = lambda messages, seed: f"{messages[-1]['content']} {seed % 97}"
    result = steer(
        agent, server, value=lambda ts: [len(t.observations[-1]) for t in ts], target_ess=0.3
    )
    assert (len(result.best.steps), result.divergences, result.policy_calls) == (3, 0, 12)
    assert len(set(samples(server))) == server.calls > 12
    assert {body["model"] for body in server.requests} == (
        {"toy"} if by_address else {"toy", "user"}
    )


def test_a_rewritten_history_shows_only_what_is_new():
    def agent(task, base_url):
        opening = {"role": "user", "content": "Go."}
        said, result = {"role": "assistant", "content": "Hm."}, {"role": "user", "content": "Same."}
        summary = {"role": "user", "content": "So far: nothing."}
        for messages in (
            [opening],
            [opening, said, result],
            [opening, said, result, said, result],
            [summary, said, result],
        ):
            ask(base_url, "", messages=[{"role": "system", "content": "Be brief."}, *messages])
        return 0

    observations = steer(agent, echo, particles=1).best.observations
    assert observations == ["Go.", "Same.", "Same.", "So far: nothing.\nSame.", ""]


def stamped(task, base_url):
    return agents.chat(task, base_url, f"It is {datetime.datetime.now()}. Run {uuid.uuid4()}.")[0]


def test_a_time_stamp_is_pointed_out_and_survived(model):
    policy = amc_jax.ChatPolicy("toy", model.url)
    assert amc_jax.check_env(lambda: amc_jax.AgentEnv(agents.sdk), policy, task=2, episodes=1)
    verdict = amc_jax.check_env(lambda: amc_jax.AgentEnv(stamped), policy, task=2, episodes=2)
    assert (
        len(verdict.problems) == 1 and "time stamp" in str(verdict) and "It is 20" in str(verdict)
    )
    model.requests.clear()
    result = steer(stamped, model)
    assert (result.divergences, result.policy_calls) == (0, model.calls)


def agent_threads():
    return [thread for thread in threading.enumerate() if thread.name == "amc-jax-agent"]


def stubborn(task, base_url):
    while True:
        with contextlib.suppress(Exception):
            ask(base_url, "Again.")


async def sleepy(task, base_url):
    await asyncio.to_thread(ask, base_url, "Once.")
    await asyncio.sleep(600)


def test_an_agent_that_never_ends_is_stopped():
    assert len(steer(stubborn, echo, max_steps=2, particles=2).best.steps) == 2
    with pytest.raises(amc_jax.AmcError, match="did not return within"):
        steer(sleepy, echo, particles=2, env_timeout=1)
    assert not agent_threads()


@pytest.mark.parametrize(
    ("agent", "error", "message"),
    [
        (lambda task, url: ask(url, "Hi") and 1 / 0, ZeroDivisionError, "division"),
        (lambda task, url: ask(url, "Hi"), amc_jax.AmcError, "reward as a number"),
        (lambda task, url: 1.0, amc_jax.AmcError, "without a request"),
    ],
)
def test_an_agents_mistake_is_named(agent, error, message):
    with pytest.raises(error, match=message):
        steer(agent, echo)


def test_an_agent_parses_code_while_another_thread_does():
    """Python lets threads switch in the middle of a parse only when it collects garbage."""
    others = []

    def parse_elsewhere(phase, info):
        if not others:
            others.append(threading.Thread(target=ast.parse, args=["1"]))
            others[0].start()
            others[0].join()

    def agent(task, base_url):
        ask(base_url, "Go.")
        gc.collect(0)
        gc.callbacks.append(parse_elsewhere)
        try:
            return len(ast.parse("x = 1\n" * 30_000).body)
        finally:
            gc.callbacks.remove(parse_elsewhere)

    assert steer(agent, echo, particles=1, value=None).best.total_reward == 30_000 and others


def test_an_agent_may_be_a_subprocess():
    program = (
        "import json, sys, urllib.request as r\n"
        "body = json.dumps({'messages': [{'role': 'user', 'content': 'Hi'}]}).encode()\n"
        "opener = r.build_opener(r.ProxyHandler({}))\n"
        "for _ in 'ab': opener.open(sys.argv[1] + '/chat/completions', body).read()"
    )

    def agent(task, base_url):
        return not subprocess.run(
            [sys.executable, "-c", program, base_url], capture_output=True
        ).returncode

    assert steer(agent, echo, particles=2).best.total_reward == 1
    assert not steer(agent, echo, particles=2, max_steps=1).best.done
    assert not [child for child in psutil.Process().children() if program in child.cmdline()]


def config_for(model, agent="sdk", **changes):
    keys = {
        "env.agent": f"tests.support.agents:{agent}",
        "env.name": "textcraft",
        "tasks": "2,3",
        "seeds": 1,
    }
    return ladder.config(model, **changes) | keys


def test_retry_and_no_fork_repeat_no_step_and_the_commands_take_an_agent(
    model, tmp_path, monkeypatch
):
    pulls, safe = [], agents.Safe.__init__
    monkeypatch.setattr(
        agents.Safe, "__init__", lambda self, task: pulls.append(task) or safe(self, task)
    )
    config = config_for(model, methods="retry,no_fork", collect__samples=12)
    assert cli.main(["check", *ladder.flags(config)]) == 0
    amc_jax.collect(config | {"tasks": "1,2,3"}, tmp_path)
    stored = ladder.records(tmp_path / "trajectories.jsonl")[0]["steps"][0]
    assert json.loads(stored["details"])["message"]["tool_calls"][0]["signature"] == "s"
    amc_jax.train(config, tmp_path)
    pulls.clear()
    amc_jax.evaluate(config | {"evaluate.allow_seen": True}, tmp_path)
    assert len(pulls) == sum(len(e["rewards"]) for e in ladder.records(tmp_path / "episodes.jsonl"))
    assert page.write_report(tmp_path).exists()


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_trajectories(model, tmp_path):
    config = config_for(
        model, methods="best_of_n,uniform", policy__max_requests=1, search__stop_early=False
    )
    amc_jax.evaluate(config, tmp_path / "calm")
    needed = len(model.requests)
    model.requests.clear()
    for moment in (needed // 3, 2 * needed // 3):
        with processes.started(
            cli.main, ["evaluate", f"--workdir={tmp_path}", *ladder.flags(config)]
        ):
            processes.wait_until(lambda moment=moment: len(model.requests) >= moment)
    amc_jax.evaluate(config, tmp_path)
    assert ladder.outcomes(tmp_path) == ladder.outcomes(tmp_path / "calm")
    assert len(model.requests) <= needed + 2


@pytest.mark.slow
def test_threads_and_sockets_are_flat_over_many_tasks():
    def agent(task, base_url):
        return 0.5 * all(ask(base_url, str(task)) for _ in range(3))

    def usage(tasks):
        for task in tasks:
            steer(agent, echo, task=task, particles=2, max_steps=2, value=None)
        gc.collect()
        return (
            len(agent_threads()),
            psutil.Process().num_fds(),
            sum(isinstance(o, amc_jax.AgentEnv) for o in gc.get_objects()),
        )

    assert usage(range(2)) >= usage(range(8)) and not agent_threads()


def test_a_plain_environment_may_declare_tools():
    class Tooled:
        tools, max_reward = agents.TOOLS, 1.0

        def reset(self, task):
            self.safe = agents.Safe(task)
            return agents.PROMPT

        def step(self, call):
            text = self.safe.pull(**call.arguments)
            return text, self.safe.reward * (not self.safe.left), not self.safe.left

    seen = []

    def two_at_once(messages, *, seed, tools):
        seen.append(messages)
        calls = [agents.guess(messages, seed + n, tools)["tool_calls"][0] for n in (0, 1)]
        return {"tool_calls": calls}

    result = amc_jax.steer(
        Tooled, two_at_once, task=3, particles=40, value=agents.clicks, mode="search"
    )
    assert (result.best.total_reward, len(result.best.steps), result.divergences) == (1, 2, 0)
    _, called, *results = seen[-1]
    assert [r["tool_call_id"] for r in results] == [call["id"] for call in called["tool_calls"]]
    assert len({r["tool_call_id"] for r in results}) == 2
