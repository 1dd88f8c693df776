"""What the provider said reaches the agent as it was, through each API that an agent may speak."""

import json

import openai
import pytest

import amc_jax
from amc_jax import AgentEnv
from tests.support.agents import TOOLS, ask, post
from tests.support.chat_server import error
from tests.support.forking import forked, rewards
from tests.support.serving import JsonServer

HELLO = [{"role": "user", "content": "Hello."}]
USAGE = {
    "prompt_tokens": 70,
    "completion_tokens": 9,
    "total_tokens": 79,
    "prompt_tokens_details": {"cached_tokens": 30},
}
CUT_CALL = {"id": "c1", "type": "function", "function": {"name": "pull", "arguments": '{"lev'}}
CUSTOM_CALL = {"id": "c1", "type": "custom", "custom": {"name": "patch", "input": "*** a.py"}}
LOGPROBS = {"content": [{"token": "a", "logprob": -0.5, "bytes": [97], "top_logprobs": []}]}
IMAGE = "data:image/png;base64,AAAA"


def says(server, message, reason="stop", **choice):
    choice |= {"message": {"role": "assistant"} | message, "finish_reason": reason}
    server.intercept = lambda *_: (200, {"choices": [choice], "usage": USAGE})


def seen_by_agent(server, function):
    """What `function(base_url)` returns inside a search."""
    found = []
    make_env = lambda: AgentEnv(lambda task, url: found.append(function(url)) or 1)  # noqa: E731
    amc_jax.steer(make_env, amc_jax.ChatPolicy("toy", server.url), particles=1)
    return found[0]


def client(url):
    return openai.OpenAI(base_url=url, api_key="none")


@pytest.mark.parametrize(
    ("message", "reason", "logprobs"),
    [
        ({"content": ""}, "stop", None),
        ({"content": None, "refusal": "I will not."}, "stop", None),
        ({"content": "a"}, "stop", LOGPROBS),
        ({"content": None, "tool_calls": [CUT_CALL]}, "length", None),
        ({"content": None, "tool_calls": [CUSTOM_CALL]}, "tool_calls", None),
        ({"content": "Hm.", "reasoning_content": ""}, "content_filter", None),
    ],
)
def test_a_reply_arrives_as_the_provider_sent_it(server, message, reason, logprobs):
    says(server, message, reason, logprobs=logprobs)
    got = seen_by_agent(server, lambda url: post(f"{url}/chat/completions", {"messages": HELLO}))
    choice = {"message": {"role": "assistant"} | message, "finish_reason": reason}
    assert got.json()["choices"] == [choice | {"index": 0, "logprobs": logprobs}]
    assert got.json()["usage"] == USAGE and len(server.requests) == 1


def test_usage_is_the_providers_in_every_fork_and_else_an_estimate(server):
    counts = []

    def agent(task, base_url):
        for _ in range(3):
            options = {"stream": True, "stream_options": {"include_usage": True}}
            *_, last = client(base_url).chat.completions.create(
                model="a", messages=HELLO, **options
            )
            counts.append((last.usage.prompt_tokens, last.usage.completion_tokens))
        return 1

    server.policy = lambda *_: "Hi."
    forked(lambda: AgentEnv(agent), amc_jax.ChatPolicy("toy", server.url))
    assert set(counts) == {(100, 10)} and len(counts) > 9
    counts.clear()
    forked(lambda: AgentEnv(agent), lambda messages: "Hi.")
    assert len(set(counts)) == 1 and min(counts[0]) > 0


def test_a_reply_that_cannot_be_read_is_still_charged(server):
    broken = {"choices": [{"message": {"tool_calls": [{"type": "new"}]}}], "usage": USAGE}
    server.intercept = lambda *_: len(server.requests) == 1 and (200, broken)
    make_env = lambda: AgentEnv(lambda task, url: bool(ask(url, "Hi.")))  # noqa: E731
    assert (
        amc_jax.Solver(make_env, amc_jax.ChatPolicy("toy", server.url)).solve().tokens == 79 + 110
    )


