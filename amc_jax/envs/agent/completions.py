"""The Chat Completions API, as an agent sees it."""

import json
from typing import Any

from amc_jax.chats import Message

# What an agent is told must be the same in a fork, so it holds no time and no real count.
_USAGE = {"prompt_tokens": 0, "completion_tokens": 0, "total_tokens": 0}


def answer(body: dict[str, Any], message: Message, name: str) -> dict[str, Any] | str:
    """JSON, or the text of an event stream."""
    message = dict(message)
    reason = message.pop("finish_reason", "tool_calls" if "tool_calls" in message else "stop")
    if "functions" in body and (calls := message.pop("tool_calls", None)):
        message["function_call"], reason = calls[0]["function"], "function_call"
    head = {"id": f"chatcmpl-{name}", "created": 1, "model": body.get("model", "")}
    if not body.get("stream"):
        choice = {"index": 0, "message": message, "finish_reason": reason, "logprobs": None}
        return head | {"object": "chat.completion", "choices": [choice], "usage": _USAGE}
    if "tool_calls" in message:
        message["tool_calls"] = [
            call | {"index": i} for i, call in enumerate(message["tool_calls"])
        ]
    chunks: list[dict[str, Any]] = [
        {"choices": [{"index": 0, "delta": message, "finish_reason": None}]},
        {"choices": [{"index": 0, "delta": {}, "finish_reason": reason}]},
    ]
    if (body.get("stream_options") or {}).get("include_usage"):
        chunks.append({"choices": [], "usage": _USAGE})
    events = [json.dumps(head | {"object": "chat.completion.chunk"} | chunk) for chunk in chunks]
    return "".join(f"data: {event}\n\n" for event in [*events, "[DONE]"])
