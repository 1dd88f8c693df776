"""The Chat Completions API, as an agent sees it. The other APIs are put into this form."""

import json
from typing import Any

from amc_jax.chat import tokens
from amc_jax.chat.messages import Message, bare, text_of

_ONLY_WITH_TOOLS = ("tools", "tool_choice", "parallel_tool_calls")


def as_chat(body: dict[str, Any]) -> dict[str, Any]:
    return body


def answer(body: dict[str, Any], message: Message, name: str) -> dict[str, Any] | str:
    """Returns JSON, or the text of an event stream."""
    said, counts, logprobs = bare(message), message["usage"], message.get("logprobs")
    reason = message.get("finish_reason", "tool_calls" if "tool_calls" in said else "stop")
    if "functions" in body and (calls := said.pop("tool_calls", None)):
        said["function_call"] = calls[0]["function"]
        reason = "length" if reason == "length" else "function_call"
    head = {"id": f"chatcmpl-{name}", "created": 1, "model": body.get("model", "")}
    if not body.get("stream"):
        choice = {"index": 0, "message": said, "finish_reason": reason, "logprobs": logprobs}
        return head | {"object": "chat.completion", "choices": [choice], "usage": counts}
    if "tool_calls" in said:
        said["tool_calls"] = [call | {"index": i} for i, call in enumerate(said["tool_calls"])]
    role = said.pop("role")
    chunks: list[dict[str, Any]] = [
        {"choices": [{"index": 0, "delta": {"role": role}, "finish_reason": None}]},
        {"choices": [{"index": 0, "delta": said, "finish_reason": None, "logprobs": logprobs}]},
        {"choices": [{"index": 0, "delta": {}, "finish_reason": reason}]},
    ]
    if (body.get("stream_options") or {}).get("include_usage"):
        chunks.append({"choices": [], "usage": counts})
    events = [json.dumps(head | {"object": "chat.completion.chunk"} | chunk) for chunk in chunks]
    return "".join(f"data: {event}\n\n" for event in [*events, "[DONE]"])


def usage(chat: dict[str, Any], message: Message) -> dict[str, Any]:
    """The provider's counts, or else an estimate. Some agents stop on a reply that cost nothing."""
    stated = message.get("usage") or {}
    inputs, outputs = stated.get("prompt_tokens") or 0, stated.get("completion_tokens") or 0
    if not inputs and not outputs:
        stated, inputs = {}, prompt_tokens(chat)
        outputs = 1 + tokens.in_json([message.get("content"), message.get("tool_calls")])
    total = stated.get("total_tokens") or inputs + outputs
    return stated | {"prompt_tokens": inputs, "completion_tokens": outputs, "total_tokens": total}


def detail(counts: dict[str, Any], side: str, name: str) -> int:
    return (counts.get(f"{side}_tokens_details") or {}).get(name) or 0


def prompt_tokens(chat: dict[str, Any]) -> int:
    """Returns an estimate, which leaves out images and files."""
    texts = [[text_of(m.get("content")), m.get("tool_calls")] for m in chat["messages"]]
    return 1 + tokens.in_json([texts, chat.get("tools")])


def valid(chat: dict[str, Any]) -> dict[str, Any]:
    """Returns the request without unset fields, and those that a server refuses without tools."""
    unwanted = () if chat.get("tools") else _ONLY_WITH_TOOLS
    return {k: v for k, v in chat.items() if v is not None and k not in unwanted}


def split(content: Any) -> tuple[str, list[dict[str, Any]]]:
    """Splits content into its text, and its images and files.

    A tool's message can hold only the text.
    """
    if isinstance(content, str):
        return content, []
    texts = [part["text"] for part in content if part["type"] == "text"]
    media = [part for part in content if part["type"] != "text"]
    return "\n".join(texts) or text_of(media), media
