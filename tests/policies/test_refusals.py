"""Refusals that a request can get past: by waiting, by shrinking, or without a parameter."""

import asyncio
import email.utils
import json
import time

import pytest

import amc_jax
from amc_jax.errors import RunStopped, TaskError
from amc_jax.policies.http.faults import Fault
from amc_jax.protocols import Request
from tests.support import agents, ladder
from tests.support.chat_server import error

CHAT = [{"role": "user", "content": "Go."}]
RETRY_INFO = {"@type": "type.googleapis.com/google.rpc.RetryInfo", "retryDelay": "34s"}
USED_UP = {"x-ratelimit-remaining-tokens": "0", "x-ratelimit-reset-tokens": "7.5s"}
USED_UP |= {"x-ratelimit-remaining-requests": "9", "x-ratelimit-reset-requests": "6m0s"}
CROWDED = "This request would exceed your available credits given your current in-flight requests."


def ask(server, messages=CHAT, times=1, **options):
    policy = amc_jax.ChatPolicy("toy", server.url, **options)
    return [asyncio.run(policy(messages)) for _ in range(times)]


@pytest.mark.parametrize(
    ("parameter", "refusal"),
    [
        ("temperature", error(400, "Unsupported", param="temperature")),
        ("max_tokens", error(400, "Unsupported", param="max_tokens")),
        ("max_tokens", error(400, "max_tokens is too large. This model supports at most 128.")),
        ("n", error(400, "n: Input should be less than or equal to 1")),
    ],
)
def test_what_one_model_refuses_is_still_sent_to_another(server, parameter, refusal):
    sent = {"temperature": 0.5, "max_tokens": 999, "n": 2}
    server.intercept = lambda body, _: (
        body["model"] == "side" and body.get(parameter) == sent[parameter] and refusal
    )
    policy = amc_jax.ChatPolicy("toy", server.url, temperature=0.5, max_tokens=999)
    for model in ("side", "toy", "side"):
        asyncio.run(policy.sample(Request(CHAT, (1, 1000), options={"model": model})))
    models = [body["model"] for body in server.requests if body.get(parameter) == sent[parameter]]
    assert models == ["side", "toy"]


def test_the_newer_name_of_the_limit_is_renamed_too(server):
    refusal = error(422, "Extra inputs are not permitted: max_completion_tokens")
    server.intercept = lambda body, _: "max_completion_tokens" in body and refusal
    policy = amc_jax.ChatPolicy("toy", server.url)
    asyncio.run(policy.sample(Request(CHAT, (1,), options={"max_completion_tokens": 77})))
    assert server.requests[-1]["max_tokens"] == 77


@pytest.mark.parametrize(
    "words",
    [
        "max_tokens=4096 cannot be greater than max_model_len=max_total_tokens=2048.",
        "max_completion_tokens is too large: 4096.This model supports at most 2048 tokens.",
        "Error code: 400 - max_tokens: 4096 > 2048, which is the most for model-3-20240307",
        "Invalid max_tokens value, the valid range of max_tokens is [1, 2,048]",
        "`max_tokens` must be less than or equal to `2048`, which is below the `context_window`",
        "max_tokens is too large",
    ],
)
def test_a_reply_limit_above_the_models_own_shrinks_once(server, words):
    def strict(body, handler):
        limit = body.get("max_tokens") or body["max_completion_tokens"]
        return limit > 2048 and error(400, words, param="max_tokens")

    server.intercept = strict
    ask(server, times=2)
    assert [body["max_tokens"] for body in server.requests] == [4096, 2048, 2048]


@pytest.mark.parametrize(
    "words",
    [
        "`max_tokens` must be greater than `thinking.budget_tokens`",
        "Input {'max_tokens': 4096, 'size': 900}: size should be less than 100",
    ],
)
def test_an_error_that_only_mentions_the_limit_does_not_lower_it(server, words):
    server.intercept = lambda *_: error(400, words)
    with pytest.raises(TaskError):
        ask(server)
    assert {b.get("max_tokens") or b.get("max_completion_tokens") for b in server.requests} == {
        4096
    }


OVERFLOWS = [
    "This model's maximum context length is {window} tokens. However, you requested {total} "
    "tokens ({prompt} in the messages, {limit} in the completion).",
    "'max_tokens' or 'max_completion_tokens' is too large: {limit}. This model's maximum context "
    "length is {window} tokens and your request has {prompt} input tokens.",
    "This model's maximum context length is {window} tokens. However, you requested {limit} output "
    "tokens and your prompt contains at least {least} input tokens.",
    "Requested token count exceeds the model's maximum context length of {window} tokens: "
    "{prompt} tokens from the input messages and {limit} tokens for the completion.",
    "The context size is exceeded.",
]