@pytest.mark.parametrize("through_a_function", [False, True])
@pytest.mark.parametrize(
    ("words", "code"),
    [
        ("JSON mode is not offered.", "unsupported_value"),
        ("This is over the maximum context length.", "context_length_exceeded"),
        ("The prompt was filtered.", "content_filter"),
    ],
)
def test_an_agent_gets_the_errors_that_it_can_handle(server, words, code, through_a_function):
    def agent(task, base_url):
        create = client(base_url).chat.completions.create
        try:
            create(model="a", messages=HELLO, response_format={"type": "json_object"})
        except openai.BadRequestError as refusal:
            replies = [create(model="a", messages=HELLO) for _ in range(2)]
            return refusal.code == code and words in refusal.message and all(replies)
        return 0

    def function(messages, *, options):
        return client(server.url).chat.completions.create(model="toy", messages=messages, **options)

    server.intercept = lambda body, _: "response_format" in body and error(400, words, code=code)
    policy = function if through_a_function else amc_jax.ChatPolicy("toy", server.url)
    result = forked(lambda: AgentEnv(agent), policy, particles=2)
    assert (rewards(result), result.divergences, result.parse_failures) == ([1, 1], 0, 0)
    assert all(body["messages"] == HELLO for body in server.requests)


def test_responses_becomes_a_valid_chat(server):
    def results(number):
        image = {"type": "input_image", "image_url": IMAGE}
        return {"type": "function_call_output", "call_id": f"c{number}", "output": [image]}

    calls = [
        {"type": "function_call", "call_id": f"c{n}", "name": "look", "arguments": "{}"}
        for n in (1, 2)
    ]
    body = {"input": [*HELLO, *calls, results(1), results(2)], "parallel_tool_calls": True}
    seen_by_agent(server, lambda url: post(f"{url}/responses", body).raise_for_status())
    (sent,) = server.requests
    assert [m["role"] for m in sent["messages"]] == ["user", "assistant", "tool", "tool", "user"]
    assert sent["messages"][2]["content"] == "[image]" and "parallel_tool_calls" not in sent
    assert (
        sent["messages"][4]["content"] == [{"type": "image_url", "image_url": {"url": IMAGE}}] * 2
    )


def streamed_response(url, **options):
    with client(url).responses.stream(model="a", input="Hello.", **options) as stream:
        return list(stream)[-1].response


def test_responses_carries_refusals_custom_calls_cuts_and_usage(server):
    says(server, {"refusal": "I will not."})
    response = seen_by_agent(server, streamed_response)
    assert response.output[0].content[0].refusal == "I will not."
    assert (response.usage.input_tokens_details.cached_tokens, response.usage.total_tokens) == (
        30,
        79,
    )
    says(server, {"tool_calls": [CUSTOM_CALL]}, "length")
    tools = [{"type": "custom", "name": "patch"}]
    response = seen_by_agent(server, lambda url: streamed_response(url, tools=tools))
    assert (response.output[0].input, response.status) == ("*** a.py", "incomplete")
    assert server.requests[-1]["tools"] == [{"type": "custom", "custom": {"name": "patch"}}]


SIGNED = [
    {"type": "thinking", "thinking": "Red?", "signature": "sig"},
    {"type": "redacted_thinking", "data": "xyz"},
]


