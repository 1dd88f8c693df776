"""The Anthropic Messages API, as an agent sees it. The policy is asked through Chat Completions."""

import json
from collections.abc import Iterator
from typing import Any

from amc_jax.agents.proxy import completions
from amc_jax.agents.proxy.endpoint import Refusal, event_stream
from amc_jax.chat.messages import Message, ToolCall, calls_in, text_of

Block = dict[str, Any]

_SAME = ("model", "max_tokens", "temperature", "top_p", "top_k", "thinking")
_THINKING = ("thinking", "redacted_thinking")
_UNSIGNED = "amc-jax"  # The signature of thinking that came from a provider which signs none.
_UNTIL_USER = "next_user_message"
_CHOICES = {"auto": "auto", "any": "required", "none": "none"}
_CUT = {"length": "max_tokens", "content_filter": "refusal"}
# For each kind of block: its fields that are streamed, and the type of each one's delta.
_DELTAS = {
    "text": {"text": "text_delta"},
    "thinking": {"thinking": "thinking_delta", "signature": "signature_delta"},
}


def as_chat(body: dict[str, Any]) -> dict[str, Any]:
    if body.get("thread"):  # On this code, the SDK's tool runner sends whole histories instead.
        details = {"details": {"error_code": "thread_unsupported_request"}}
        raise Refusal(400, "Threads need the provider's own storage. Send the history.", details)
    for name in ("mcp_servers", "container"):
        if body.get(name):
            raise Refusal(400, f"`{name}` runs at the provider, so it cannot be steered.")
    system = [{"role": "system", "content": body["system"]}] if body.get("system") else []
    choice, output = body.get("tool_choice") or {}, body.get("output_config") or {}
    for turn in body["messages"]:
        output = output | (turn.get("output_config") or {})
    form = output.get("format") or body.get("output_format")
    chat = {name: body.get(name) for name in _SAME} | {
        "messages": [
            m for turn in [*system, *_shown(body["messages"])] for m in _messages_of(turn)
        ],
        "stop": body.get("stop_sequences") or None,
        "tools": [_tool(tool) for tool in body.get("tools") or ()],
        "tool_choice": {"type": "function", "function": {"name": choice["name"]}}
        if "name" in choice
        else _CHOICES.get(choice.get("type", "")),
        "parallel_tool_calls": False if choice.get("disable_parallel_tool_use") else None,
        "reasoning_effort": output.get("effort"),
        "response_format": form
        and {"type": "json_schema", "json_schema": {"name": "reply", "schema": form["schema"]}},
    }
    return completions.valid(chat)


def answer(body: dict[str, Any], message: Message, name: str) -> dict[str, Any] | str:
    """Returns JSON, or the text of an event stream."""
    usage, calls = message["usage"], calls_in(message)
    cached = completions.detail(usage, "prompt", "cached_tokens")
    written = usage.get("cache_creation_input_tokens") or 0
    natural = "refusal" if message.get("refusal") else "tool_use" if calls else "end_turn"
    reply = {
        "id": f"msg_{name}",
        "type": "message",
        "role": "assistant",
        "model": body.get("model", ""),
        "content": list(_blocks(body, message, calls)),
        "stop_reason": _CUT.get(message.get("finish_reason", ""), natural),
        "stop_sequence": None,
        "usage": {
            "input_tokens": max(0, usage["prompt_tokens"] - cached - written),
            "cache_read_input_tokens": cached,
            "cache_creation_input_tokens": written,
            "output_tokens": usage["completion_tokens"],
        },
    }
    return event_stream(_events(reply)) if body.get("stream") else reply


def _tool(tool: Block) -> Block:
    if tool.get("type") not in (None, "custom"):
        raise Refusal(400, "Only tools with an `input_schema` can be steered, and no built-in one.")
    named = {name: tool[name] for name in ("name", "description", "strict") if name in tool}
    if examples := tool.get("input_examples"):  # A chat has no field for them.
        shown = "".join(f"\n{json.dumps(example, ensure_ascii=False)}" for example in examples)
        named["description"] = f"{named.get('description', '')}\n\nExample inputs:{shown}".strip()
    return {"type": "function", "function": named | {"parameters": tool["input_schema"]}}


def _shown(turns: list[Message]) -> list[Message]:
    """Drops the system messages that a later user's message has cleared."""
    if {turn.get("clear_at") for turn in turns} - {None, "never", _UNTIL_USER}:
        raise Refusal(400, f"`clear_at` must be never or {_UNTIL_USER}.")
    last_user = max((i for i, turn in enumerate(turns) if turn["role"] == "user"), default=0)
    return [t for i, t in enumerate(turns) if i > last_user or t.get("clear_at") != _UNTIL_USER]