@pytest.mark.parametrize("words", OVERFLOWS)
@pytest.mark.parametrize(("window", "letters"), [(2048, 1600), (1024, 300), (512, 380)])
def test_a_prompt_that_fits_a_small_window_is_answered(server, words, window, letters):
    def small(body, handler):
        prompt, limit = len(body["messages"][0]["content"]), body["max_tokens"]
        if limit > window:
            return error(400, f"max_tokens={limit} cannot be greater than max_model_len={window}.")
        sizes = {"total": prompt + limit, "least": window - limit + 1, "window": window}
        said = words.format(prompt=prompt, limit=limit, **sizes)
        return prompt + limit > window and error(400, said)

    server.intercept = small
    ask(server, [{"role": "user", "content": "x" * letters}])
    assert len(server.requests) < 10 and server.requests[-1]["max_tokens"] >= 64
    assert server.requests[-1]["messages"][0]["content"] == "x" * letters


def test_a_task_that_had_to_be_cut_keeps_room_for_its_reply(server):
    server.intercept = lambda body, _: len(str(body)) > 9000 and error(400, OVERFLOWS[-1])
    ask(server, [{"role": "user", "content": "x" * 20_000}])
    assert server.requests[-1]["max_tokens"] == 1024


def test_a_prompt_that_can_never_fit_fails_its_task(server):
    server.intercept = lambda *_: error(400, "The context size is exceeded.")
    with pytest.raises(TaskError, match="overflow"):
        ask(server)


@pytest.mark.parametrize(
    "refusal",
    [
        error(402, "You requested up to 4096 tokens, but can only afford 3000."),
        error(
            413, "Request too large (TPM): Limit 6000, Requested 7096", code="rate_limit_exceeded"
        ),
        error(429, "Request too large for toy (TPM): Limit 30000, Requested 31096."),
    ],
)
def test_a_request_shrinks_to_what_credit_or_a_rate_limit_allows(server, refusal):
    server.intercept = lambda body, _: body["max_tokens"] > 3000 and refusal
    ask(server, times=2)
    assert [body["max_tokens"] for body in server.requests] == [4096, 3000] * 2


def test_credit_for_no_useful_reply_stops_the_run(server):
    server.intercept = lambda *_: error(402, "You requested 4096 tokens, but can only afford 9.")
    with pytest.raises(RunStopped, match="credit"):
        ask(server)


@pytest.mark.parametrize(
    ("fields", "headers", "seconds"),
    [
        ({"details": [{}, RETRY_INFO]}, {}, 34),
        ({"metadata": {"raw": json.dumps({"error": {"details": [RETRY_INFO]}})}}, {}, 34),
        ({"message": "Please retry in 26.5s."}, {}, 26.5),
        ({"message": "Please try again in 1m2.5s. Need more?"}, {}, 62.5),
        ({"message": "Please try again in 120ms."}, {}, 0.12),
        ({"message": "Please retry after 7 seconds."}, {"retry-after": "3"}, 7),
        ({"metadata": {"retry_after_seconds": 9}}, {}, 9),
        ({"metadata": {"headers": {"Retry-After": "120"}}}, {}, 120),
        ({}, {"retry-after-ms": "1500", "retry-after": "2"}, 1.5),
        ({"message": "Try again in 3 steps."}, {"retry-after": "nan"}, None),
        ({"message": "Limit of 10 per 60s exceeded. Please wait 43 seconds."}, {}, 43),
        ({"resets_in_seconds": 12}, {}, 12),
        ({}, {"x-ratelimit-reset": "4"}, 4),
        ({}, USED_UP, 7.5),
        ({}, USED_UP | {"retry-after": "2"}, 2),
        ({}, USED_UP | {"x-ratelimit-remaining-requests": "0"}, 60),
    ],
)
def test_a_wait_is_found_wherever_it_is_named(fields, headers, seconds):
    text = json.dumps([{"error": {"message": "Slow down."} | fields}])
    assert Fault.read(429, text, headers).wait == pytest.approx(seconds)


@pytest.mark.parametrize(
    "header", ["retry-after", "x-ratelimit-reset", "anthropic-ratelimit-tokens-reset"]
)
@pytest.mark.parametrize(
    "written",
    [
        lambda moment: f"{moment:.0f}",
        lambda moment: f"{moment * 1000:.0f}",
        lambda moment: email.utils.formatdate(moment, usegmt=True),
        lambda moment: time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(moment)),
    ],
)
def test_a_wait_may_be_named_by_its_end(monkeypatch, header, written):
    monkeypatch.setattr(time, "time", lambda: 1.8e9)
    assert Fault.read(429, "", {header: written(1.8e9 + 30)}).wait == 30


def test_a_limit_that_was_not_hit_names_no_wait():
    assert Fault.read(500, "", {"x-ratelimit-reset": "50"}).wait is None


