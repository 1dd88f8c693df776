"""Requests as real coding agents send them: namespaces, random ids, and long histories."""

import gc
import random
import tracemalloc

import pytest

import amc_jax
from amc_jax import AgentEnv
from amc_jax.agents.proxy import messages
from amc_jax.agents.proxy.endpoint import Refusal
from tests.support.agents import ask, post
from tests.support.forking import forked, resumed


def test_tools_in_namespaces_are_served_also_where_names_clash():
    def group(space, *names):
        tools = [{"type": "function", "name": name, "parameters": {}} for name in names]
        return {"type": "namespace", "name": space, "description": "", "tools": tools}

    def agent(task, base_url):
        body = {"tools": [group("a", "run", "find"), group("b", "find")]}
        body["input"] = [{"role": "user", "content": "Go."}]
        calls = post(f"{base_url}/responses", body).json()["output"]
        results = [
            {"type": "function_call_output", "call_id": c["call_id"], "output": "ok"} for c in calls
        ]
        body["input"] += calls + results
        return post(f"{base_url}/responses", body).is_success, [
            (c["namespace"], c["name"]) for c in calls
        ]

    def policy(messages, *, tools):
        names = [tool["function"]["name"] for tool in tools]
        assert names == ["run", "a__find", "b__find"]
        if messages[1:]:
            assert [call["function"]["name"] for call in messages[1]["tool_calls"]] == names
            return "Done."
        return {"tool_calls": [{"function": {"name": name, "arguments": "{}"}} for name in names]}

    best = amc_jax.steer(lambda: AgentEnv(agent), policy, particles=1).best
    assert (best.total_reward, best.output) == (1, [("a", "run"), ("a", "find"), ("b", "find")])


@pytest.mark.parametrize("then", [lambda answer: 0, lambda answer: answer.raise_for_status()])
def test_a_refused_request_is_named(then):
    def agent(task, base_url):
        return then(post(f"{base_url}/responses", {"input": "Go.", "tools": [{"type": "mcp"}]}))

    with pytest.raises(amc_jax.InputError, match=r"was refused.*responses.*not mcp"):
        amc_jax.steer(lambda: AgentEnv(agent), str, particles=1)


def chunked(task, base_url):
    texts = (f"Output\nChunk ID: x{random.randrange(10**6)}\nStep {step}" for step in range(3))
    return all(ask(base_url, text) for text in texts)


def test_ignored_text_lets_forks_and_resumes_through_and_check_suggests_it(tmp_path):
    def policy(messages, *, seed):
        assert "Chunk ID: x" in messages[0]["content"]
        return "Done."

    assert r'ignore=[r"Chunk ID: \w+"]' in str(amc_jax.check_env(lambda: AgentEnv(chunked), policy))
    make_env = lambda: AgentEnv(chunked, ignore=[r"Chunk ID: \w+"])  # noqa: E731
    assert forked(make_env, policy).divergences == 0
    assert resumed(make_env, policy, tmp_path, stop_after=2)[1] == 3
    for wrong in (["("], [r"\d*"], 7):
        with pytest.raises(amc_jax.InputError, match="ignore"):
            AgentEnv(chunked, ignore=wrong)


@pytest.mark.parametrize(
    ("route", "field"), [("chat/completions", "messages"), ("responses", "input")]
)
def test_a_copy_does_not_keep_every_request_whole(route, field):
    held = []

    def agent(task, base_url):
        history = []
        for step in range(40):
            history.append({"role": "user", "content": f"{step} {'x' * 4000}"})
            post(f"{base_url}/{route}", {field: history}).raise_for_status()
            history.append({"role": "assistant", "content": "Go on."})
            if step == 0:
                tracemalloc.start()
        gc.collect()
        held.append(tracemalloc.get_traced_memory()[0])
        tracemalloc.stop()
        return 1

    amc_jax.steer(lambda: AgentEnv(agent), lambda messages: "Go on.", particles=1, max_steps=40)
    assert held[0] < 40 * 41 / 2 * 4000 * 0.7  # The size of all the requests together.


def test_a_tool_results_status_and_a_messages_clear_at_are_honoured():
    def chat(status):
        result = {"type": "tool_result", "tool_use_id": "1", "content": "No.", "status": status}
        passing = {"role": "system", "clear_at": "next_user_message"}
        turns = [passing | {"content": "Old."}, {"role": "user", "content": [result]}]
        body = {"messages": [*turns, passing | {"content": "New."}]}
        return [message["content"] for message in messages.as_chat(body)["messages"]]

    assert (chat("failed"), chat("completed")) == (["Error: No.", "New."], ["No.", "New."])
    with pytest.raises(Refusal, match="status"):
        chat("running")


def test_a_tools_input_examples_reach_the_model():
    tool = {"name": "add", "input_schema": {"type": "object"}, "input_examples": [{"a": 41}]}
    body = {"model": "m", "messages": [{"role": "user", "content": "Go."}], "tools": [tool]}
    assert '{"a": 41}' in messages.as_chat(body)["tools"][0]["function"]["description"]
