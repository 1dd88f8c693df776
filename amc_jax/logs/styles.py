"""Each framework's way to write a message, as a chat message with a role and a content."""

from collections.abc import Iterable, Iterator
from typing import Any

from amc_jax.chat import provider_responses, response_items
from amc_jax.chat.messages import Lost
from amc_jax.errors import require
from amc_jax.logs.entries import Record, are_objects, field, objects, within

GIVEN = "is_given"  # Marks an assistant's message that the model did not write, such as an example.
_ROLES = {
    "human": "user",
    "gpt": "assistant",
    "ai": "assistant",
    "model": "assistant",
    "agent": "assistant",
}
_TEXT_FIELDS = ("content", "value", "text", "system_prompt", "refusal")
_LANGCHAIN_TYPES = ("system", "human", "ai", "tool", "function")
_CALL_ARGUMENTS = ("action", "actions", "operation", "arguments")


def as_chat(messages: list[Record], unread: Lost) -> list[Record]:
    """Converts any framework's messages to a chat. `unread` counts the parts left out."""
    unpacked = (one for message in messages for one in _unpacked(message, unread))
    return [_plain(message) for message in response_items.as_messages(_rejoined(unpacked))]


def _rejoined(messages: Iterable[Record]) -> list[Record]:
    """An Anthropic reply may be saved block by block under one id, with results in between."""
    joined: list[Record] = []
    reply: Record = {}
    for message in messages:
        blocks = message.get("content") if are_objects(message.get("content")) else None
        if blocks is None or message.get("role") != "assistant":
            joined.append(message)
            if not (blocks and all(block.get("type") == "tool_result" for block in blocks)):
                reply = {}
        elif message.get("id") and _request_of(message) == _request_of(reply):
            reply |= message | {"content": reply["content"] + blocks}
        else:
            joined.append(reply := dict(message))
    return joined


def _request_of(reply: Record) -> tuple[Any, ...]:
    """A proxy may give all replies one id. Their prompts then still differ in length."""
    counts = ("input_tokens", "cache_read_input_tokens", "cache_creation_input_tokens")
    return reply.get("id"), *(within(reply, f"usage.{name}") for name in counts)


def _unpacked(message: Record, unread: Lost) -> Iterator[Record]:
    if message.get("object") == "response" and are_objects(message.get("output")):
        yield from (one for item in message["output"] for one in _unpacked(item, unread))
        return
    if message.get("kind") in ("request", "response") and "parts" in message:
        yield from _pydantic_ai(message, unread)
        return
    if "role" not in message and str(message.get("type")).endswith("_call"):
        yield from _response_call(message, unread)
        return
    fields = message.get("kwargs") or message.get("data") or message
    kind = str(within(fields, "type")).lower().removesuffix("messagechunk")
    if "role" in message or kind not in _LANGCHAIN_TYPES:
        yield message
        return
    yield {
        "role": kind,
        "content": fields.get("content"),
        "tool_calls": provider_responses.langchain_calls(fields),
        "usage": fields.get("usage_metadata"),
        "model": within(fields, "response_metadata.model_name"),
    }


def _response_call(item: Record, unread: Lost) -> Iterator[Record]:
    """Converts a call of the Responses API. One that waits for an answer has a `call_id`."""
    if item["type"] in response_items.CALLS:
        yield item
    elif "call_id" in item:
        arguments = next((item[name] for name in _CALL_ARGUMENTS if item.get(name)), None)
        name = item["type"].removesuffix("_call")
        yield item | {"type": "function_call", "name": name, "arguments": arguments}
    else:
        unread[f"a {item['type']!r:.40} that the provider ran itself"] += 1


def _pydantic_ai(message: Record, unread: Lost) -> Iterator[Record]:
    parts = objects(message, "parts")
    if message["kind"] == "response":
        for kind in (part["part_kind"] for part in parts):
            if kind not in ("text", "tool-call", "thinking"):
                unread[f"a reply's part of the kind {kind!r:.40}"] += 1
        yield {
            "role": "assistant",
            "content": "".join(p["content"] for p in parts if p["part_kind"] == "text"),
            "tool_calls": [
                {"id": p.get("tool_call_id"), "name": p["tool_name"], "args": p.get("args")}
                for p in parts
                if p["part_kind"] == "tool-call"
            ],
            "usage": message.get("usage"),
            "model": message.get("model_name"),
        }
        return
    for part in parts:
        role = {"system-prompt": "system", "user-prompt": "user"}.get(part["part_kind"], "tool")
        yield {"role": role, "content": part.get("content")}


def _plain(message: Record) -> Record:
    """ShareGPT has names of its own."""
    role = str(message.get("role") or message.get("from") or field(message, "role")).strip().lower()
    content = _content_of(message)
    if role == "function_call":
        return {"role": "assistant", "content": None, "function_call": content}
    require(
        content is not None or not are_objects(message.get("parts")),
        "a message has `parts` and no `content`. Convert it to the OpenAI format.",
    )
    shown = {GIVEN: True} if message.get("is_demo") is True else {}  # As SWE-agent marks examples.
    return message | {"role": _ROLES.get(role, role), "content": content} | shown


def _content_of(message: Record) -> Any:
    """A table's rows have every column, so an empty one must not hide the text in another."""
    first, *others = [message[n] for n in _TEXT_FIELDS if message.get(n) is not None] or [None]
    texts = (other for other in others if other and isinstance(other, str))
    return next(texts, first) if first in ("", []) else first
