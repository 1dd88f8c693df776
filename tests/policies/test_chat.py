import asyncio
import time

import pytest

import amc_jax
from amc_jax.errors import RunStopped, ServiceError
from amc_jax.policies import billing
from amc_jax.policies.settings import PolicySettings
from amc_jax.protocols import Request
from tests.support import ladder, processes
from tests.support.chat_server import error

CHAT = ladder.play(0, ["wait"] * 8).messages("System.")


def sample(server, count=1, **options):
    policy = amc_jax.ChatPolicy("toy", server.url, **options)
    return asyncio.run(policy.sample(Request(CHAT, tuple(range(0, 1000 * count, 1000)))))


def test_twins_share_a_request_and_no_two_samples_share_a_seed(server):
    policy = amc_jax.ChatPolicy("toy", server.url)
    result = amc_jax.steer(
        ladder.Ladder, policy, task=0, particles=8, max_steps=4, value=lambda ts: [0] * len(ts)
    )
    seeds = [body["seed"] + i for body in server.requests for i in range(body.get("n", 1))]
    assert server.requests[0]["n"] == 8
    assert all(body.get("n") != 1 for body in server.requests)
    assert len(set(seeds)) == len(seeds) == result.policy_calls


def test_an_ignored_n_is_made_up_for(server):
    server.intercept = lambda body, _: (200, server.completion(body | {"n": 1}))
    assert len(set(sample(server, 5))) == len(server.requests) == 5


@pytest.mark.parametrize(
    ("parameter", "refusal"),
    [
        ("max_tokens", error(400, "Unsupported", code="unsupported_parameter", param="max_tokens")),
        ("temperature", error(400, "Unsupported", code="unsupported_value", param="temperature")),
        ("top_p", error(400, "top_p is not supported with this model")),
        ("seed", (400, [{"error": {"code": 400, "message": 'Unknown name "seed"'}}])),
        ("n", error(400, "n: Input should be less than or equal to 1")),
        ("n", error(500, "Only one completion choice is allowed")),
    ],
)
def test_a_refused_parameter_is_dropped(server, parameter, refusal):
    server.intercept = lambda body, _: parameter in body and refusal
    assert len(set(sample(server, 3))) == 3
    assert sum(parameter in body for body in server.requests) == 1
    assert 4096 in (server.requests[-1].get(k) for k in ("max_tokens", "max_completion_tokens"))


@pytest.mark.parametrize(
    "overflow",
    [
        error(400, code="context_length_exceeded"),
        (400, {"message": "This model's maximum context length is 99 tokens"}),
        error(400, type="exceed_context_size_error"),
    ],
)
def test_an_overflow_drops_the_oldest_turns(server, overflow):
    server.intercept = lambda body, _: len(body["messages"]) > 8 and overflow
    sample(server)
    assert server.requests[-1]["messages"] == CHAT[:2] + CHAT[-4:]


def test_retry_after_is_respected(server):
    times = []

    def limited(body, handler):
        times.append(time.monotonic())
        return len(times) == 1 and error(429, headers={"Retry-After": "1"})

    server.intercept = limited
    sample(server)
    assert times[1] - times[0] >= 1


@pytest.mark.parametrize(
    "failure", [error(500), (200, {"error": {"code": 502}}), (200, {"choices": []})]
)
def test_retries_are_bounded(server, failure):
    server.intercept = lambda *_: failure
    with pytest.raises(ServiceError):
        sample(server, retries=1)
    assert len(server.requests) == 2


@pytest.mark.parametrize(
    ("failure", "message"),
    [
        (error(401), "OPENAI_API_KEY"),
        (error(429, code="insufficient_quota"), "quota"),
        ((200, {"error": {"code": 402, "message": "No credit"}}), "credit"),
        (error(404), "no model 'toy'"),
    ],
)
def test_a_hopeless_failure_stops_at_once(server, failure, message):
    server.intercept = lambda *_: failure
    with pytest.raises(RunStopped, match=message):
        sample(server)
    assert len(server.requests) == 1


def test_a_refusal_is_an_empty_reply_and_a_huge_one_is_refused(server):
    server.policy = lambda *_: None
    assert sample(server) == [""]
    server.policy = lambda *_: "x" * 1_000_001
    with pytest.raises(ServiceError, match="limit"):
        sample(server)


def test_a_server_that_is_not_there_stops_the_run():
    policy = amc_jax.ChatPolicy("toy", f"http://127.0.0.1:{processes.free_port()}/v1")
    with pytest.raises(RunStopped, match="Cannot reach"):
        asyncio.run(policy(CHAT))


def test_a_missing_key_is_found_before_any_request():
    with pytest.raises(amc_jax.AmcError, match="export OPENAI_API_KEY"):
        amc_jax.ChatPolicy("gpt-4.1-mini")


def test_prices_come_from_the_config_or_the_table_or_are_unknown():
    own = PolicySettings("toy", input_price=2, cached_price=1, output_price=10)
    assert billing.dollars(own, 3e6, 1e6, 1e6) == pytest.approx(15)
    assert billing.dollars(PolicySettings("gpt-4.1-mini"), 1e5, 0, 1e5) == pytest.approx(0.2)
    assert billing.dollars(PolicySettings("gpt-4.1-mini", "http://127.0.0.1:1/v1"), 1, 0, 1) is None
