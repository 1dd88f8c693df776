"""A chat as a server will take it."""

from amc_jax.errors import TaskError
from amc_jax.trajectory import Message, without_middle

_EMPTY = "(empty)"
_SHORTEST_MESSAGE = 400


def sendable(messages: list[Message]) -> list[Message]:
    """Several providers refuse an empty message, and strict ones refuse half a surrogate pair."""
    return [
        message
        if not isinstance(text := message.get("content") or "", str)
        or (text.isascii() and text.strip())
        else _mended(message, text)
        for message in messages
    ]


def _mended(message: Message, text: str) -> Message:
    if text.strip():
        return message | {"content": text.encode(errors="replace").decode()}
    return message if message.get("tool_calls") else message | {"content": _EMPTY}


def shortened(messages: list[Message], reason: str) -> list[Message]:
    """A message that outweighs the usual turn loses its middle. Otherwise older turns go."""
    texts = [m["content"] if isinstance(m.get("content"), str) else "" for m in messages]
    turns = [index for index, message in enumerate(messages) if message["role"] == "assistant"]
    opening = turns[0] if turns else len(messages)
    # The opening is cut last: it holds the task.
    longest = max(range(opening, len(texts)), key=lambda index: len(texts[index]), default=0)
    size = len(texts[longest])
    if size <= _SHORTEST_MESSAGE or (len(turns) >= 2 and 3 * size < sum(map(len, texts[opening:]))):
        if len(turns) >= 2:
            return messages[:opening] + messages[turns[len(turns) // 2] :]
        longest = max(range(len(texts)), key=lambda index: len(texts[index]))
    if len(texts[longest]) <= _SHORTEST_MESSAGE:
        raise TaskError(
            f"Even a shortened instruction and newest turn overflow the context: {reason}"
        )
    cut = messages[longest] | {"content": without_middle(texts[longest], len(texts[longest]) // 2)}
    return [*messages[:longest], cut, *messages[longest + 1 :]]
