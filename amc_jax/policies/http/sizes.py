"""Makes a request fit, by the numbers in a server's refusal where it gives any."""

import re
from typing import Any

from amc_jax.chat.messages import Message
from amc_jax.errors import TaskError
from amc_jax.policies.http.faults import Fault
from amc_jax.policies.http.quirks import with_limit
from amc_jax.trajectory import without_middle

_SHORT_REPLY = 1024  # Tokens. Below this, older turns go before the limit shrinks further.
_SHORTEST_REPLY = 64
_USEFUL_REPLY = 256

_LIMIT = r"max_?(?:completion_|new_|output_?)?tokens"
# The words must be about the limit itself. An error may quote the whole request, or ask for more.
_TOO_LARGE = re.compile(
    rf"range of {_LIMIT}|{_LIMIT}\b[^,{{}}]{{0,60}}?(?:too (?:large|high|big)|at most|exceed|"
    r"(?:cannot|not) be (?:greater|larger|more)|less than|above max|range|<|\d > \d)"
)
_WINDOW = re.compile(
    r"(?:context (?:length|window|size)|max_model_len|max_total_tokens|must be <=)"
    r"(?: is| of)?(?: only)?[ =(]+(\d+)"
)
# "At least" is left out: vLLM then states one token more than fits, whatever the prompt's size.
_PROMPT = re.compile(
    r"(?<!at least )\b(\d+) (?:in the messages|input tokens|tokens from the input|`inputs` tokens)"
)
_AFFORDABLE = re.compile(r"can only afford (\d+)")
_OVER_THE_RATE = re.compile(r"limit:? (\d+), requested:? (\d+)")
_EMPTY = "(empty)"
_SHORTEST_MESSAGE = 400


class Draft:
    """A request that may have to shrink."""

    def __init__(self, messages: list[Message], options: dict[str, Any]) -> None:
        self.messages, self.options = messages, options
        self._roomy_options = options
        self._spares_task = not any(message["role"] == "assistant" for message in messages)

    def limit_reply(self, most: int) -> None:
        self.options = self._roomy_options = with_limit(self.options, most)

    def shrink(self, limit: int, reason: str) -> None:
        """Shortens the history. The task's own words are cut only if no reply fits beside them."""
        can_halve = limit // 2 >= _SHORTEST_REPLY
        if not (self._spares_task and can_halve):
            try:
                self.messages = shortened(self.messages, reason)
            except TaskError:
                if not can_halve:
                    raise
            else:
                if self._spares_task:  # A shorter reply did not help, so it gets its room back.
                    self.options, self._spares_task = self._roomy_options, False
                return
        self.options = with_limit(self.options, limit // 2)


def longest_reply(fault: Fault, asked: int) -> int | None:
    """Returns the model's own limit on a reply, if the server refused a higher one."""
    words = _without_separators(f"{fault.parameter} {fault.message}")
    if fault.status not in (400, 422) or not _TOO_LARGE.search(words) or asked <= _SHORTEST_REPLY:
        return None
    if _counts_the_prompt(fault):  # The next request may have more room.
        return None
    named = (int(number) for number in re.findall(r"(?<![\w.-])\d+\b", words))
    fitting = [n for n in named if _SHORTEST_REPLY <= n < asked and n != fault.status]
    return max(fitting, default=max(asked // 2, _SHORTEST_REPLY))


def room_for_reply(fault: Fault, asked: int) -> int | None:
    """Returns a lower limit under which this one request may pass with its whole history."""
    words = _without_separators(fault.message)
    if found := _AFFORDABLE.search(words):
        room = int(found[1])
    elif found := _OVER_THE_RATE.search(words):
        room = asked - (int(found[2]) - int(found[1]))
    elif _counts_the_prompt(fault):
        window, prompt = _WINDOW.search(words), _PROMPT.search(words)
        room = int(window[1]) - int(prompt[1]) - 1 if window and prompt else 0
        if not _USEFUL_REPLY <= room < asked:
            room = min(_SHORT_REPLY, max(int(window[1]) // 2, _USEFUL_REPLY) if window else asked)
    else:
        return None
    return room if _USEFUL_REPLY <= room < asked else None


def _counts_the_prompt(fault: Fault) -> bool:
    """Groq mentions the context window when it refuses the limit alone."""
    return fault.is_overflow and "`max_tokens` must be less" not in fault.message


def _without_separators(message: str) -> str:
    return re.sub(r"(?<=\d),(?=\d{3}\b)", "", message.lower())


def sendable(messages: list[Message]) -> list[Message]:
    """Mends what some providers refuse: an empty message, and half a surrogate pair."""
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
    """Cuts the middle from a message that outweighs the others, or else drops older turns."""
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
