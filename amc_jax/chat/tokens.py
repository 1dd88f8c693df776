"""Estimates of tokens, for when no provider states them."""

import json
from typing import Any

from amc_jax.chat.messages import Message, text_of

_CHARS_PER_TOKEN, _FEWEST_CHARS_PER_TOKEN = 4, 3
_TOKENS_PER_MESSAGE = 4


def in_messages(messages: list[Message]) -> int:
    chars = sum(
        len(text_of(m.get("content"))) + len(str(m.get("tool_calls") or "")) for m in messages
    )
    return chars // _CHARS_PER_TOKEN + _TOKENS_PER_MESSAGE * len(messages)


def in_text(text: str, is_for_a_cap: bool = False) -> int:
    """Estimates a text's tokens. An estimate for a cap errs on the high side."""
    return len(text) // (_FEWEST_CHARS_PER_TOKEN if is_for_a_cap else _CHARS_PER_TOKEN)


def in_json(data: Any, is_for_a_cap: bool = False) -> int:
    return in_text(json.dumps(data, ensure_ascii=False), is_for_a_cap)