@pytest.mark.parametrize(
    "refusal",
    [
        error(402, CROWDED, {"Retry-After": "1"}),
        error(429, "Check your plan and billing details.", details=[{"retryDelay": "1s"}]),
    ],
)
def test_a_named_wait_is_obeyed(server, refusal):
    times = []

    def limited(body, handler):
        times.append(time.monotonic())
        return times[-1] - times[0] < 1 and refusal

    server.intercept = limited
    ask(server, retries=1)
    assert len(times) == 2


@pytest.mark.parametrize("empty", [{"reasoning_content": ""}, {"reasoning_details": []}])
def test_empty_reasoning_is_sent_back_though_the_agent_drops_it(empty):
    class Thinker(agents.ToolModel):
        def completion(self, body):
            answer = super().completion(body)
            answer["choices"][0]["message"] |= empty
            return answer

    with Thinker() as model:
        policy = amc_jax.ChatPolicy("toy", model.url)
        make_env = lambda: amc_jax.AgentEnv(agents.sdk_responses_streamed)  # noqa: E731
        amc_jax.steer(make_env, policy, task=2, particles=1)
    replies = [m for m in model.requests[-1]["messages"] if m["role"] == "assistant"]
    assert len(replies) == 2 and all(empty.items() <= reply.items() for reply in replies)


EXAMPLE = [*CHAT, {"role": "assistant", "content": "Like this."}, *CHAT]
THOUGHT = [*CHAT, EXAMPLE[1] | {"reasoning_content": "A seed.", "reasoning_details": []}, *CHAT]
LACKING = error(400, "The `reasoning_content` in the thinking mode must be passed back to the API.")
UNWANTED = {"loc": ["body", "messages", 1, "assistant", "reasoning_content"], "input": "A seed."}


@pytest.mark.parametrize("is_agents", [False, True])
def test_a_model_that_needs_reasoning_on_every_reply_gets_it(server, is_agents):
    server.intercept = lambda body, _: "reasoning_content" not in body["messages"][1] and LACKING
    policy = amc_jax.ChatPolicy("toy", server.url)
    for chat in (EXAMPLE, THOUGHT, EXAMPLE):
        asyncio.run(policy.sample(Request(chat, (1,), name="asked" * is_agents)))
    sent = [body["messages"][1].get("reasoning_content") for body in server.requests]
    assert sent == [None, "", "A seed.", ""] and server.requests[-1]["messages"][0] == CHAT[0]


@pytest.mark.parametrize(
    "refusal",
    [
        error(400, "property 'messages.1.assistant.reasoning_content' is unsupported"),
        error(400, "[('messages.1' : property 'reasoning_content' is unsupported)]"),
        error(422, {"detail": [UNWANTED | {"msg": "Extra inputs are not permitted"}]}),
    ],
)
def test_a_field_of_a_reply_that_one_model_refuses_is_still_sent_to_another(server, refusal):
    server.intercept = lambda body, _: (
        body["model"] == "side" and "reasoning_content" in body["messages"][1] and refusal
    )
    policy = amc_jax.ChatPolicy("toy", server.url)
    for model in ("side", "toy", "side"):
        asyncio.run(policy.sample(Request(THOUGHT, (1,), options={"model": model})))
    without = EXAMPLE[1] | {"reasoning_details": []}
    sent = [body["messages"][1] for body in server.requests]
    assert sent == [THOUGHT[1], without, THOUGHT[1], without]
    assert all("seed" in body for body in server.requests)


def test_a_gateways_word_for_the_error_does_not_strip_what_is_needed(server):
    lacking = error(400, LACKING[1]["error"]["message"], type="unknown_error")
    server.intercept = lambda body, _: "reasoning_content" not in body["messages"][3] and lacking
    ask(server, THOUGHT + EXAMPLE[1:])
    assert server.requests[-1]["messages"][1] == THOUGHT[1]


def test_a_server_that_both_needs_and_refuses_a_field_fails_the_task(server):
    refusal = error(400, "property 'reasoning_content' is unsupported")
    server.intercept = lambda body, _: refusal if len(body["messages"][1]) > 2 else LACKING
    with pytest.raises(TaskError, match="passed back"):
        ask(server, EXAMPLE)


def test_an_error_that_only_quotes_a_reply_does_not_strip_it(server):
    refusal = error(400, f"Unsupported for reasoning models: top_p. Input: {THOUGHT[1]}")
    server.intercept = lambda body, _: "top_p" in body and refusal
    ask(server, THOUGHT)
    assert server.requests[-1]["messages"] == THOUGHT


def test_an_unknown_side_model_is_named(server):
    server.intercept = lambda *_: error(404)
    request = Request(ladder.play(0, []).messages(), (1,), options={"model": "side"})
    with pytest.raises(RunStopped, match="no model 'side'"):
        asyncio.run(amc_jax.ChatPolicy("toy", server.url).sample(request))