@pytest.mark.needs("agents")
@pytest.mark.parametrize("is_streamed", [False, True])
@pytest.mark.parametrize("thinking", [{"thinking_blocks": SIGNED}, {"reasoning_content": "Red?"}])
def test_the_anthropic_sdk_gets_thinking_calls_and_usage_and_sends_them_back(
    server, is_streamed, thinking
):
    import anthropic

    call = CUT_CALL | {"function": {"name": "pull", "arguments": '{"lever": "red"}'}}
    says(server, said := {"content": "Pulling.", "tool_calls": [call]} | thinking, "tool_calls")
    image = {
        "type": "image",
        "source": {"type": "base64", "media_type": "image/png", "data": "AAAA"},
    }
    asked = {
        "model": "a",
        "system": [{"type": "text", "text": "Be brief.", "cache_control": {"type": "ephemeral"}}],
        "tools": [{"name": "pull", "description": "Pulls a lever.", "input_schema": {"a": 1}}],
        "tool_choice": {"type": "any"},
        "thinking": {"type": "enabled", "budget_tokens": 1024},
    }

    def converse(url):
        api = anthropic.Anthropic(base_url=url, api_key="none").messages

        def send(messages):
            if not is_streamed:
                return api.create(messages=messages, max_tokens=2000, **asked)
            with api.stream(messages=messages, max_tokens=2000, **asked) as stream:
                return stream.get_final_message()

        first = send(HELLO)
        content = [{"type": "text", "text": "Jammed."}, image]
        result = {"type": "tool_result", "tool_use_id": "c1", "is_error": True, "content": content}
        turns = [
            {"role": "assistant", "content": first.content},
            {"role": "user", "content": [result]},
        ]
        send(HELLO + turns)
        return first, api.count_tokens(messages=HELLO, **asked).input_tokens

    reply, counted = seen_by_agent(server, converse)
    assert (reply.content[0].thinking, reply.content[-2].text) == ("Red?", "Pulling.")
    assert (reply.content[-1].input, reply.stop_reason) == ({"lever": "red"}, "tool_use")
    usage = reply.usage
    assert (usage.input_tokens, usage.cache_read_input_tokens, usage.output_tokens) == (40, 30, 9)
    assert counted > 0 and len(server.requests) == 2
    sent = server.requests[1]
    assert sent["messages"] == [
        {"role": "system", "content": "Be brief."},
        *HELLO,
        {"role": "assistant"} | said,
        {"role": "tool", "tool_call_id": "c1", "content": "Error: Jammed."},
        {"role": "user", "content": [{"type": "image_url", "image_url": {"url": IMAGE}}]},
    ]
    assert sent["tools"][0]["function"] == TOOLS[0]["function"] | {"parameters": {"a": 1}}
    assert (sent["tool_choice"], sent["thinking"]) == ("required", asked["thinking"])


@pytest.mark.parametrize("route", ["messages", "v1/messages"])
def test_messages_is_served_with_and_without_a_second_v1(server, route):
    says(server, {"tool_calls": [CUT_CALL]}, "length")
    body = {"model": "a", "max_tokens": 5, "messages": HELLO}
    reply = seen_by_agent(server, lambda url: post(f"{url}/{route}", body)).json()
    assert (reply["type"], reply["stop_reason"]) == ("message", "max_tokens")


class OtherProvider(JsonServer):
    """It speaks only Messages and Responses, and wants its signature back."""

    def answer(self, route, body, handler):
        self.last = body
        if route == "/v1/messages":
            content = [SIGNED[0], {"type": "tool_use", "id": "t1", "name": "pull", "input": {}}]
            head = {"id": "m", "type": "message", "role": "assistant", "stop_reason": "tool_use"}
            usage = {"input_tokens": 1000, "output_tokens": 100}
            return 200, head | {"model": body["model"], "content": content, "usage": usage}
        assert route == "/v1/responses"
        call = {"type": "function_call", "id": "f", "call_id": "t1", "name": "pull"}
        head = {"id": "r", "object": "response", "created_at": 1, "status": "completed"}
        usage = {"input_tokens": 1000, "output_tokens": 100, "total_tokens": 1100}
        output = [call | {"arguments": "{}", "status": "completed"}]
        return 200, head | {"model": body["model"], "output": output, "usage": usage}


@pytest.mark.needs("agents")
@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "path"), [("anthropic/claude-sonnet-4-5", ""), ("openai/responses/gpt-4.1", "/v1")]
)
def test_litellm_makes_a_metered_policy_of_a_model_with_another_api(model, path):
    import litellm

    def agent(task, base_url):
        create = client(base_url).chat.completions.create
        reply = create(model="a", messages=HELLO, tools=TOOLS)
        (call,) = reply.choices[0].message.tool_calls
        said = {"role": "assistant", "tool_calls": [call.model_dump()]}
        result = {"role": "tool", "tool_call_id": call.id, "content": "It clicks."}
        create(model="a", messages=[*HELLO, said, result], tools=TOOLS)
        return reply.usage.prompt_tokens == 1000

    with OtherProvider() as provider:
        address = {"api_base": provider.url + path, "api_key": "none"}

        def policy(messages, *, options):
            return litellm.completion(messages=messages, **{"model": model} | options, **address)

        result = amc_jax.Solver(lambda: AgentEnv(agent), policy).solve()
    assert (result.best.total_reward, result.tokens, result.estimated) == (1, 2200, False)
    assert result.dollars == pytest.approx(
        sum(litellm.cost_per_token(model.split("/")[-1], 2000, 200))
    )
    assert ('"signature": "sig"' in json.dumps(provider.last)) == (not path)
