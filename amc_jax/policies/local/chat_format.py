"""A chat as a model's own tokens, and its tokens as a reply."""

import contextlib
import datetime
import functools
import itertools
import json
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from amc_jax.backbone import folders, packing
from amc_jax.backbone.spec import text_config, window_of
from amc_jax.chat.messages import calls_in, is_system, text_of
from amc_jax.errors import TaskError, require
from amc_jax.policies.local.source import Source
from amc_jax.trajectory import Message
from amc_jax.util import files

# Put inside a special token that a message merely quotes. The text is tokenised in pieces there.
_CUT = "\ufdd0"
_TAGGED_CALL = re.compile(r"<tool_call>(.*?)</tool_call>", re.DOTALL)
# The template may have opened it, and the reply may be cut off inside it.
_THOUGHT = re.compile(r".*?</think>|\s*<think>.*", re.DOTALL)
_TODAY = re.compile(r"""strftime_now\(\s*(["'])(.*?)\1\s*\)""")
_DATE = datetime.datetime(2024, 7, 26)  # What Llama's template prints where it has no clock.
_PROBE_TOOL, _NO_PARAMETERS = "probe_tool", {"type": "object", "properties": {}}
_PROBE: list[Message] = [{"role": "user", "content": "Go."}, {"role": "assistant", "content": "Ok"}]


class Turn(NamedTuple):
    """A prompt, and from `start` on the reply to it, with the token that ended it."""

    tokens: np.ndarray
    start: int


class ChatFormat:
    """A model's chat template and tokenizer."""

    def __init__(self, source: Source) -> None:
        has_own = source.adapter and (source.adapter / "tokenizer.json").exists()
        folder = source.adapter if source.adapter and has_own else source.folder
        self._tokenizer, self._template = folders.read_tokenizer(folder, source.spec)
        if source.adapter and (template := source.adapter / "chat_template.jinja").exists():
            self._template.chat_template = files.read_text(template)
        require(
            self._template.chat_template,
            f"{folder} has no chat template. Use the model's instruct version.",
        )
        added = self._tokenizer.get_added_tokens_decoder()
        special = {id_: token.content for id_, token in added.items() if token.special}
        quotable = [re.escape(text) for text in special.values() if len(text) > 1]
        self._special = re.compile("|".join(quotable) or "(?!)")
        config = text_config(source.folder)
        self.context = window_of(config)
        # A base model's config often lacks the token with which its template ends a turn.
        ending = [id_ for id_ in self._whole(_PROBE, {}, False)[-2:].tolist() if id_ in special]
        self.generation = _generation_config(source)
        declared = [
            config.eos_token_id,
            self._template.eos_token_id,
            self.generation.get("eos_token_id"),
        ]
        self.stops = frozenset(
            np.hstack([ending[-1:], *(d for d in declared if d is not None)]).astype(int).tolist()
        )
        require(self.stops, f"{folder} names no token that ends a reply. Set its eos_token_id.")

    def prompt(self, messages: Sequence[Message], options: Mapping[str, Any]) -> np.ndarray:
        return self._whole(messages, options, True)

    def turn(self, messages: Sequence[Message], options: Mapping[str, Any]) -> Turn:
        """The last message as the model would have written it."""
        prompt, whole = self.prompt(messages[:-1], options), self._whole(messages, options, False)
        start = packing.shared_length(prompt, whole)
        if start < len(prompt) and not messages[-1].get("tool_calls"):
            # Some templates open a reply otherwise than they show a finished one.
            ending = [id_ for id_ in whole.tolist() if id_ in self.stops][-1:]
            said = self._tokens(self._as_text(messages[-1].get("content") or ""))
            whole, start = np.array([*prompt, *said, *ending], np.int32), len(prompt)
        ends = np.flatnonzero(np.isin(whole[start:], list(self.stops)))
        return Turn(whole[: start + ends[0] + 1] if len(ends) else whole, start)

    def text(self, tokens: Sequence[int]) -> str:
        return self._tokenizer.decode([token for token in tokens if token not in self.stops])

    def _whole(
        self, messages: Sequence[Message], options: Mapping[str, Any], asks: bool
    ) -> np.ndarray:
        chat = list(map(_for_template, messages))
        require(
            not (options.get("tools") or any("tool_calls" in m for m in chat)) or self._has_tools,
            "This model's chat template leaves out tools and their calls, so it would never see "
            "them. Use a model that was made for tools, or describe actions in the prompt.",
        )
        try:
            text = self._rendered(chat, options, asks)
        except TaskError:  # Llama 3.1's takes one call in a turn.
            text = self._rendered(_one_call_a_turn(chat), options, asks)
        return np.array(self._tokens(text), np.int32)

    @functools.cached_property
    def _has_tools(self) -> bool:
        function = {"name": _PROBE_TOOL, "description": "Moves.", "parameters": _NO_PARAMETERS}
        try:
            tools = {"tools": [{"type": "function", "function": function}]}
            return _PROBE_TOOL in self._rendered(_PROBE[:1], tools, True)
        except TaskError:  # It reads them, and wants something that the probe lacks.
            return True

    def _rendered(self, chat: list[Message], options: Mapping[str, Any], asks: bool) -> str:
        tools = self._as_text(options.get("tools")) or None
        try:
            return self._template.apply_chat_template(
                self._as_text(chat),
                tools=tools,
                add_generation_prompt=asks,
                tokenize=False,
                chat_template=_dated(self._template.get_chat_template(tools=tools)),
                **options.get("chat_template_kwargs", {}),
            )
        except Exception as error:
            raise TaskError(
                f"The model's chat template refused this chat: {error!s:.300}"
            ) from None

    def _tokens(self, text: str) -> list[int]:
        pieces = text.encode(errors="replace").decode().split(_CUT)
        return [
            id_ for p in pieces for id_ in self._tokenizer.encode(p, add_special_tokens=False).ids
        ]

    def _as_text(self, data: Any) -> Any:
        """Escapes special tokens, so that "<|im_end|>" in an observation cannot end its turn."""
        if isinstance(data, str):
            return self._special.sub(lambda found: found[0][0] + _CUT + found[0][1:], data)
        if isinstance(data, dict):
            return {self._as_text(key): self._as_text(item) for key, item in data.items()}
        return list(map(self._as_text, data)) if isinstance(data, (list, tuple)) else data


