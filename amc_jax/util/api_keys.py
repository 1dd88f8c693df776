"""The secrets of this process. A tool may print one, and no file of ours may hold it."""

import hashlib
import json
import os
import re
from collections.abc import Iterable

HIDDEN = "[key]"
_SECRET_NAME = re.compile(
    r"(?i)(?:(?:^|_)(?:KEY|PASS|PAT|AUTH)|APIKEY|TOKEN|SECRET|PASSWORD|PASSWD|CREDENTIALS?)(?:_|$)"
)
_URL_PASSWORD = re.compile(r"://[^/\s:@]*:([^/\s@]+)@")
_SHORTEST = 8
_keys: frozenset[str] = frozenset()


def is_secret(key: str) -> bool:
    """Returns whether a key is more than a placeholder, which other text may well contain."""
    has_digits_and_more = not key.isdigit() and any(map(str.isdigit, key))
    return len(key) >= 20 or (len(key) >= _SHORTEST and has_digits_and_more)


def protect(*keys: str) -> None:
    global _keys
    _keys |= set(filter(is_secret, keys))


def protect_all_in_environment() -> None:
    """Protects every secret in the environment, since any tool may print them all."""
    variables = list(os.environ.items())
    named = (value.strip() for name, value in variables if _SECRET_NAME.search(name))
    secrets = [value for value in named if not (os.path.isabs(value) and os.path.exists(value))]
    secrets += [found for _, value in variables for found in _URL_PASSWORD.findall(value)]
    protect(*secrets, *(json.dumps(secret)[1:-1] for secret in secrets))


def hidden_in(text: str, others: Iterable[str] = ()) -> str:
    """Returns the text without the protected keys.

    `others` are hidden too, even if they look like placeholders.
    """
    keys = _keys | {key for key in others if len(key) >= _SHORTEST}
    for key in sorted(keys, key=len, reverse=True):  # One key may begin another.
        text = text.replace(key, HIDDEN)
    return text


def sealed(text: str) -> str:
    """Hides the keys so that a process that has the same keys can put them back."""
    for key in _keys:
        text = text.replace(key, _seal(key))
    return text


def unsealed(text: str) -> str:
    for key in _keys:
        text = text.replace(_seal(key), key)
    return text


def _seal(key: str) -> str:
    return f"[key {hashlib.sha256(key.encode(errors='replace')).hexdigest()[:4]}]"


def are_in(content: bytes) -> bool:
    return any(key.encode(errors="replace") in content for key in _keys)
