"""Notices that Ollama has dropped the start of a chat, which it does without an error."""

import json
from typing import Any

from amc_jax.chat.messages import Message, text_of

_MOST_CHARS_PER_TOKEN = 6  # Prose has about 4.
_REMEMBERED_CHATS = 10_000


class CutDetector:
    """The tokens that Ollama read of recent chats, and the characters that fit after each task."""

    def __init__(self) -> None:
        self._tokens: dict[int, float] = {}
        self._room: dict[int, int] = {}

    def was_cut(self, body: dict[str, Any], response: dict[str, Any], tokens: float) -> bool:
        """Returns whether `tokens` are too few for the chat, or for what its last turn added."""
        if response.get("system_fingerprint") != "fp_ollama":
            return False
        if len(self._tokens) + len(self._room) >= _REMEMBERED_CHATS:
            self._tokens, self._room = {}, {}
        messages = body["messages"]
        texts = [text_of(message.get("content")) for message in messages]
        turns = [i for i, m in enumerate(messages) if m["role"] == "assistant"] or [len(messages)]
        task, size = _key(body, turns[0]), sum(map(len, texts))
        if size > min(_MOST_CHARS_PER_TOKEN * tokens, self._room.get(task, size)):
            return True
        before = self._tokens.get(_key(body, turns[-1]))
        words = sum(len(text.split()) for text in texts[turns[-1] :])
        # A template may drop the thinking of earlier turns, which is no cut.
        if before and tokens < before + words and not any(map(_has_thinking, messages)):
            self._room[task] = sum(map(len, texts[: turns[-1]]))
            return True
        self._tokens[_key(body, len(messages))] = tokens
        return False


def _key(body: dict[str, Any], length: int) -> int:
    return hash(json.dumps([body["model"], body.get("tools"), body["messages"][:length]]))


def _has_thinking(message: Message) -> bool:
    has_field = any(message.get(name) for name in ("reasoning", "reasoning_content"))
    return has_field or "</think>" in text_of(message.get("content"))
