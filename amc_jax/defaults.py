"""Defaults that can be told from the same value set by hand.

A marked value behaves as the plain one, so a program may read it and compute with it. The mark
lets us choose better where the user has not chosen, and lets an older run keep its defaults.
"""

import json
from collections.abc import Mapping
from typing import Any, TypeVar, cast

T = TypeVar("T", int, float, str, tuple[str, ...])

GENERATION = 3  # A run folder records the one that it was started under.
UNSET = "unset"  # The key under which a section of plain data keeps its marks.


class _Marked:
    """A default value, with what it was in the first and the second generation."""

    was: Any
    second: Any


class _Int(int, _Marked):
    """A marked whole number."""


class _Float(float, _Marked):
    """A marked number."""


class _Str(str, _Marked):
    """A marked text."""


class _Tuple(tuple[str, ...], _Marked):
    """A marked tuple of texts."""


_KINDS: tuple[Any, ...] = (_Int, _Float, _Str, _Tuple)


def default(value: T, was: T | None = None, second: T | None = None) -> T:
    """A run of the first generation gets `was`, as if set by hand; of the next, `second`."""
    marked = next(kind for kind in _KINDS if isinstance(value, kind.__bases__[0]))(value)
    marked.was = value if was is None else was
    marked.second = None if second is None else default(second, was)
    return cast(T, marked)


def is_default(value: object) -> bool:
    return isinstance(value, _Marked)


def default_of(generation: int, marked: Any) -> Any:
    if generation == 1:
        return marked.was
    return marked.second if generation == 2 and marked.second is not None else marked


def plain(value: Any) -> Any:
    return type(value).__bases__[0](value) if is_default(value) else value


def as_text(marked: Mapping[str, Any]) -> str:
    """The marks of a section's settings, in a form that any file format keeps."""
    return json.dumps({name: [v, v.was, v.second] for name, v in marked.items()}, sort_keys=True)


def without(text: str, name: str) -> str:
    return json.dumps({other: mark for other, mark in json.loads(text).items() if other != name})


def marked_again(section: Mapping[str, Any]) -> dict[str, Any]:
    """With a mark on each setting that its `UNSET` names, unless the value has changed since."""
    settings = dict(section.items())
    for name, mark in json.loads(settings.pop(UNSET, "{}")).items():
        value, was, second = map(_as_tuple, mark)
        if _as_tuple(settings.get(name)) == value:
            settings[name] = default(value, was, second)
    return settings


def _as_tuple(value: Any) -> Any:
    return tuple(value) if isinstance(value, list) else value
