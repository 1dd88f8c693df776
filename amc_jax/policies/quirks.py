"""What one model on a server has refused. Another model there may well accept it."""

import dataclasses
import logging
from typing import Any

MAX_CHOICES = 128
LIMITS = ("max_tokens", "max_completion_tokens")  # Two names of the reply limit.
_log = logging.getLogger(__name__)


@dataclasses.dataclass
class Quirks:
    """Attributes:

    choices: The most replies that one request may ask for.
    longest_reply: In tokens.
    """

    choices: int
    longest_reply: int | None = None
    refused: set[str] = dataclasses.field(default_factory=set)

    def applied_to(self, body: dict[str, Any]) -> dict[str, Any]:
        body = {name: value for name, value in body.items() if value is not None}
        if self.longest_reply:
            body = with_limit(body, self.longest_reply)
        for name, other in (LIMITS, LIMITS[::-1]):
            if name in self.refused and name in body:
                body.setdefault(other, body[name])
        return {name: value for name, value in body.items() if name not in self.refused}

    def refuse(self, parameter: str, body: dict[str, Any]) -> None:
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


def limit_in(body: dict[str, Any]) -> int:
    """The reply limit, or 0 if there is none."""
    return max((body[name] for name in LIMITS if isinstance(body.get(name), int)), default=0)


def with_limit(body: dict[str, Any], most: int) -> dict[str, Any]:
    return body | {name: most for name in LIMITS if limit_in({name: body.get(name)}) > most}
