"""What one model on a server has refused, or insisted on. Another there may well differ."""

import dataclasses
import logging
from typing import Any

from amc_jax.chat.messages import Message, action_of, message_of
from amc_jax.policies.http.faults import Fault

MAX_CHOICES = 128
LIMITS = ("max_tokens", "max_completion_tokens")  # Two names of the reply limit.
_REASONING = "reasoning_content"
_log = logging.getLogger(__name__)


@dataclasses.dataclass
class Quirks:
    """What has been learned of one model's demands on a request.

    Attributes:
      choices: The most replies that one request may ask for.
      longest_reply: In tokens.
      refused, refused_fields: Parameters of a request, and fields of the earlier replies in it.
      needs_reasoning: Whether each earlier reply must have reasoning, even one that never had any.
      gives_copies: Whether it answers `n` with copies of one reply.
      trials_left: How often equal replies to one request are still checked against separate ones.
    """

    choices: int
    longest_reply: int | None = None
    refused: set[str] = dataclasses.field(default_factory=set)
    refused_fields: set[str] = dataclasses.field(default_factory=set)
    needs_reasoning: bool = False
    gives_copies: bool = False
    trials_left: int = 3

    def applied_to(self, body: dict[str, Any]) -> dict[str, Any]:
        body = {name: value for name, value in body.items() if value is not None}
        if self.needs_reasoning or self.refused_fields:
            body["messages"] = list(map(self._accepted, body["messages"]))
        if self.longest_reply:
            body = with_limit(body, self.longest_reply)
        for name, other in (LIMITS, LIMITS[::-1]):
            if name in self.refused and name in body:
                body.setdefault(other, body[name])
        return {name: value for name, value in body.items() if name not in self.refused}

    def learns_from(self, fault: Fault, body: dict[str, Any]) -> bool:
        """Whether the request may pass without something that it had, or with empty reasoning."""
        if fault.misses_reasoning:
            self.needs_reasoning = True
            return self._can_add_reasoning(body["messages"])
        if field := fault.refused_field(body["messages"]):
            self.refused_fields.add(field)
        elif parameter := fault.refused_parameter(body):
            self._refuse(parameter, body)
        else:
            return False
        return True

    def _can_add_reasoning(self, messages: list[Message]) -> bool:
        replies = (message for message in messages if message["role"] == "assistant")
        return _REASONING not in self.refused_fields and any(
            reply.get(_REASONING) is None for reply in replies
        )

    def _accepted(self, message: Message) -> Message:
        if message["role"] != "assistant":
            return message
        if self.needs_reasoning:
            message = message | {_REASONING: message.get(_REASONING) or ""}
        return {name: value for name, value in message.items() if name not in self.refused_fields}

    def _refuse(self, parameter: str, body: dict[str, Any]) -> None:
        if parameter == "n":
            self.choices = 1
        elif parameter not in (*self.refused, *LIMITS):
            _log.warning(
                "%s refuses %s=%s, so it uses its own default.",
                body["model"],
                parameter,
                body[parameter],
            )
        self.refused.add(parameter)


def are_alike(replies: list[str]) -> bool:
    """Returns whether all replies are equal, but for the ids of their tool calls."""
    return len({(str(reply), action_of(message_of(reply))) for reply in replies}) == 1


def limit_in(body: dict[str, Any]) -> int:
    """The reply limit, or 0 if there is none."""
    return max((body[name] for name in LIMITS if isinstance(body.get(name), int)), default=0)


def with_limit(body: dict[str, Any], most: int) -> dict[str, Any]:
    return body | {name: most for name in LIMITS if limit_in({name: body.get(name)}) > most}
