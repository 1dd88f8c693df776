import asyncio
import json
import os
import ssl
import subprocess

import openai
import pytest

import amc_jax
from amc_jax.errors import RunStopped, ServiceError, TaskError
from tests.support import ladder
from tests.support.chat_server import ChatServer, error
from tests.support.serving import JsonServer

CHAT = [{"role": "user", "content": "Go."}]


def ask(url, messages=CHAT, **options):
    return asyncio.run(amc_jax.ChatPolicy("toy", url, **options)(messages))


@pytest.mark.parametrize(
    "usage",
    [
        {"prompt_tokens": 12, "completion_tokens": 1, "total_tokens": 399},
        {
            "prompt_tokens": 12,
            "completion_tokens": 1,
            "completion_tokens_details": {"reasoning_tokens": 386},
        },
        {"input_tokens": 12, "output_tokens": 387},
    ],
)
def test_a_token_cap_counts_billed_thinking(server, tmp_path, usage):
    server.intercept = lambda body, _: (200, server.completion(body) | {"usage": usage})
    config = ladder.config(server, methods="single", concurrency=1, budget__tokens=1000)
    with pytest.raises(RunStopped, match="1,197 spent"):
        amc_jax.evaluate(config, tmp_path)
    assert len(server.requests) == 3


def test_a_reply_that_broke_off_is_billed_and_asked_for_again(server, tmp_path):
    def first_breaks(body, handler):
        answer = server.completion(body)
        answer["choices"][0] = {
            "message": {"content": "Action: do"},
            "finish_reason": "insufficient_system_resource",
        }
        return len(server.requests) == 1 and (200, answer)

    server.intercept, server.policy = first_breaks, lambda *_: "Action: up"
    config = ladder.config(server, methods="single", tasks=1, seeds=1)
    row = amc_jax.evaluate(config, tmp_path)["methods"]["single"]
    assert (row["policy_calls"], row["input_tokens"], row["server_errors"]) == (3, 400, 1)


def test_no_stored_text_makes_later_requests_fail(server):
    class Odd(ladder.Ladder):
        def step(self, action):
            return {"up": " ", "wait": "half \ud83d"}[action], 0.0, False

    def strict(body, handler):
        texts = [message["content"] for message in body["messages"]]
        return any(not t.strip() or "\ud83d" in t for t in texts) and error(400, "bad content")

    said = iter(["", "<think>Hm", "up", "wait", "up"])
    server.intercept, server.policy = strict, lambda *_: next(said)
    result = amc_jax.steer(
        Odd, amc_jax.ChatPolicy("toy", server.url), task=0, particles=1, max_steps=5
    )
    assert result.best.actions == ["", "", "up", "wait", "up"]


