"""The Responses API, as an agent sees it. The policy is asked through Chat Completions."""

import collections
import json
from collections.abc import Iterator
from typing import Any

from amc_jax.agents.proxy import completions
from amc_jax.agents.proxy.endpoint import Refusal, event_stream
from amc_jax.chat.messages import Message, text_of
from amc_jax.protocols import derive_seed

_SAME = (
    "model",
    "temperature",
    "top_p",
    "parallel_tool_calls",
    "user",
    "prompt_cache_key",
    "service_tier",
)
_MORE_TOOLS = "additional_tools"
_LOGPROBS = "message.output_text.logprobs"
_TOOL_KINDS = {"function_call": "function", "custom_tool_call": "custom"}
# For each kind of call: the field that holds what the model wrote.
_WRITTEN = {"function_call": "arguments", "custom_tool_call": "input"}


class Responses:
    """One copy's conversations. A request may refer to an earlier response, or to its items."""

    def __init__(self) -> None:
        self._stored: dict[str, list[dict[str, Any]]] = {}
        self._distinct: dict[int, dict[str, Any]] = {}  # Each request may repeat all earlier items.

    def as_chat(self, body: dict[str, Any]) -> dict[str, Any]:
        for name in ("conversation", "prompt", "background"):
            if body.get(name):
                raise Refusal(400, f"`{name}` needs the provider's own storage. Send the history.")
        messages = (
            [{"role": "system", "content": body["instructions"]}]
            if body.get("instructions")
            else []
        )
        media: list[dict[str, Any]] = []
        tools = _Tools(body, items := self._items(body))
        for item in map(tools.flat, items):
            # A tool's images follow as a user's message, which must not come between two results.
            if media and not (item.get("type") or "").endswith("_call_output"):
                messages.append({"role": "user", "content": media})
                media = []
            media += _add(messages, item)
        messages += [{"role": "user", "content": media}] if media else []
        text, choice = body.get("text") or {}, body.get("tool_choice")
        form = dict(text.get("format") or {"type": "text"})
        kind = form.pop("type")
        chat = {name: body.get(name) for name in _SAME} | {
            "messages": messages,
            "tools": [_nested(tool) for tool in tools.declared] or None,
            "tool_choice": _nested(tools.flat(choice)) if isinstance(choice, dict) else choice,
            "max_tokens": body.get("max_output_tokens"),
            "reasoning_effort": (body.get("reasoning") or {}).get("effort"),
            "logprobs": _LOGPROBS in (body.get("include") or ()) or None,
            "top_logprobs": body.get("top_logprobs") or None,
            "verbosity": text.get("verbosity"),
            "response_format": None
            if kind == "text"
            else {"type": kind} | ({kind: form} if form else {}),
        }
        return completions.valid(chat)

    def answer(self, body: dict[str, Any], message: Message, name: str) -> dict[str, Any] | str:
        """Returns JSON, or the text of an event stream."""
        items = [
            self._distinct.setdefault(derive_seed(json.dumps(i)), i) for i in self._items(body)
        ]
        output = list(map(_Tools(body, items).in_namespace, _output(message, name)))
        self._stored |= {item["id"]: [item] for item in output}
        self._stored[f"resp_{name}"] = items + output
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
            "usage": _usage(message["usage"]),
        }
        if not body.get("stream"):
            return response
        return event_stream(
            {"type": f"response.{kind}", "sequence_number": number} | fields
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


class _Tools:
    """A request's tools without their namespaces, which a chat lacks.

    A tool keeps its name unless another has it too. It is then called `namespace__name`.
    """

    def __init__(self, body: dict[str, Any], items: list[dict[str, Any]]) -> None:
        added = (t for item in items if item.get("type") == _MORE_TOOLS for t in item["tools"])
        found = [
            (group["name"] if tool is not group else None, tool)
            for group in [*(body.get("tools") or ()), *added]
            for tool in (group["tools"] if group.get("type") == "namespace" else [group])
        ]
        uses = collections.Counter(tool.get("name") for _, tool in found)
        self._flat_names = {
            (space, name): name if uses[name] == 1 else f"{space}__{name}"
            for space, tool in found
            if space and (name := tool["name"])
        }
        self.declared = [self.flat(tool | {"namespace": space}) for space, tool in found]

    def flat(self, item: dict[str, Any]) -> dict[str, Any]:
        """Converts a tool, a call or a choice of tool to the flat form of the Responses API."""
        name = self._flat_names.get((item.get("namespace"), item.get("name")))
        return {k: v for k, v in item.items() if k != "namespace"} | (
            {"name": name} if name else {}
        )

    def in_namespace(self, call: dict[str, Any]) -> dict[str, Any]:
        for (space, name), flat_name in self._flat_names.items():
            if call.get("name") == flat_name:
                return call | {"namespace": space, "name": name}
        return call


def _nested(tool: dict[str, Any]) -> dict[str, Any]:
    if (kind := tool.get("type", "")) not in _TOOL_KINDS.values():
        raise Refusal(400, f"Only the agent's own tools can be steered, and not {kind}.")
    fields = {name: value for name, value in tool.items() if name != "type" and value is not None}
    if (form := fields.get("format", {})).get("type") == "grammar":
        grammar = {name: form[name] for name in ("definition", "syntax")}
        fields["format"] = {"type": "grammar", "grammar": grammar}
    return {"type": kind, kind: fields}


def _add(messages: list[Message], item: dict[str, Any]) -> list[dict[str, Any]]:
    """Returns the images and files of a tool's result."""
    kind = item.get("type") or "message"
    if kind == "message":
        messages.append({"role": item["role"], "content": _content(item["content"])})
    elif tool := _TOOL_KINDS.get(kind):
        if not messages or messages[-1]["role"] != "assistant":
            messages.append({"role": "assistant", "content": None})
        written = {name: item[name] for name in ("name", _WRITTEN[kind])}
        call = {"id": item["call_id"], "type": tool, tool: written}
        messages[-1].setdefault("tool_calls", []).append(call)
    elif kind.removesuffix("_output") in _TOOL_KINDS:
        text, media = completions.split(_content(item["output"]))
        messages.append({"role": "tool", "tool_call_id": item["call_id"], "content": text})
        return media
    elif kind not in ("reasoning", _MORE_TOOLS):
        raise Refusal(400, f"An input item of the type {kind} cannot be steered.")
    return []


def _content(content: Any) -> Any:
    if isinstance(content, str) or all("text" in part or "refusal" in part for part in content):
        return text_of(content)
    return [_part(part) for part in content]


def _part(part: dict[str, Any]) -> dict[str, Any]:
    fields = {name: value for name, value in part.items() if name != "type" and value is not None}
    if part["type"] == "input_image" and "image_url" in fields:
        return {"type": "image_url", "image_url": {"url": fields.pop("image_url"), **fields}}
    if part["type"] == "input_file":
        return {"type": "file", "file": fields}
    return {"type": "text", "text": part["text"]} if "text" in part else part


def _usage(counts: dict[str, Any]) -> dict[str, Any]:
    cache = ("cached_tokens", "cache_write_tokens")
    thinking = completions.detail(counts, "completion", "reasoning_tokens")
    return {
        "input_tokens": counts["prompt_tokens"],
        "input_tokens_details": {
            name: completions.detail(counts, "prompt", name) for name in cache
        },
        "output_tokens": counts["completion_tokens"],
        "output_tokens_details": {"reasoning_tokens": thinking},
        "total_tokens": counts["total_tokens"],
    }


def _output(message: Message, name: str) -> Iterator[dict[str, Any]]:
    calls = message.get("tool_calls", ())
    ended = {"status": "incomplete" if message.get("finish_reason") == "length" else "completed"}
    part: Any = {"type": "output_text", "text": message["content"] or "", "annotations": []}
    if logprobs := (message.get("logprobs") or {}).get("content"):
        part["logprobs"] = logprobs
    if message.get("refusal"):
        part = {"type": "refusal", "refusal": message["refusal"]}
    if message["content"] or message.get("refusal") or not calls:
        yield ended | {
            "type": "message",
            "id": f"msg_{name}",
            "role": "assistant",
            "content": [part],
        }
    for number, call in enumerate(calls):
        kind = "custom_tool_call" if "custom" in call else "function_call"
        names = {"type": kind, "id": f"fc_{name}_{number}", "call_id": call["id"]}
        yield (
            ended | names | {key: call[_TOOL_KINDS[kind]][key] for key in ("name", _WRITTEN[kind])}
        )


def _events(response: dict[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    started: Any = response | {"status": "in_progress", "output": [], "usage": None}
    yield "created", {"response": started}
    yield "in_progress", {"response": started}
    for index, item in enumerate(response["output"]):
        place = {"output_index": index, "item_id": item["id"]}
        field = _WRITTEN.get(item["type"])
        empty: Any = item | {"status": "in_progress", field or "content": "" if field else []}
        yield "output_item.added", {"output_index": index, "item": empty}
        if field:
            kind = f"{item['type']}_{field}"
            yield f"{kind}.delta", place | {"delta": item[field]}
            yield f"{kind}.done", place | {key: item[key] for key in ("name", field)}
        else:
            yield from _text_events(item["content"][0], place | {"content_index": 0})
        yield "output_item.done", {"output_index": index, "item": item}
    yield response["status"], {"response": response}


def _text_events(
    part: dict[str, Any], place: dict[str, Any]
) -> Iterator[tuple[str, dict[str, Any]]]:
    field = "refusal" if "refusal" in part else "text"
    logprobs = {"logprobs": part.get("logprobs", [])}
    yield "content_part.added", place | {"part": part | {field: ""}}
    yield f"{part['type']}.delta", place | {"delta": part[field]} | logprobs
    yield f"{part['type']}.done", place | {field: part[field]} | logprobs
    yield "content_part.done", place | {"part": part}
