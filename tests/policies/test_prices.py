"""The price table's own reading of each response is the peer."""

import genai_prices
import pytest

import amc_jax
from amc_jax.errors import RunStopped
from amc_jax.policies.billing import billed
from amc_jax.policies.settings import PolicySettings
from tests.support import ladder

MODEL, ASKED = "gpt-5.6-terra", {"messages": []}
PLAIN = {"prompt_tokens": 10_000, "completion_tokens": 100}
WRITTEN = PLAIN | {"prompt_tokens_details": {"cached_tokens": 500, "cache_write_tokens": 9000}}
HEARD = PLAIN | {"prompt_tokens_details": {"audio_tokens": 9000}}
CALL = {"name": "climb", "arguments": "{}"}
RESPONSES = {
    "chat": {"choices": [{"message": {"tool_calls": [{"function": CALL}]}}], "usage": PLAIN},
    "responses": {
        "output": [{"type": "reasoning"}, {"type": "function_call", "call_id": "c"} | CALL],
        "usage": {"input_tokens": 10_000, "output_tokens": 100},
    },
    "ollama": {
        "message": {"role": "assistant", "tool_calls": [{"function": CALL | {"arguments": {}}}]},
        "prompt_eval_count": 10_000,
        "eval_count": 100,
    },
    "gemini": {
        "candidates": [
            {
                "content": {
                    "parts": [
                        {"text": "Hm.", "thought": True},
                        {"text": None, "function_call": {"name": "climb", "args": {}, "id": None}},
                    ]
                }
            }
        ],
        "usage_metadata": {
            "prompt_token_count": 10_000,
            "candidates_token_count": 40,
            "total_token_count": 10_100,
        },
    },
    "messages": {
        "type": "message",
        "content": [{"type": "tool_use", "id": "c", "name": "climb", "input": {}}],
        "usage": {"input_tokens": 1000, "cache_read_input_tokens": 9000, "output_tokens": 100},
    },
}


def dollars(response, asked=ASKED, model=MODEL):
    return billed(PolicySettings(model=model), asked, response)["dollars"]


@pytest.mark.parametrize(
    "response",
    [
        {"model": MODEL, "usage": WRITTEN},
        {"model": MODEL, "usage": PLAIN, "service_tier": "priority"},
        {"model": MODEL, "usage": WRITTEN, "service_tier": "flex"},
        {"model": MODEL, "usage": PLAIN | {"prompt_tokens": 300_000}},
        {"model": "gpt-4o-audio-preview", "usage": HEARD},
        {"model": "gpt-4.1-mini-2025-04-14", "usage": PLAIN},
    ],
)
def test_dollars_are_those_of_the_price_table(response):
    read = genai_prices.extract_usage(response, provider_id="openai", api_flavor="chat")
    context = {"service_tier": response.get("service_tier", "default")}
    expected = float(read.calc_price(price_context=context).total_price)
    assert dollars(response) == pytest.approx(expected)
    assert expected != pytest.approx(dollars({"usage": PLAIN}))


def test_the_tier_that_was_asked_for_counts_unless_another_was_served():
    asked, usual = ASKED | {"service_tier": "priority"}, dollars({"usage": PLAIN})
    assert dollars({"usage": PLAIN}, asked) > usual
    assert dollars({"usage": PLAIN, "service_tier": "default"}, asked) == usual


@pytest.mark.parametrize(
    "stated",
    [
        {"cost": 2},
        {"cost": {"request_cost": 0.5, "total_cost": 2}},
        {"estimated_cost": 2},
        {"cost_in_usd_ticks": 2 * 10**10},
        {"cost": 0.5, "is_byok": True, "cost_details": {"upstream_inference_cost": 1.5}},
        {"cost": 2, "is_byok": False, "cost_details": {"upstream_inference_cost": 2}},
    ],
)
@pytest.mark.parametrize("model", [MODEL, "unlisted"])
def test_a_cost_that_the_provider_states_counts(stated, model):
    assert dollars({"usage": PLAIN | stated}, model=model) == 2


def test_odd_counts_and_names_still_give_a_price():
    too_many = PLAIN | {"prompt_tokens_details": {"cache_write_tokens": 99_999}}
    assert dollars({"usage": too_many, "model": "my-deployment"}) == dollars({"usage": PLAIN})


@pytest.mark.parametrize("name", RESPONSES)
def test_a_whole_response_from_a_function_is_metered(name):
    solver = amc_jax.Solver(
        ladder.Ladder, lambda messages: RESPONSES[name], attempts=1, max_steps=2
    )
    result = solver.solve(0)
    assert (result.best.actions, result.tokens) == (["climb({})"] * 2, 20_200)


@pytest.mark.needs("agents")
@pytest.mark.parametrize(
    ("said", "action"),
    [
        ({"content": "Action: up"}, "up"),
        ({"tool_calls": [{"id": "c", "type": "function", "function": CALL}]}, "climb({})"),
    ],
)
def test_a_langchain_model_is_a_policy_and_is_metered(server, said, action):
    from langchain_openai import ChatOpenAI

    choice = {"message": {"role": "assistant"} | said}
    server.intercept = lambda *_: (200, {"choices": [choice], "usage": PLAIN})
    model = ChatOpenAI(model="toy", base_url=server.url, api_key="x")
    result = amc_jax.Solver(ladder.Ladder, model.invoke, attempts=1, max_steps=2).solve(0)
    assert (result.best.actions, result.tokens) == ([action] * 2, 20_200)


def whole(messages):
    return RESPONSES["chat"]


@pytest.mark.parametrize(
    ("function", "cap", "message"),
    [
        (f"{__file__}:whole", {"budget__tokens": 20_000}, "20,200 spent"),
        (f"{__file__}:whole", {"budget__dollars": 0.02}, "dollars"),
        ("tests.support.ladder:climber", {"budget__tokens": 1}, "tokens"),
        ("tests.support.ladder:climber", {"budget__dollars": 9}, "no known price"),
    ],
    ids=["tokens", "dollars", "estimated", "unpriced"],
)
def test_the_commands_cap_a_function_too(tmp_path, function, cap, message):
    keys = {"policy__function": function, "policy__input_price": 1, "policy__output_price": 1}
    with pytest.raises(RunStopped, match=message):
        amc_jax.evaluate(ladder.config(methods="single", concurrency=1, **keys | cap), tmp_path)
    assert len(ladder.records(tmp_path / "replies.jsonl")) == (2 if "whole" in function else 1)
