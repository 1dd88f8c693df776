"""The Responses API, as an agent sees it. The policy is asked through Chat Completions."""

import json
from collections.abc import Iterator
from typing import Any

from amc_jax import chats
from amc_jax.chats import Message
from amc_jax.envs.agent.endpoint import Refusal

_SAME = (
    "model",
    "temperature",
    "top_p",
    "parallel_tool_calls",
    "user",
    "prompt_cache_key",
    "service_tier",
)
_EMPTY: dict[str, Any] = {"message": {"content": []}, "function_call": {"arguments": ""}}
_USAGE = {
    "input_tokens": 0,
    "input_tokens_details": {"cached_tokens": 0, "cache_write_tokens": 0},
    "output_tokens": 0,
    "output_tokens_details": {"reasoning_tokens": 0},
    "total_tokens": 0,
}


class Responses:
    """One copy's conversations. A request may refer to an earlier response, or to its items."""

    def __init__(self) -> None:
        self._stored: dict[str, list[dict[str, Any]]] = {}

    def as_chat(self, body: dict[str, Any]) -> dict[str, Any]:
        for name in ("conversation", "prompt", "background"):
            if body.get(name):
                raise Refusal(400, f"`{name}` needs the provider's own storage. Send the history.")
        messages = (
            [{"role": "system", "content": body["instructions"]}]
            if body.get("instructions")
            else []
        )
        for item in self._items(body):
            _add(messages, item)
        text, choice = body.get("text") or {}, body.get("tool_choice")
        form = dict(text.get("format") or {"type": "text"})
        kind = form.pop("type")
        chat = {name: body.get(name) for name in _SAME} | {
            "messages": messages,
            "tools": [_nested(tool) for tool in body.get("tools") or ()] or None,
            "tool_choice": _nested(choice) if isinstance(choice, dict) else choice,
            "max_tokens": body.get("max_output_tokens"),
            "reasoning_effort": (body.get("reasoning") or {}).get("effort"),
            "verbosity": text.get("verbosity"),
            "response_format": None
            if kind == "text"
            else {"type": kind} | ({kind: form} if form else {}),
        }
        return {name: value for name, value in chat.items() if value is not None}

    def answer(self, body: dict[str, Any], message: Message, name: str) -> dict[str, Any] | str:
        """JSON, or the text of an event stream."""
        output = list(_output(message, name))
        self._stored |= {item["id"]: [item] for item in output}
        self._stored[f"resp_{name}"] = self._items(body) + output
        cut = {"length": "max_output_tokens", "content_filter": "content_filter"}.get(
            message.get("finish_reason", "")
        )
        response = {
            "id": f"resp_{name}",
            "object": "response",
            "created_at": 1,
            "model": body.get("model", ""),
            "status": "incomplete" if cut else "completed",
            "incomplete_details": cut and {"reason": cut},
            "error": None,
            "output": output,
            "parallel_tool_calls": body.get("parallel_tool_calls", True),
            "tool_choice": body.get("tool_choice") or "auto",
            "tools": body.get("tools") or [],
            "usage": _USAGE,
        }
        if not body.get("stream"):
            return response
        return "".join(
            f"event: response.{kind}\ndata: "
            f"{json.dumps({'type': f'response.{kind}', 'sequence_number': number} | fields)}\n\n"
            for number, (kind, fields) in enumerate(_events(response))
        )

    def _items(self, body: dict[str, Any]) -> list[dict[str, Any]]:
        given = body.get("input") or []
        earlier = body.get("previous_response_id")
        items = list(self._recalled(earlier)) if earlier else []
        for item in [{"role": "user", "content": given}] if isinstance(given, str) else given:
            items += self._recalled(item["id"]) if item.get("type") == "item_reference" else [item]
        return items

    def _recalled(self, name: str) -> list[dict[str, Any]]:
        if name not in self._stored:
            raise Refusal(400, "The request refers to a response that this run did not get.")
        return self._stored[name]


def _nested(tool: dict[str, Any]) -> dict[str, Any]:
    if tool.get("type") != "function":
        raise Refusal(400, f"Only function tools can be steered, and not {tool.get('type')}.")
    return {
        "type": "function",
        "function": {k: v for k, v in tool.items() if k != "type" and v is not None},
    }


def _add(messages: list[Message], item: dict[str, Any]) -> None:
    kind = item.get("type") or "message"
    if kind == "message":
        messages.append({"role": item["role"], "content": _content(item["content"])})
    elif kind == "function_call":
        if not messages or messages[-1]["role"] != "assistant":
            messages.append({"role": "assistant", "content": None})
        function = {"name": item["name"], "arguments": item["arguments"]}
        call = {"id": item["call_id"], "type": "function", "function": function}
        messages[-1].setdefault("tool_calls", []).append(call)
    elif kind == "function_call_output":
        messages.append(
            {"role": "tool", "tool_call_id": item["call_id"], "content": _content(item["output"])}
        )
    elif kind != "reasoning":
        raise Refusal(400, f"An input item of the type {kind} cannot be steered.")


def _content(content: Any) -> Any:
    if isinstance(content, str) or all("text" in part or "refusal" in part for part in content):
        return chats.text_of(content)
    return [_part(part) for part in content]


def _part(part: dict[str, Any]) -> dict[str, Any]:
    fields = {name: value for name, value in part.items() if name != "type" and value is not None}
    if part["type"] == "input_image" and "image_url" in fields:
        return {"type": "image_url", "image_url": {"url": fields.pop("image_url"), **fields}}
    if part["type"] == "input_file":
        return {"type": "file", "file": fields}
    return {"type": "text", "text": part["text"]} if "text" in part else part


def _output(message: Message, name: str) -> Iterator[dict[str, Any]]:
    calls, done = message.get("tool_calls", ()), {"status": "completed"}
    if message["content"] or not calls:
        text: Any = {"type": "output_text", "text": message["content"] or "", "annotations": []}
        yield done | {
            "type": "message",
            "id": f"msg_{name}",
            "role": "assistant",
            "content": [text],
        }
    for number, call in enumerate(calls):
        names = {"type": "function_call", "id": f"fc_{name}_{number}", "call_id": call["id"]}
        yield done | names | {key: call["function"][key] for key in ("name", "arguments")}


def _events(response: dict[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    started: Any = response | {"status": "in_progress", "output": [], "usage": None}
    yield "created", {"response": started}
    yield "in_progress", {"response": started}
    for index, item in enumerate(response["output"]):
        place = {"output_index": index, "item_id": item["id"]}
        is_text = item["type"] == "message"
        empty: Any = item | {"status": "in_progress"} | _EMPTY[item["type"]]
        yield "output_item.added", {"output_index": index, "item": empty}
        if is_text:
            part, place = item["content"][0], place | {"content_index": 0}
            yield "content_part.added", place | {"part": part | {"text": ""}}
            yield "output_text.delta", place | {"delta": part["text"], "logprobs": []}
            yield "output_text.done", place | {"text": part["text"], "logprobs": []}
            yield "content_part.done", place | {"part": part}
        else:
            yield "function_call_arguments.delta", place | {"delta": item["arguments"]}
            yield (
                "function_call_arguments.done",
                place | {k: item[k] for k in ("name", "arguments")},
            )
        yield "output_item.done", {"output_index": index, "item": item}
    yield response["status"], {"response": response}
