"""What a policy function may return, as a choice and a usage of Chat Completions."""

from typing import Any

from amc_jax.chat import response_items
from amc_jax.chat.messages import text_of, with_plain_calls

KNOWN = "Chat Completions, Responses, Messages, Gemini, Ollama or LangChain"
Fields = dict[str, Any]


def choice_in(data: Any) -> tuple[Fields, Fields | None]:
    """Returns a response's choice and usage. Anything unknown is taken for a bare message."""
    if not isinstance(data, dict):
        return {"message": data}, None
    if data.get("choices"):
        return data["choices"][0], data.get("usage")
    usage = data.get("usage")
    if isinstance(data.get("output"), list):
        message = next(iter(response_items.as_messages(data["output"])), {})
    elif data.get("type") == "message" and usage:
        message = data
    elif data.get("type") == "ai":
        message, usage = _langchain(data)
    elif "candidates" in data:
        message, usage = _gemini(data)
    elif isinstance(data.get("message"), dict):  # Ollama.
        message = data["message"]
        usage = _usage(data.get("prompt_eval_count"), data.get("eval_count"))
    else:
        return {"message": data}, None
    return {"message": with_plain_calls(message)}, usage


def _langchain(data: Fields) -> tuple[Fields, Fields | None]:
    """Converts a LangChain message, and its usage.

    For some providers, its content repeats the calls.
    """
    counts = data.get("usage_metadata") or {}
    cached = (counts.get("input_token_details") or {}).get("cache_read")
    message = {"content": text_of(data.get("content")), "tool_calls": langchain_calls(data)}
    return message, _usage(counts.get("input_tokens"), counts.get("output_tokens"), cached)


def langchain_calls(message: Fields) -> list[Fields]:
    """Returns a LangChain message's tool calls, also those whose arguments are broken."""
    return [*(message.get("tool_calls") or ()), *(message.get("invalid_tool_calls") or ())]


def _gemini(data: Fields) -> tuple[Fields, Fields | None]:
    """A prompt that was blocked has no candidate. Thinking shows only in the total."""
    candidate = (data["candidates"] or [{}])[0]
    parts = (candidate.get("content") or {}).get("parts") or ()
    message = {
        "content": "".join(part.get("text") or "" for part in parts if not part.get("thought")),
        "tool_calls": [part.get("function_call") for part in parts],
    }
    counts = data.get("usage_metadata") or {}
    inputs = counts.get("prompt_token_count") or 0
    outputs = (counts.get("total_token_count") or inputs) - inputs
    return message, _usage(inputs, outputs, counts.get("cached_content_token_count"))


def _usage(inputs: int | None, outputs: int | None, cached: int | None = None) -> Fields | None:
    if not (inputs or outputs):
        return None
    return {
        "prompt_tokens": inputs or 0,
        "completion_tokens": outputs or 0,
        "total_tokens": (inputs or 0) + (outputs or 0),
        "prompt_tokens_details": {"cached_tokens": cached or 0},
    }
