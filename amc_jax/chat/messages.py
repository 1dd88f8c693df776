"""Structured chat messages as text. Live agents and logs share this, so their texts are equal."""

import collections
import contextlib
import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

from amc_jax.chat import replies

Message = dict[str, Any]
Lost = collections.Counter[str]  # Kinds of content that could not become text.

_TEXTS = ("text", "input_text", "output_text", "refusal")
_THINKING = ("thinking", "redacted_thinking", "reasoning")
_CALLS = ("tool_use", "server_tool_use", "function_call", "tool_call")
_NOT_SENT_BACK = ("annotations", "audio", "refusal", "function_call", "index")
FOR_AGENTS = ("content", "annotations", "audio", "refusal")
# What a stored reply may hold beside the provider's message. None of it is ever sent back.
_ABOUT = ("finish_reason", "logprobs", "usage", "error", "asked", "echoes")
_AGENTS_ERRORS = (400, 413, 422)


class Reply(str):
    """A reply's text, together with the whole message: its tool calls and its provider's fields."""

    message: Message

    @classmethod
    def of(cls, message: Message) -> "Reply":
        reply = cls(text_of(message.get("content")))
        reply.message = message
        return reply


class ToolCall(str):
    """An action that reads `name({"argument": 1})`.

    Attributes:
      arguments: Parsed. If the model's JSON is broken, they are its text.
    """

    id: str
    name: str
    arguments: Any

    @classmethod
    def of(cls, name: str, arguments: Any, id_: str = "") -> "ToolCall":
        if isinstance(arguments, str) or arguments is None:
            with contextlib.suppress(ValueError, RecursionError):
                arguments = json.loads(arguments or "{}")
        shown = (
            arguments if isinstance(arguments, str) else json.dumps(arguments, ensure_ascii=False)
        )
        call = cls(f"{name}({shown})")
        call.id, call.name, call.arguments = id_, name, arguments
        return call


def as_reply(message: Message, seed: int) -> Reply:
    """Returns a provider's message, as it may be sent back. Every call gets an id."""
    kept = {k: v for k, v in message.items() if v not in (None, [], "") and k not in _NOT_SENT_BACK}
    # DeepSeek wants its reasoning back even when empty, under whatever name a gateway gave it.
    kept |= {k: v for k, v in message.items() if k.startswith("reasoning") and v is not None}
    text = text_of(message.get("content")).encode(errors="replace").decode()
    kept |= {"role": "assistant", "content": text or None}
    old_style = [{"function": message["function_call"]}] if message.get("function_call") else []
    calls = [
        _whole_call(call, f"call_{seed:x}_{number}")
        for number, call in enumerate(message.get("tool_calls") or old_style)
    ]
    return Reply.of(kept | ({"tool_calls": calls} if calls else {}))


def as_answer(choice: dict[str, Any], usage: dict[str, Any] | None, seed: int) -> Reply:
    """A provider's choice, with all that an agent which asked for it would have been told."""
    said = choice.get("message") or {}
    about = {name: choice.get(name) for name in ("finish_reason", "logprobs")} | {"usage": usage}
    extras = {name: said.get(name) for name in FOR_AGENTS} | about
    if extras["content"] != "":
        del extras["content"]
    return Reply.of(
        as_reply(said, seed).message | {k: v for k, v in extras.items() if v not in (None, [])}
    )


def as_error(status: Any, error: dict[str, Any]) -> Reply | None:
    """Stands for the reply if the provider refused the request itself, which an agent may mend."""
    if status not in _AGENTS_ERRORS:
        return None
    return Reply.of({"role": "assistant", "content": None, "error": [status, error]})


def bare(message: Message) -> Message:
    return {name: value for name, value in message.items() if name not in _ABOUT}


def message_of(reply: str) -> Message:
    return reply.message if isinstance(reply, Reply) else {"role": "assistant", "content": reply}