def test_ollama_never_answers_a_chat_of_which_it_dropped_only_the_task(server):
    read = []

    def ollama(body, _):
        kept = list(body["messages"])
        while (tokens := sum(len(m["content"]) // 4 + 5 for m in kept)) > 300:
            del kept[0]
        read.append(kept)
        about = {"system_fingerprint": "fp_ollama", "usage": {"prompt_tokens": tokens}}
        return 200, server.completion(body) | about

    server.intercept, policy = ollama, amc_jax.ChatPolicy("toy", server.url)
    chat = [{"role": "user", "content": "The task. " * 30}]
    for turn in range(20):
        asyncio.run(policy(chat))
        assert read[-1][0] == chat[0], turn
        chat += [{"role": role, "content": f"Turn {turn}. " * 4} for role in ("assistant", "user")]


@pytest.mark.parametrize(
    ("fingerprint", "letters", "is_cut"),
    [("fp_ollama", 4200, True), ("fp_ollama", 2000, False), ("fp_other", 4200, False)],
)
def test_a_chat_that_ollama_cut_is_an_overflow(server, fingerprint, letters, is_cut):
    about = {"system_fingerprint": fingerprint, "usage": {"prompt_tokens": 502}}
    server.intercept = lambda body, _: (200, server.completion(body) | about)
    older = [{"role": role, "content": "x" * (letters // 4)} for role in ["assistant", "user"] * 2]
    asyncio.run(amc_jax.ChatPolicy("toy", server.url)([{"role": "user", "content": "Go."}, *older]))
    answered = server.requests[-1]["messages"]
    assert (len(server.requests) > 1) == is_cut and answered[0]["content"].startswith("Go.")
    assert fingerprint != "fp_ollama" or sum(len(m["content"]) for m in answered) < 6 * 502


@pytest.mark.parametrize(
    ("name", "options", "is_dropped"),
    [
        ("top_p", {}, True),
        ("top_p", {"top_p": 0.5}, False),
        ("reasoning_effort", {"reasoning_effort": "none"}, False),
    ],
)
def test_only_our_own_defaults_are_dropped(server, name, options, is_dropped):
    refusal = error(400, f"Unsupported parameter: {name}", param=name, code="unsupported_parameter")
    server.intercept = lambda body, _: name in body and refusal
    if is_dropped:
        assert ask(server.url, **options)
    else:
        with pytest.raises(RunStopped, match=f"refuses {name}=.*which you set"):
            ask(server.url, **options)


@pytest.mark.parametrize("copies", [True, False])
def test_copies_of_one_reply_do_not_make_the_particles_alike(server, copies):
    def copied(body, handler):
        completion = server.completion(body)
        return 200, completion | {"choices": completion["choices"][:1] * body.get("n", 1)}

    server.intercept = copied
    if not copies:  # Its separate replies are equal too, so requests may stay shared.
        server.policy = lambda messages, seed: "up"
    policy = amc_jax.ChatPolicy("toy", server.url)
    for task in range(2):
        result = amc_jax.steer(ladder.Ladder, policy, task=task, particles=6, max_steps=1)
        assert len({t.steps[0].reply for t in result.trajectories}) == (6 if copies else 1)
    assert sum("n" in body for body in server.requests) == (1 if copies else 2)


@pytest.mark.parametrize("copies", [True, False])
def test_a_run_checks_for_copies_only_once_over_all_its_commands(server, tmp_path, copies):
    def copied(body, handler):
        completion = server.completion(body)
        return 200, completion | {"choices": completion["choices"][:1] * body.get("n", 1)}

    server.intercept = copied
    if not copies:
        server.policy = lambda messages, seed: "up"
    config = ladder.config(server, methods="best_of_n", seeds=1, concurrency=1)
    config |= {"search.max_steps": 1, "search.particles": 6}
    amc_jax.collect(config | {"tasks": "1,2,3", "collect.samples": 6}, tmp_path)
    server.requests.clear()
    amc_jax.evaluate(config | {"tasks": "4"}, tmp_path)
    assert len(server.requests) == (6 if copies else 1)


def test_a_flagged_task_fails_alone_with_its_reason(server, tmp_path):
    flagged = error(403, "Your input was flagged for violence")
    server.intercept = lambda body, _: "ladder 1." in body["messages"][0]["content"] and flagged
    config = ladder.config(server, methods="single,best_of_n,uniform", tasks="1,2", seeds=3)
    for _ in range(2):
        row = amc_jax.evaluate(config, tmp_path)["methods"]["uniform"]
        assert (row["episodes"], row["failed"]) == (3, 3) and "flagged" in row["failures"]["1"]


@pytest.mark.parametrize(
    ("failure", "kind", "message"),
    [
        (error(400, "Your credit balance is too low to access the API."), RunStopped, "credit"),
        (error(403, "Key limit exceeded"), RunStopped, "credit"),
        (error(400, "API key not valid. Please pass a valid API key."), RunStopped, "API key"),
        (error(403, "Forbidden"), RunStopped, "API key"),
        (error(400, "Model Not Exist"), RunStopped, "no model"),
        (error(400, "Filtered", code="content_filter"), TaskError, "refused this task"),
        (error(413, "Request too large", code="rate_limit_exceeded"), TaskError, "rate limit"),
        (error(429, "Check your plan and billing details."), ServiceError, "rate limit"),
    ],
)
def test_an_error_is_sorted_by_whom_it_concerns(server, failure, kind, message):
    server.intercept = lambda *_: failure
    with pytest.raises(kind, match=message):
        ask(server.url, retries=0)
    assert len(server.requests) == 1


@pytest.mark.parametrize(
    "refusal",
    [
        error(422, "Input validation error: `inputs` tokens + `max_new_tokens` must be <= 4096"),
        error(400, "The input token count (9) exceeds the maximum number of tokens allowed (8)."),
    ],
)
def test_an_overlong_observation_loses_its_middle_and_the_history_stays(server, refusal):
    server.intercept = lambda body, _: len(json.dumps(body)) > 9000 and refusal
    chat = ladder.play(0, ["wait"] * 4).messages()
    chat[4]["content"] = "Start" + "x" * 80_000 + "end"
    ask(server.url, chat)
    sent = server.requests[-1]["messages"]
    assert sent[:4] + sent[5:] == chat[:4] + chat[5:]
    assert sent[4]["content"].startswith("Start") and sent[4]["content"].endswith("end")


@pytest.mark.parametrize(
    "variables",
    [
        {"HTTP_PROXY": "{proxy}"},
        {"ALL_PROXY": "http://{proxy}"},
        {"HTTP_PROXY": "http://{proxy}", "NO_PROXY": "127.0.0.0/8"},
        {"HTTP_PROXY": "http://{proxy}", "NO_PROXY": "127.0.0.1"},
        {"HTTPS_PROXY": "http://{proxy}"},
    ],
)
def test_proxies_are_chosen_as_the_sdk_chooses_them(server, monkeypatch, variables):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    server.policy = lambda *_: "direct"
    with ChatServer(lambda *_: "proxied") as proxy:
        for name, value in variables.items():
            monkeypatch.setenv(name, value.format(proxy=f"127.0.0.1:{proxy.port}"))
        with openai.OpenAI(base_url=server.url, api_key="none") as sdk:
            expected = sdk.chat.completions.create(model="toy", messages=CHAT)
        assert ask(server.url) == expected.choices[0].message.content


def test_an_untrusted_certificate_is_named_and_can_be_trusted(tmp_path, monkeypatch):
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    command = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=test"
    subprocess.run(
        [
            *command.split(),
            "-addext",
            "subjectAltName=IP:127.0.0.1",
            "-keyout",
            key,
            "-out",
            certificate,
        ],
        check=True,
        capture_output=True,
    )
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)
    server = ChatServer(lambda *_: "hello")
    server.use_tls(context)
    with server:
        with pytest.raises(RunStopped, match=r"TLS.*SSL_CERT_FILE"):
            ask(server.url)
        monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
        assert ask(server.url) == "hello"


class Azure(JsonServer):
    def answer(self, route, body, handler):
        self.seen = handler.path, handler.headers["api-key"], handler.headers["Authorization"]
        return 200, {"choices": [{"message": {"content": "hello"}}]}


def test_azure_gets_the_address_and_key_that_its_sdk_sends(monkeypatch):
    with Azure() as server:
        monkeypatch.setenv("AZURE_OPENAI_ENDPOINT", server.url)
        monkeypatch.setenv("AZURE_OPENAI_API_KEY", "test-key")
        ask("")
        assert server.seen == ("/openai/v1/chat/completions", "test-key", None)
        with openai.AzureOpenAI(api_version="2024-10-21") as sdk:
            sdk.chat.completions.create(model="toy", messages=CHAT)
        expected = server.seen
        ask(server.url + expected[0])
        assert server.seen == expected
        monkeypatch.setenv("OPENAI_API_VERSION", "2024-10-21")
        ask("")
        assert server.seen == expected
