"""What a user's object holds: a digest of it, and copies that its changes cannot reach."""

import contextlib
import copy
import enum
import hashlib
import numbers
import types
from collections.abc import Iterable
from typing import Any

_SCALARS = (type(None), bool, int, float, str, bytes)
_MOST_PARTS = 200_000


class Content:
    """A digest of what an object holds.

    Reads an object as pickle would, but gives equal objects the same digest in every process.

    Attributes:
      digest: None if some part cannot be read, as a lock or a socket cannot.
      readable: A digest of the rest.
      types: Those of its parts.
      handles: By id, the parts that cannot be copied.
      entities: By id, the parts that can, but whose copies would not be equal to them.
    """

    def __init__(self, value: Any) -> None:
        self.types: set[type] = set()
        self.handles: dict[int, Any] = {}
        self.entities: dict[int, Any] = {}
        self._open: set[int] = set()
        self._parts = 0
        try:
            self.readable = self._read(value)
        except RecursionError:
            self.readable, self.handles[id(value)] = "", value
        self.digest = None if self.handles else self.readable

    def _read(self, value: Any) -> str:
        self._parts += 1
        if isinstance(value, numbers.Integral) and not isinstance(value, (bool, enum.Enum)):
            value = int(value)
        if type(value) in _SCALARS:
            return digest_of([ascii(value)])
        if isinstance(value, type):
            return value.__qualname__
        if id(value) in self._open:
            return "a cycle"
        handles, is_entity = len(self.handles), type(value).__eq__ is object.__eq__
        try:
            parts = None if self._parts > _MOST_PARTS else _parts_of(value)
        except Exception:
            parts = None
        self.types.add(type(value))
        self._open.add(id(value))
        digests = [self._read(part) for part in parts or ()]
        self._open.remove(id(value))
        if parts is None or (is_entity and len(self.handles) > handles):
            self.handles[id(value)] = value
            if self._open:  # Such as a client, whose insides change as it is used.
                return type(value).__qualname__
        elif is_entity and not isinstance(value, (enum.Enum, types.FunctionType)):
            self.entities[id(value)] = value
        is_unordered = type(value) in (dict, set, frozenset)
        return digest_of(
            [type(value).__qualname__, *(sorted(digests) if is_unordered else digests)]
        )


class Snapshot:
    """An object as it is now.

    An entity in it is copied only once it has changed, since its user may look it up by identity.
    """

    def __init__(self, value: Any) -> None:
        self.original = value
        self.content = Content(value)
        self._kept = _copied(value, self.content.handles)

    def copy(self) -> Any:
        handles, entities = self.content.handles, self.content.entities
        if entities and Content(self.original).digest == self.content.digest:
            return _copied(self.original, handles | entities)
        return _copied(self._kept, handles)


def digest_of(texts: Iterable[str]) -> str:
    return hashlib.blake2b(ascii(list(texts)).encode(), digest_size=16).hexdigest()


def _parts_of(value: Any) -> list[Any] | None:
    if type(value) in (list, tuple, set, frozenset):
        return list(value)
    if type(value) is dict:
        return list(value.items())
    if isinstance(value, types.FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, cells]
    if isinstance(value, types.CodeType):
        return [value.co_qualname, value.co_code, value.co_names, value.co_consts]
    if type(value) is object:
        return None
    recipe = value.__reduce_ex__(4)
    if isinstance(recipe, str):
        return [recipe]
    return [*recipe[1:3], *(list(items or ()) for items in recipe[3:5])]


def _copied(value: Any, shared: dict[int, Any]) -> Any:
    with contextlib.suppress(Exception):
        return copy.deepcopy(value, dict(shared))
    return value
