"""What a failed chat request means. Providers agree on little, so this reads their words too."""

import contextlib
import dataclasses
import json
import re
from collections.abc import Mapping
from typing import Any

from amc_jax.chat.messages import Message
from amc_jax.policies.http.waits import named_wait, wait_for_reset

_LONGEST_READ = 10_000
# A request works without these. A reply limit is renamed, not dropped.
_OPTIONAL = (
    "max_tokens",
    "max_completion_tokens",
    "seed",
    "top_p",
    "temperature",
    "reasoning_effort",
    "thinking",
    "top_k",
    "n",
)
_NAMES = {
    "n": r"""['"`]n['"`]|\bn\s*(?:[=>:]|must|is\b|param)|parameter:? n\b|"""
    "n_cmpl|candidate|one completion choice",
}
_OVERFLOW = re.compile(
    r"context[ _](?:length|size|window|limit)|maximum (?:allowed|model|prompt) length|"
    r"(?:prompt|input) (?:is )?too long|too many (?:input )?tokens|`inputs` (?:tokens|must have)|"
    r"maximum number of (?:input )?tokens|token limit|reduce the length|range of input length|"
    r"string_above_max_length|too large for model"
)
_NO_CREDIT = re.compile(
    r"(?:insufficient|not enough|out of|no|used all available)[ _](?:credit|balance|fund)|"
    r"credit balance|billing|spend(?:ing)? limit|usage limits?|key limit exceeded|"
    r"budget (?:has been )?exceeded|arrearage"
)
_BAD_KEY = re.compile(
    r"invalid[ _](?:x-)?api[ _-]key|api[ _]key (?:not valid|is invalid|expired)|incorrect api key"
)
_NO_MODEL = re.compile(
    r"model_not_found|invalid model|unknown model|model (?:\S+ )?(?:does )?not exist"
)
_FLAGGED = re.compile(
    r"flagged|moderat|content[ _](?:filter|polic|management|violat|exists risk)|safety|guardrail|"
    r"prohibited|inappropriate"
)
_NEEDS_REASONING = re.compile(
    r"missing `?reasoning_content|reasoning_content\b.{0,40}(?:passed back|is missing)"
)
_UNWANTED = re.compile(r"unsupported|not (?:permitted|allowed|supported)|unknown|unrecognized")
_USUAL_FIELDS = {"role", "content", "tool_calls"}


@dataclasses.dataclass(frozen=True)
class Fault:
    """A server's refusal of a request, or its failure to answer.

    Attributes:
      status: The HTTP status, or the code of an error sent with 200. 0 if there was no answer.
      wait: Seconds that the server asked us to wait.
    """

    status: int
    message: str
    code: str = ""
    parameter: str = ""
    wait: float | None = None

    @property
    def as_error(self) -> dict[str, Any]:
        """The fault as the OpenAI API words one."""
        code, _, kind = self.code.partition(" ")
        fields = {"message": self.message, "code": code, "type": kind, "param": self.parameter}
        return {name: text for name, text in fields.items() if text}

    @classmethod
    def read(cls, status: int, text: str, headers: Mapping[str, str]) -> "Fault":
        error: Any = {"message": text}
        with contextlib.suppress(ValueError, RecursionError):
            error = json.loads(text)
        if isinstance(error, list) and error:
            error = error[0]
        if isinstance(error, dict):
            error = error.get("error") or error
        if not isinstance(error, dict):
            error = {"message": error}
        if status == 200:
            status = int(error["code"]) if str(error.get("code")).isdigit() else 502
        code = f"{error.get('code') or ''} {error.get('type') or ''}"
        message = str(error.get("message") or text)
        if isinstance(details := error.get("metadata"), dict) and details.get("raw"):
            message += f": {details['raw']}"  # OpenRouter passes on its provider's words here.
        wait = named_wait(headers, error, message[:_LONGEST_READ])
        if wait is None and status == 429:
            wait = wait_for_reset(headers)
        return cls(status, message, code, str(error.get("param") or ""), wait)

    @property
    def words(self) -> str:
        return f"{self.code} {self.message}".lower()

    @property
    def is_rate_limit(self) -> bool:
        """Whether it is a rate limit. OpenRouter says 402 while many requests are in flight."""
        is_crowded = self.status == 402 and (self.wait or re.search("in.flight", self.words))
        return self.status == 429 or "rate_limit" in self.code or bool(is_crowded)

    @property
    def outgrows_rate_limit(self) -> bool:
        """Whether one request has more tokens than a minute allows, so that no wait helps."""
        return self.is_rate_limit and (self.status == 413 or "request too large" in self.words)

    @property
    def is_out_of_credit(self) -> bool:
        """Whether credit is used up. A rate limit mentions billing too, so it must say so."""
        plainly = re.search("insufficient[ _](?:quota|balance)|credit balance", self.words)
        refused = 400 <= self.status < 500 and not self.is_rate_limit and not self.is_flagged
        return bool(plainly or (refused and _NO_CREDIT.search(self.words))) or (
            self.status == 402 and not self.is_rate_limit
        )

    @property
    def is_bad_key(self) -> bool:
        return self.status == 401 or bool(_BAD_KEY.search(self.words))

    @property
    def is_unknown_model(self) -> bool:
        return self.status == 404 or (self.status == 400 and bool(_NO_MODEL.search(self.words)))

    @property
    def is_flagged(self) -> bool:
        return self.status in (400, 403, 422, 451) and bool(_FLAGGED.search(self.words))

    @property
    def is_overflow(self) -> bool:
        return not self.is_rate_limit and (self.status == 413 or bool(_OVERFLOW.search(self.words)))

    @property
    def is_passing(self) -> bool:
        return self.status in (0, 408, 409, 425, 498) or self.is_rate_limit or self.status >= 500

    @property
    def misses_reasoning(self) -> bool:
        return self.status in (400, 422) and bool(_NEEDS_REASONING.search(self.words))

    def refused_field(self, messages: list[Message]) -> str | None:
        """Returns the field of an earlier reply that the server refused.

        A key with a colon after it is only part of a quoted request.
        """
        if self.status not in (400, 422) or not _UNWANTED.search(self.words):
            return None
        fields = {name for m in messages if m["role"] == "assistant" for name in m} - _USUAL_FIELDS
        named = (
            n for n in fields if re.search(rf"""['"`.]{re.escape(n)}\b(?!['"]:)""", self.message)
        )
        return min(named, default=None)

    def refused_parameter(self, sent: Mapping[str, Any]) -> str | None:
        if self.status not in (400, 422) and "one completion choice" not in self.message:
            return None
        candidates = [name for name in _OPTIONAL if name in sent]
        if self.parameter in candidates:
            return self.parameter
        named = (n for n in candidates if re.search(_NAMES.get(n, rf"\b{n}\b"), self.message))
        return next(named, None)
