"""The wait that a server asks for, in a header, in a field of its error or in its words."""

import contextlib
import datetime
import email.utils
import math
import re
import time
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

_AMOUNT = r"(\d+(?:\.\d+)?) ?(ms|millisecond|s|second|sec|m|minute|min|h|hour)s?(?![a-z])"
_DURATION = re.compile(rf"(?:{_AMOUNT} ?)+")
_IN_WORDS = re.compile(
    rf"(?:(?:try again|retry|resets?) (?:in|after)|wait(?: for)?) (?:about )?({_DURATION.pattern})"
)
_SECONDS_IN = {"ms": 1e-3, "millisecond": 1e-3, "m": 60, "min": 60, "minute": 60}
_SECONDS_IN |= {"h": 3600, "hour": 3600}
_FIELDS = ("retryDelay", "retry_delay", "retry_after", "retry_after_seconds", "resets_in_seconds")
_EPOCH_SECONDS, _EPOCH_MILLISECONDS = 1e9, 1e12  # From here on, a number is a moment.
# A reset is when a limit is full again. Most limits have room for a request long before that.
_LONGEST_RESET = 60.0


def named_wait(headers: Mapping[str, str], error: dict[str, Any], message: str) -> float | None:
    """Returns the seconds that the server asks us to wait.

    Where several are named, the longest is the safe one.
    """
    waits = list(_in_headers(headers))
    details = error.get("details")
    for part in (error, error.get("metadata"), *(details if isinstance(details, list) else ())):
        if isinstance(part, dict):
            waits += _in_fields(part)
    waits += [_seconds(found[1]) for found in _IN_WORDS.finditer(message.lower())]
    # OpenRouter passes on Gemini's whole error as text.
    waits += map(float, re.findall(r'"retryDelay": ?"(\d+(?:\.\d+)?)s"', message))
    return _longest(waits)


def wait_for_reset(headers: Mapping[str, str]) -> float | None:
    """Returns the seconds until a rate limit resets, if it names no wait.

    Headers tell of every limit, used up or not.
    """
    lower = _in_lower_case(headers)
    wait = _longest(
        _seconds(value)
        for name, value in lower.items()
        if re.search("ratelimit.*-reset", name)
        and lower.get(name.replace("reset", "remaining"), "0") == "0"
    )
    return wait and min(wait, _LONGEST_RESET)


def _in_headers(headers: Mapping[str, str]) -> Iterator[float]:
    with contextlib.suppress(KeyError, TypeError, ValueError):
        yield float(headers["retry-after-ms"]) / 1000
        return
    yield _seconds(headers.get("retry-after"))


def _in_fields(fields: dict[str, Any]) -> Iterator[float]:
    yield from (_seconds(fields[name]) for name in _FIELDS if name in fields)
    if isinstance(quoted := fields.get("headers"), dict):  # OpenRouter repeats them in the body.
        headers = _in_lower_case(quoted)
        yield from _in_headers(headers)
        yield _seconds(headers.get("x-ratelimit-reset"))


def _seconds(value: Any) -> float:
    """Reads a number, a duration such as `1m30s`, or the moment of a wait's end, as seconds."""
    text = str(value).strip()
    if _DURATION.fullmatch(text):
        return sum(float(n) * _SECONDS_IN.get(unit, 1) for n, unit in re.findall(_AMOUNT, text))
    with contextlib.suppress(ValueError):
        number = float(text)
        moment = number / 1000 if number >= _EPOCH_MILLISECONDS else number
        return moment - time.time() if number >= _EPOCH_SECONDS else number
    for read in (datetime.datetime.fromisoformat, email.utils.parsedate_to_datetime):
        with contextlib.suppress(ValueError, OverflowError):
            date = read(text)
            return date.replace(tzinfo=date.tzinfo or datetime.UTC).timestamp() - time.time()
    return math.nan


def _longest(waits: Iterable[float]) -> float | None:
    return max(filter(math.isfinite, waits), default=None)


def _in_lower_case(headers: Mapping[str, Any]) -> dict[str, Any]:
    return {name.lower(): value for name, value in headers.items()}