def message_from(text: str, tools: Sequence[Message] | None) -> Message:
    """Reads tool calls as Qwen writes them, in tags, or as Llama does, as the whole reply."""
    thought = found[0] if (found := _THOUGHT.match(text)) else ""
    said = text[len(thought) :]
    if tagged := _TAGGED_CALL.findall(said):
        calls, rest = list(map(_call_in, tagged)), _TAGGED_CALL.sub("", said)
    else:  # An answer may be JSON with a `name` too.
        names = [tool.get("function", tool).get("name") for tool in tools or ()]
        call, rest = _call_in(said), ""
        calls = [call if call and call["function"]["name"] in names else None]
    if not tools or None in calls:
        return {"role": "assistant", "content": text}
    return {"role": "assistant", "content": (thought + rest).strip(), "tool_calls": calls}


def _call_in(text: str) -> Message | None:
    with contextlib.suppress(ValueError, RecursionError):
        call = json.loads(text)
        if isinstance(call, dict) and isinstance(call.get("name"), str):
            arguments = call.get("arguments", call.get("parameters", {}))
            return {"function": {"name": call["name"], "arguments": arguments}}
    return None


@functools.cache
def _dated(template: str) -> str:
    """A template that prints today's date would give a seed another reply tomorrow."""
    return _TODAY.sub(lambda found: json.dumps(_DATE.strftime(found[2])), template)


def _one_call_a_turn(chat: list[Message]) -> list[Message]:
    """A turn with several calls becomes several, each followed by its result."""
    turns, rest = [], list(chat)
    while rest:
        calls = (message := rest.pop(0)).get("tool_calls", [])
        results = list(
            itertools.takewhile(lambda later: later["role"] == "tool", rest[: len(calls)])
        )
        del rest[: len(results)]
        order = {call["id"]: number for number, call in enumerate(calls)}
        results.sort(key=lambda result: order.get(result.get("tool_call_id"), 0))
        turns += [] if calls else [message]
        for number, call in enumerate(calls):
            text = "" if number else message["content"]
            turns += [
                message | {"content": text, "tool_calls": [call]},
                *results[number : number + 1],
            ]
    return turns


def _for_template(message: Message) -> Message:
    """Templates want text for content, and a call's arguments parsed."""
    plain = {key: item for key, item in message.items() if key != "tool_calls"}
    plain["content"] = text_of(message.get("content"))
    plain["role"] = "system" if is_system(message) else message.get("role")
    calls = [
        {"id": c.id, "type": "function", "function": {"name": c.name, "arguments": c.arguments}}
        for c in calls_in(message)
    ]
    return plain | ({"tool_calls": calls} if calls else {})


def _generation_config(source: Source) -> Any:
    path = source.folder / "generation_config.json"
    config = next((record for _, record in files.read_records(path)), 0) if path.exists() else {}
    require(isinstance(config, dict), f"{path} is damaged. Download it again.")
    return config
