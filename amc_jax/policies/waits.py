"""The wait that a server asks for, in a header, in a field of its error or in its words."""

import contextlib
import email.utils
import math
import re
import time
from collections.abc import Iterator, Mapping
from typing import Any

_AMOUNT = r"(\d+(?:\.\d+)?) ?(ms|millisecond|s|second|sec|m|minute|min|h|hour)s?(?![a-z])"
_IN_WORDS = re.compile(rf"(?:try again|retry|resets?) (?:in|after) (?:about )?((?:{_AMOUNT} ?)+)")
_SECONDS_IN = {"ms": 1e-3, "millisecond": 1e-3, "m": 60, "min": 60, "minute": 60}
_SECONDS_IN |= {"h": 3600, "hour": 3600}


def named_wait(headers: Mapping[str, str], error: dict[str, Any], message: str) -> float | None:
    """In seconds. Where several are named, the longest is the safe one."""
    waits = list(_in_headers(headers))
    details = error.get("details")
    for part in (error, error.get("metadata"), *(details if isinstance(details, list) else ())):
        if isinstance(part, dict):
            waits += _in_fields(part)
    waits += [_duration(found[1]) for found in _IN_WORDS.finditer(message.lower())]
    # OpenRouter passes on Gemini's whole error as text.
    waits += map(float, re.findall(r'"retryDelay": ?"(\d+(?:\.\d+)?)s"', message))
    return max(filter(math.isfinite, waits), default=None)


def _in_headers(headers: Mapping[str, str]) -> Iterator[float]:
    with contextlib.suppress(KeyError, TypeError, ValueError):
        yield float(headers["retry-after-ms"]) / 1000
        return
    with contextlib.suppress(KeyError, TypeError, ValueError):
        yield float(headers["retry-after"])
    with contextlib.suppress(KeyError, ValueError):
        date = email.utils.parsedate_to_datetime(str(headers["retry-after"]))
        yield date.timestamp() - time.time()


def _in_fields(fields: dict[str, Any]) -> Iterator[float]:
    for name in ("retryDelay", "retry_delay", "retry_after", "retry_after_seconds"):
        with contextlib.suppress(KeyError, ValueError):
            yield float(str(fields[name]).removesuffix("s"))
    if isinstance(quoted := fields.get("headers"), dict):  # OpenRouter repeats them in the body.
        headers = {name.lower(): value for name, value in quoted.items()}
        yield from _in_headers(headers)
        with contextlib.suppress(KeyError, TypeError, ValueError):
            yield float(headers["x-ratelimit-reset"]) / 1000 - time.time()


def _duration(text: str) -> float:
    return sum(float(n) * _SECONDS_IN.get(unit, 1) for n, unit in re.findall(_AMOUNT, text))
