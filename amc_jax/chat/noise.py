"""Text that differs between two equal runs: time stamps, random names and timings."""

import re
from collections.abc import Iterable, Mapping

from amc_jax.errors import InputError, require

_START = r"(?:(?<![^\W_])|(?<=\\[nt]))"  # In JSON, the `n` of a line break is no letter.
_END = r"(?![^\W_])"
_DAY = r"(?:Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec) +\d\d?"
_NAMES = (
    r"[0-9a-fA-F]{8}(?:-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}",  # A UUID.
    r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d)?(?:\.\d+)?Z?)?",
    r"\d\d?:\d\d:\d\d(?:\.\d+)?",
    rf"(?:Mon|Tue|Wed|Thu|Fri|Sat|Sun) {_DAY}|{_DAY} \d\d:\d\d(?!:)",  # `date` and `ls -l`.
    r"1[5-9]\d{8}(?:\d{3}){0,3}(?:\.\d+)?",  # Time since the epoch.
    r"(?=\d*[a-f])(?=[a-f]*\d)[0-9a-f]{7,}|0x[0-9a-f]{6,}",  # A hash, or an object's address.
    r"(?<=/tmp/)[\w-]{6,}|(?<=/)tmp\w{8}|(?<=/)pytest-\d+",
    r"(?<=127\.0\.0\.1:)\d+/[\w-]+",
)
_TIMING = r"(?:\d+m)?\d+\.\d+ ?(?:s|secs?|seconds?)|\d+(?:\.\d+)? ?[mµun]s"
_NOISE = re.compile(rf"{_START}(?:({'|'.join(_NAMES)})|{_TIMING}){_END}")


def split(text: str) -> tuple[str, list[str]]:
    """The text with `#` for all noise, and the noise that names something, in order."""
    names: list[str] = []

    def mask(found: re.Match[str]) -> str:
        if found[1]:
            names.append(found[1])
        return "#"

    return _NOISE.sub(mask, text), names


def steady(text: str) -> str:
    return _NOISE.sub("#", text)


def renamed(text: str, names: Mapping[str, str]) -> str:
    if not names:
        return text
    longest_first = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    return re.sub(f"{_START}(?:{longest_first}){_END}", lambda found: names[found[0]], text)


class Ignored:
    """More text that means nothing in a replay, given as a user's regular expressions."""

    def __init__(self, patterns: Iterable[str | re.Pattern[str]] | str = ()) -> None:
        try:
            listed = [patterns] if isinstance(patterns, (str, re.Pattern)) else patterns
            self.patterns = [re.compile(pattern) for pattern in listed]
            matches_anywhere = any(pattern.fullmatch("") for pattern in self.patterns)
        except (re.error, TypeError) as error:
            raise InputError(f"ignore must be a list of regular expressions: {error}.") from None
        require(not matches_anywhere, "A pattern in ignore matches the empty text. Use + for *.")

    def masked(self, text: str) -> str:
        for pattern in self.patterns:
            text = pattern.sub("#", text)
        return text
