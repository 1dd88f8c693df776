"""Finds what a chat holds and its steps will lack, so that the reader can say so."""

import itertools
import re
from collections.abc import Iterator

from amc_jax.chat.messages import is_system, text_of
from amc_jax.logs.entries import Record

_ACTION = re.compile(r"(tool|function).?(call|use)s?|actions?", re.IGNORECASE)
_BOOKKEEPING = re.compile(
    r"role|from|source|requestor|name|function|type|status|model|usage|reward|loss|extra|metadata"
    r"|(.*_)?(id|idx|reason|at|timestamp)"
)


def in_chat(messages: list[Record]) -> Iterator[str]:
    """A phrase for each such part of messages that `styles.as_chat` has made."""
    for message in itertools.dropwhile(lambda one: one["role"] != "assistant", messages):
        if is_system(message):
            yield "a system message after the first reply"
    for message in messages:
        if not (message.get("tool_calls") or message.get("function_call")):
            yield from _fields_of(message)


def _fields_of(message: Record) -> Iterator[str]:
    content = message["content"]
    for name, value in message.items():
        if not (value and isinstance(value, (str, list, dict))):
            continue
        if message["role"] == "assistant" and _ACTION.fullmatch(name):
            if str(value).strip() not in text_of(content):
                yield f"the field {name!r:.40} of a reply, whose calls belong in `tool_calls`"
        elif content in (None, "", []) and not _BOOKKEEPING.fullmatch(name):
            yield f"the field {name!r:.40} of a message whose `content` is empty"
