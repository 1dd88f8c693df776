"""Replacing one folder's path with another's, in texts and in files."""

import os
import re
from collections.abc import Mapping

SHOWN_PLACE = "/working-copy"  # Where the model is told that every copy lies.
PREFIX = "amc-jax-workspace-"  # Of the folder in which the copies really lie.

# A path may follow an option such as `-I`, or an escaped line break.
_START = r"(?:(?<![\w.~-])|(?<=\s-\w)|(?<=\\[nt]))"
_END = r"(?![\w-]|\.\w)"
# A user's folder may be called /srv, as in `@/srv`, `${ROOT}/srv`, `http://srv` and `</srv>`.
_USERS_START = r"(?:(?<![]@/$#%*+)}])|(?<=://)|(?<=:///))(?!(?<=<)/[\w.-]+>)"


class Move:
    """A rewriting of paths in texts.

    From old absolute paths to new ones. `/repo` matches neither `/repo2` nor `/my/repo`.
    """

    def __init__(self, places: Mapping[str, str]) -> None:
        self._places = {old: new for old, new in places.items() if old != new}
        longest_first = "|".join(map(_pattern, sorted(self._places, key=len, reverse=True)))
        self._pattern = re.compile(f"{_START}(?:{longest_first}){_END}")

    def __call__(self, text: str) -> str:
        if not any(old in text for old in self._places):
            return text
        return self._pattern.sub(lambda found: self._places[found[0]], text)

    def in_file(self, content: bytes) -> bytes:
        """Rewrites a file's paths. A binary one may hold offsets, so it must keep its length."""
        if not any(os.fsencode(old) in content for old in self._places):
            return content
        if b"\0" not in content:
            return os.fsencode(self(os.fsdecode(content)))
        for old, new in self._places.items():
            if len(os.fsencode(old)) == len(os.fsencode(new)):
                content = content.replace(os.fsencode(old), os.fsencode(new))
        return content


def _pattern(place: str) -> str:
    is_ours = place == SHOWN_PLACE or PREFIX in place or not os.path.isabs(place)
    return ("" if is_ours else _USERS_START) + re.escape(place)