def _messages_of(turn: Message) -> Iterator[Message]:
    role, content = turn["role"], turn["content"]
    blocks = [{"type": "text", "text": content}] if isinstance(content, str) else content
    if role == "assistant":
        yield _said(blocks)
        return
    parts = []
    for block in blocks:
        if block["type"] != "tool_result":
            parts.append(_part(block))
            continue
        result = block.get("content") or ""
        text, media = completions.split(
            result if isinstance(result, str) else list(map(_part, result))
        )
        if block.get("status") not in (None, "completed", "failed"):
            raise Refusal(400, "A tool result's `status` must be completed or failed.")
        has_failed = block.get("is_error") or block.get("status") == "failed"
        text = f"Error: {text}" if has_failed else text  # A chat has no such flag.
        yield {"role": "tool", "tool_call_id": block["tool_use_id"], "content": text}
        parts += media
    if parts:
        text, media = completions.split(parts)
        yield {"role": role, "content": parts if media else text}


def _said(blocks: list[Block]) -> Message:
    """Signed thinking goes back as LiteLLM takes it, and other thinking as it came."""
    thoughts = [block for block in blocks if block["type"] in _THINKING]
    fields = ("type", "thinking", "signature", "data")
    extras = {
        "thinking_blocks": [
            {name: block[name] for name in fields if name in block}
            for block in thoughts
            if block.get("signature") != _UNSIGNED
        ],
        "reasoning_content": "".join(
            block["thinking"] for block in thoughts if block.get("signature") == _UNSIGNED
        ),
        "tool_calls": [
            {
                "id": block["id"],
                "type": "function",
                "function": {
                    "name": block["name"],
                    "arguments": json.dumps(block["input"], ensure_ascii=False),
                },
            }
            for block in blocks
            if block["type"] == "tool_use"
        ],
    }
    text = text_of([block for block in blocks if block["type"] == "text"])
    return {"role": "assistant", "content": text or None} | {k: v for k, v in extras.items() if v}


def _part(block: Block) -> Block:
    """Returns a block without `cache_control`, which clients move from request to request."""
    kind, source = block["type"], block.get("source") or {}
    if kind == "text" or source.get("type") == "text":
        return {"type": "text", "text": source.get("data", block.get("text"))}
    if source.get("type") == "base64":
        url = f"data:{source['media_type']};base64,{source['data']}"
        if kind == "document":
            return {"type": "file", "file": {"file_data": url, "filename": "document.pdf"}}
        return {"type": "image_url", "image_url": {"url": url}}
    if kind == "image" and "url" in source:
        return {"type": "image_url", "image_url": {"url": source["url"]}}
    raise Refusal(400, f"A block of the type {kind} cannot be steered. Send its content.")


def _blocks(body: dict[str, Any], message: Message, calls: list[ToolCall]) -> Iterator[Block]:
    thought = message.get("reasoning_content") or message.get("reasoning")
    is_wanted = (body.get("thinking") or {}).get("type", "disabled") != "disabled"
    if message.get("thinking_blocks"):
        yield from message["thinking_blocks"]
    elif isinstance(thought, str) and is_wanted:
        yield {"type": "thinking", "thinking": thought, "signature": _UNSIGNED}
    if text := message.get("content") or message.get("refusal"):
        yield {"type": "text", "text": text}
    for call in calls:
        given = call.arguments if isinstance(call.arguments, dict) else {}  # It may be cut off.
        yield {"type": "tool_use", "id": call.id, "name": call.name, "input": given}


def _events(reply: dict[str, Any]) -> Iterator[dict[str, Any]]:
    opening = {"content": [], "stop_reason": None, "usage": reply["usage"] | {"output_tokens": 0}}
    yield {"type": "message_start", "message": reply | opening}
    for index, block in enumerate(reply["content"]):
        streamed = _DELTAS.get(block["type"], {})
        empty: Block = dict.fromkeys(streamed, "")
        deltas = [{"type": kind, field: block.get(field, "")} for field, kind in streamed.items()]
        if block["type"] == "tool_use":
            empty = {"input": {}}
            deltas = [{"type": "input_json_delta", "partial_json": json.dumps(block["input"])}]
        yield {"type": "content_block_start", "index": index, "content_block": block | empty}
        for delta in deltas:
            yield {"type": "content_block_delta", "index": index, "delta": delta}
        yield {"type": "content_block_stop", "index": index}
    ending = {name: reply[name] for name in ("stop_reason", "stop_sequence")}
    yield {"type": "message_delta", "delta": ending, "usage": reply["usage"]}
    yield {"type": "message_stop"}
