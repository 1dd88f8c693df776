"""What a response cost, in tokens and dollars. An unknown price is None, never zero."""

import functools
import json
from collections.abc import Mapping
from typing import Any

from amc_jax.chat import tokens
from amc_jax.chat.messages import message_of
from amc_jax.chat.usage import counts_in, dollars_in
from amc_jax.policies.http.address import base_url
from amc_jax.policies.paid import Usage
from amc_jax.policies.settings import PolicySettings
from amc_jax.protocols import Request
from amc_jax.trajectory import Trajectory

_TIERS = ("service_tier", "speed")


def billed(settings: PolicySettings, body: dict[str, Any], response: dict[str, Any]) -> Usage:
    """Returns a response's tokens and dollars. They are estimated if it states none."""
    reported, choices = response.get("usage") or {}, response.get("choices") or []
    counts = counts_in(reported)
    inputs, outputs, cached = map(
        counts.pop, ("input_tokens", "output_tokens", "cache_read_tokens")
    )
    usage: Usage = {}
    if not inputs and not outputs:
        inputs = tokens.in_json([body["messages"], body.get("tools")], is_for_a_cap=True)
        outputs = tokens.in_json([c.get("message") for c in choices], is_for_a_cap=True)
        usage["estimated"] = len(choices)
    usage |= {"input_tokens": inputs, "cached_tokens": cached, "output_tokens": outputs}
    # What the response says was served overrules what was asked for.
    sources = (body, reported, response)
    tiers = {name: s[name] for s in sources for name in _TIERS if isinstance(s.get(name), str)}
    details = {name: count for name, count in counts.items() if count}
    priced = inputs, min(cached, inputs), outputs, details, tiers
    cost = dollars(settings, *priced, served=str(response.get("model") or ""))
    if (stated := dollars_in(reported)) is not None and settings.input_price is None:
        cost = max(stated, cost or 0)
    return usage | ({"unpriced": len(choices)} if cost is None else {"dollars": cost})


def shares(usage: Any, choices: list[dict[str, Any]]) -> list[dict[str, Any] | None]:
    """What each choice would have been told alone: the whole prompt, and its part of the output."""
    if not isinstance(usage, dict) or len(choices) == 1:
        return [usage if isinstance(usage, dict) else None] * len(choices)
    sizes = [len(json.dumps(choice.get("message"))) for choice in choices]
    inputs, outputs = (usage.get(name) or 0 for name in ("prompt_tokens", "completion_tokens"))
    prompt = {name: value for name, value in usage.items() if name.startswith("prompt_")}
    parts = (round(outputs * size / sum(sizes)) for size in sizes)
    return [prompt | {"completion_tokens": n, "total_tokens": inputs + n} for n in parts]


def text_tokens(request: Request, replies: list[str]) -> int:
    """An estimate for a policy that states no counts. Each reply counts the whole prompt."""
    tools = tokens.in_text(str(request.options.get("tools", "")))
    prompt = tools + tokens.in_messages(request.messages)
    return len(replies) * prompt + tokens.in_messages([message_of(reply) for reply in replies])


def tokens_by_call(trajectory: Trajectory, system_prompt: str = "") -> list[int]:
    """Returns the same estimate for each call of an attempt."""
    prompt, calls = tokens.in_messages(trajectory.until(0).messages(system_prompt)), []
    for step in trajectory.steps:
        reply = (
            message_of(step.whole_reply) if step.reply or step.details else {"content": step.action}
        )
        calls.append(prompt := prompt + tokens.in_messages([reply]))
        prompt += tokens.in_messages([{"content": step.observation}])
    return calls


def dollars(
    settings: PolicySettings,
    inputs: float,
    cached: float,
    outputs: float,
    details: Mapping[str, int] | None = None,
    tiers: Mapping[str, str] | None = None,
    served: str = "",
) -> float | None:
    """Returns the price of some tokens, or None. `inputs` includes the `cached` ones.

    Args:
      details: Finer counts that may have prices of their own, by their names in the price table.
      tiers: What selects a dearer or cheaper service, such as `service_tier`.
      served: The model that answered. A deployment or a router may stand for another.
    """
    if settings.input_price is not None and settings.output_price is not None:
        cached_price = (
            settings.input_price if settings.cached_price is None else settings.cached_price
        )
        total = (inputs - cached) * settings.input_price + cached * cached_price
        return (total + outputs * settings.output_price) / 1e6
    if settings.function or settings.local:
        return None
    url = base_url(settings)
    if not (
        listed := [name for name in (served, settings.model) if name and _is_listed(name, url)]
    ):
        return None
    cost = functools.partial(_listed_cost, listed[0], url, tiers)
    counts = {"input_tokens": inputs, "cache_read_tokens": cached, "output_tokens": outputs}
    counts = {name: int(count) for name, count in counts.items()}
    try:
        return cost(**counts, **(details or {}))
    except ValueError:  # The finer counts contradict each other. The reply is paid for even so.
        return cost(**counts)


@functools.cache
def _is_listed(model: str, url: str) -> bool:
    """The table is searched by server too: a model on your own card has no list price."""
    try:
        _listed_cost(model, url, None, input_tokens=1, output_tokens=1)
    except LookupError:
        return False
    return True


def _listed_cost(model: str, url: str, tiers: Any, **counts: Any) -> float:
    import genai_prices

    usage = genai_prices.Usage(**counts)
    price = genai_prices.calc_price(usage, model, provider_api_url=url, price_context=tiers)
    return float(price.total_price)
