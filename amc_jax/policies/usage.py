"""What a response cost."""

import json
from typing import Any

from amc_jax.chats import Message, message_of, text_of
from amc_jax.policies import prices
from amc_jax.policies.paid import Usage
from amc_jax.policies.settings import PolicySettings
from amc_jax.protocols import Request
from amc_jax.trajectory import Trajectory

_CHARS_PER_TOKEN = 4
_TOKENS_PER_MESSAGE = 4


def billed(settings: PolicySettings, body: dict[str, Any], response: dict[str, Any]) -> Usage:
    """Thinking is billed as output, though some providers show it only in the total."""
    reported = response.get("usage") or {}
    choices = response.get("choices") or []

    def count(*names: str, within: str = "") -> int:
        source = (reported.get(within) or {}) if within else reported
        return next((max(0, int(source[name])) for name in names if source.get(name)), 0)

    inputs, outputs = (
        count("prompt_tokens", "input_tokens"),
        count("completion_tokens", "output_tokens"),
    )
    thinking = count("reasoning_tokens", within="completion_tokens_details") or count(
        "reasoning_tokens"
    )
    outputs = max(outputs + thinking * (thinking > outputs), count("total_tokens") - inputs)
    cached = count("cached_tokens", within="prompt_tokens_details") or count(
        "prompt_cache_hit_tokens"
    )
    usage: Usage = {}
    if not inputs and not outputs:  # A budget must still bind.
        inputs = len(json.dumps([body["messages"], body.get("tools")], ensure_ascii=False)) // 3
        outputs = len(json.dumps([c.get("message") for c in choices], ensure_ascii=False)) // 3
        usage["estimated"] = len(choices)
    usage |= {"input_tokens": inputs, "cached_tokens": cached, "output_tokens": outputs}
    cost = prices.dollars(settings, inputs, min(cached, inputs), outputs)
    if isinstance(stated := reported.get("cost"), (int, float)) and settings.input_price is None:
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
    tools = len(str(request.options.get("tools", ""))) // _CHARS_PER_TOKEN
    prompt = tools + _tokens_in(request.messages)
    return len(replies) * prompt + _tokens_in([message_of(reply) for reply in replies])


def episode_tokens(trajectory: Trajectory, system_prompt: str = "") -> int:
    """The same estimate for all the calls of an attempt."""
    prompt, total = _tokens_in(trajectory.until(0).messages(system_prompt)), 0
    for step in trajectory.steps:
        reply = (
            message_of(step.whole_reply) if step.reply or step.details else {"content": step.action}
        )
        total += (prompt := prompt + _tokens_in([reply]))
        prompt += _tokens_in([{"content": step.observation}])
    return total


def _tokens_in(messages: list[Message]) -> int:
    chars = sum(
        len(text_of(m.get("content"))) + len(str(m.get("tool_calls") or "")) for m in messages
    )
    return chars // _CHARS_PER_TOKEN + _TOKENS_PER_MESSAGE * len(messages)
