"""Python values as JSON, and back.

Unlike a pickle, it is safe to open: it imports nothing, and calls no constructor of a user's class.
"""

import dataclasses
import enum
import functools
import math
import subprocess
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

from amc_jax.util import imports

_KIND = "$"
_COLLECTIONS = {kind.__name__: kind for kind in (tuple, set, frozenset)}
_RECORDS = (subprocess.CompletedProcess, types.SimpleNamespace)


class NotPlain(Exception):
    """The value has a part that cannot be stored, or a class that this process lacks."""


def encode(value: Any) -> Any:
    try:
        return _encode(value)
    except RecursionError:
        raise NotPlain("a value that contains itself") from None


def decode(data: Any, is_strict: bool = True) -> Any:
    """Unless `is_strict`, an object of an unknown class becomes a dict of its fields."""
    again = functools.partial(decode, is_strict=is_strict)
    if isinstance(data, list):
        return [again(item) for item in data]
    if not isinstance(data, dict):
        return data
    if _KIND not in data:
        return {key: again(item) for key, item in data.items()}
    kind, content = data[_KIND], again(data["is"])
    if kind == "bytes":
        return content.encode(errors="surrogateescape")
    if maker := {**_COLLECTIONS, "dict": dict, "float": float, "path": Path}.get(kind):
        return maker(content)
    try:
        return _instance(_loaded_class(kind), content)
    except (AttributeError, KeyError, TypeError):
        if is_strict:
            raise NotPlain(kind) from None
        return content


def with_texts(data: Any, change: Callable[[str], str]) -> Any:
    """Returns JSON with each of its strings changed."""
    if isinstance(data, dict):
        return {change(key): with_texts(item, change) for key, item in data.items()}
    if isinstance(data, list):
        return [with_texts(item, change) for item in data]
    return change(data) if isinstance(data, str) else data


def _encode(value: Any) -> Any:
    kind = type(value)
    if kind is float and not math.isfinite(value):
        return _tagged("float", repr(value))
    if value is None or kind in (bool, int, float, str):
        return value
    if kind is list:
        return [_encode(item) for item in value]
    if kind is dict and _KIND not in value and all(type(key) is str for key in value):
        return {key: _encode(item) for key, item in value.items()}
    if kind is dict:
        return _tagged("dict", [list(pair) for pair in value.items()])
    if kind in _COLLECTIONS.values():
        return _tagged(kind.__name__, list(value))
    if kind is bytes:
        return _tagged("bytes", value.decode(errors="surrogateescape"))
    if isinstance(value, Path):
        return _tagged("path", str(value))
    if kind.__module__ == "numpy" and getattr(value, "shape", None) == ():
        return _encode(value.item())
    return _tagged(f"{kind.__module__}:{kind.__qualname__}", _fields(value))


def _tagged(kind: str, content: Any) -> dict[str, Any]:
    return {_KIND: kind, "is": _encode(content)}


def _fields(value: Any) -> dict[str, Any]:
    kind = type(value)
    if isinstance(value, BaseException):
        return {"args": list(_built_in_base(kind).__reduce__(value)[1]), "fields": vars(value)}
    if isinstance(value, enum.Enum):
        return {"name": value.name}
    if _is_named_tuple(kind):
        return value._asdict()
    if dataclasses.is_dataclass(kind):
        return {field.name: getattr(value, field.name, None) for field in dataclasses.fields(kind)}
    if hasattr(kind, "model_construct"):  # pydantic
        return dict(value)
    if kind in _RECORDS:
        return vars(value)
    raise NotPlain(f"an object of the type {kind.__name__}")


def _instance(kind: Any, fields: dict[str, Any]) -> Any:
    if issubclass(kind, enum.Enum):
        return kind[fields["name"]]
    if _is_named_tuple(kind):
        return tuple.__new__(kind, fields.values())
    if hasattr(kind, "model_construct"):
        return kind.model_construct(**fields)
    if issubclass(kind, BaseException):
        base, args, fields = _built_in_base(kind), fields["args"], fields["fields"]
        made = base.__new__(kind, *args)
        base.__init__(made, *args)
    elif kind in _RECORDS:
        made = kind.__new__(kind)
    elif dataclasses.is_dataclass(kind):
        made = object.__new__(kind)  # type: ignore[arg-type]
    else:
        raise TypeError(kind)
    for name, value in fields.items():
        object.__setattr__(made, name, value)
    return made


def _loaded_class(name: str) -> Any:
    module, _, path = name.partition(":")
    return functools.reduce(
        lambda home, part: vars(home)[part], path.split("."), imports.loaded(module)
    )


def _built_in_base(kind: type) -> Any:
    return next(base for base in kind.__mro__ if base.__module__ == "builtins")


def _is_named_tuple(kind: type) -> bool:
    return issubclass(kind, tuple) and hasattr(kind, "_fields")