def calls_in(message: Message) -> list[ToolCall]:
    """Returns a message's tool calls, in whichever provider's form it has them."""
    found = _decoded(message.get("tool_calls")) or []
    found = [*(found if isinstance(found, list) else [found]), message.get("function_call")]
    content = message.get("content")
    found += (
        [b for b in _blocks(content) if b.get("type") in _CALLS]
        if isinstance(content, list)
        else []
    )
    calls = []
    for call in map(_decoded, filter(None, found)):
        inner = next(
            (call[k] for k in ("function", "custom") if isinstance(call.get(k), dict)), call
        )
        arguments = next((inner[k] for k in ("arguments", "input", "args") if k in inner), None)
        if not isinstance(name := inner.get("name", call.get("function")), str):
            raise ValueError("a tool call has no name")
        calls.append(ToolCall.of(str(name), arguments, str(call.get("id") or "")))
    return calls


def with_plain_calls(message: Message) -> Message:
    """Returns a reply in any provider's style, as its text and its calls in the OpenAI format."""
    calls = [
        {
            "id": call.id,
            "type": "function",
            "function": {"name": call.name, "arguments": call[len(call.name) + 1 : -1]},
        }
        for call in calls_in(message)
    ]
    said = {"role": "assistant", "content": text_of(message.get("content")) or None}
    return said | ({"tool_calls": calls} if calls else {})


def action_of(message: Message) -> str:
    """Returns a message's tool calls, or else the action in its text."""
    return "; ".join(calls_in(message)) or replies.parse_action(text_of(message.get("content")))


def text_of(content: Any, lost: Lost | None = None) -> str:
    if content is None or isinstance(content, str):
        return content or ""
    is_blocks = isinstance(content, list) and all(
        isinstance(part, dict) and (isinstance(part.get("type"), str) or part.keys() == {"text"})
        for part in content
    )
    if not is_blocks or any(map(_is_data, content)):
        return json.dumps(content, ensure_ascii=False)
    return "".join(_texts(content, lost)).removeprefix("\n")


def observation_of(messages: Iterable[Message], lost: Lost | None = None) -> str:
    return "\n".join(text_of(message.get("content"), lost) for message in messages)


def is_system(message: Message) -> bool:
    return message.get("role") in ("system", "developer")


def _whole_call(call: dict[str, Any], spare_id: str) -> dict[str, Any]:
    whole = {k: v for k, v in call.items() if v is not None and k != "index"}
    whole["id"] = call.get("id") or spare_id
    if call.get("custom"):  # Its input is free text.
        return whole | {"type": "custom"}
    function = dict(call["function"])
    if not isinstance(arguments := function.get("arguments") or "{}", str):
        arguments = json.dumps(arguments)
    function |= {"name": function.get("name") or "", "arguments": arguments}
    return whole | {"type": "function", "function": function}


def _texts(blocks: list[Message], lost: Lost | None) -> Iterator[str]:
    after_result = False
    for block in blocks:
        kind = block.get("type", "text")
        if kind in _TEXTS:
            text = str(block.get("text") or block.get("refusal") or "")
            yield f"\n{text}" if after_result else text
        elif kind.endswith("tool_result"):
            yield "\n" + text_of(block.get("content"), lost)
        elif kind not in _THINKING + _CALLS:
            yield f"[{kind.removeprefix('input_').removesuffix('_url')}]"
            if lost is not None:
                lost[kind] += 1
        after_result = kind.endswith("tool_result")


def _is_data(block: Message) -> bool:
    """A tool's result may be a list of records that merely have a `type`."""
    kind = block.get("type", "text")
    media = re.search("image|audio|video|file|document|tool_result", kind)
    return not (kind in _TEXTS + _THINKING + _CALLS or media)


def _blocks(content: list[Any]) -> list[Message]:
    return [block for block in content if isinstance(block, dict)]


def _decoded(value: Any) -> Any:
    return json.loads(value) if isinstance(value, str) and value else value
