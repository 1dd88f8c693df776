"""When two tasks are the same, and when two environments are."""

import argparse
import ast
import collections
import contextlib
import dataclasses
import dis
import enum
import functools
import inspect
import os
import re
import sys
import textwrap
import types
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from amc_jax.util import parsing
from amc_jax.util.content import Content, Snapshot, digest_of

_ADDRESS = re.compile(r" at 0x[0-9a-f]+(?=>)", re.IGNORECASE)
_STATED = ("max_reward", "tools")
_PLAIN = (str, int, float)
_NAMESPACES = (argparse.Namespace, types.SimpleNamespace)
_DEEPEST = 8  # Settings may refer to themselves.


def is_told_by_its_text(task: Snapshot) -> bool:
    """False if `str(task)` is known to leave something out."""
    if isinstance(task.original, str):
        return True
    text, kinds = str(task.original), task.content.types
    is_abridged = "..." in text and any(hasattr(kind, "__array__") for kind in kinds)
    return not (_ADDRESS.search(text) or is_abridged or any(map(_hides_a_field, kinds)))


def label_of(task: Snapshot) -> str:
    """Names the task in reports and folds, and seeds its samples."""
    text = str(task.original)
    if is_told_by_its_text(task):
        return text
    return f"{_ADDRESS.sub('', text)} #{task.content.readable[:8]}"


def _hides_a_field(kind: type) -> bool:
    """Of a dataclass, a pydantic model or an attrs class."""
    tables = (getattr(kind, name, {}) for name in ("__dataclass_fields__", "__pydantic_fields__"))
    fields = [
        *(f for table in tables for f in table.values()),
        *getattr(kind, "__attrs_attrs__", ()),
    ]
    return not all(field.repr for field in fields)


def describe_environment(make_env: Any) -> str:
    """A digest of what can be read without running it.

    That is the code of its classes and functions, the values that they are called with, and the
    texts that the code refers to. Of installed packages, only that of `make_env` is read, so that
    upgrading another keeps the results. A class or function with a `version` is known by that.

    Folders name their results by it, so it must stay as it is. `edition_of` sees what it misses.
    """
    reader = _Reader(make_env)
    values = {f"{k}={v!r}" for k, v in reader.values if k not in reader.assigned}
    return digest_of(sorted(reader.parts | values))


def describe_policy(policy: Any) -> str:
    """As `describe_environment`, but without the numbers that a policy may keep as tallies."""
    reader = _Reader(policy)
    changing = reader.changing()
    values = {
        f"{name}={value!r}"
        for name, value in reader.values
        if name.rpartition(".")[2] not in changing and (isinstance(value, str) or "['" not in name)
    }
    return digest_of(sorted(reader.parts | values))


class Code(NamedTuple):
    """The classes and functions of an environment that have no `version`.

    Attributes:
      has_version: Whether any other has one.
      changing: The globals and attributes that they assign.
    """

    definitions: list[Any]
    has_version: bool
    changing: set[str]
    is_users: Callable[[Any], bool]


def read_code(make_env: Any) -> Code:
    reader = _Reader(make_env)
    return Code(reader.definitions, reader.has_version, reader.changing(), reader.follows)


class _Reader:
    """A reader of the code and values that an environment is made from.

    Lists, sets and reassigned names are left out, since they change while a program runs.
    """

    def __init__(self, make_env: Any) -> None:
        self.parts: set[str] = set()
        self.values: list[tuple[str, Any]] = []
        self.assigned: set[str] = set()
        self.definitions: list[Any] = []
        self.has_version = False
        self._seen: dict[int, Any] = {}
        self._unread: collections.deque[tuple[Any, bool]] = collections.deque()
        given = [make_env]
        if isinstance(make_env, functools.partial):
            given = [make_env.func, *make_env.args, *make_env.keywords.values()]
        self._packages = set(map(_package_of, filter(callable, given)))
        self._queue(make_env, is_factory=True)
        while self._unread:
            self._read(*self._unread.popleft())

    def changing(self) -> set[str]:
        """Returns the globals and attributes that the code assigns."""
        functions = (one for one in self.definitions if not isinstance(one, type))
        operations = (op for function in functions for op in _operations(function.__code__))
        return self.assigned | {op.argval for op in operations if op.opname == "STORE_ATTR"}

    def _queue(self, thing: Any, is_factory: bool = False) -> None:
        if id(thing) not in self._seen:
            self._seen[id(thing)] = thing
            self._unread.append((thing, is_factory))

    def _read(self, thing: Any, is_factory: bool) -> None:
        if isinstance(thing, functools.partial):
            self._queue(thing.func, is_factory)
            for name, argument in [*enumerate(thing.args), *thing.keywords.items()]:
                self._argument(str(name), argument)
        elif isinstance(thing, (staticmethod, classmethod, property)):
            self._queue(thing.fget if isinstance(thing, property) else thing.__func__)
        elif isinstance(thing, types.MethodType):
            self._queue(thing.__func__, is_factory)
            self._queue(thing.__self__)
        elif isinstance(thing, (type, types.FunctionType)) and (version := _version_of(thing)):
            self.parts.add(f"{thing.__name__} {version}")
            self.has_version = True
        elif (
            isinstance(thing, types.FunctionType) and vars(thing).get("runs_once") is thing.__code__
        ):
            self._queue(vars(thing)["__wrapped__"], is_factory)  # Our own wrapper may change.
        elif isinstance(thing, types.FunctionType):
            self._function(thing, is_factory)
        elif isinstance(thing, type):
            self._class(thing)
        else:
            self._class(type(thing))
            self._attributes(getattr(thing, "__dict__", {}))

    def _class(self, kind: type) -> None:
        self.parts.add(kind.__name__)
        for base in filter(self.follows, kind.__mro__):
            self.definitions.append(base)
            self._attributes(vars(base))

    def _attributes(self, attributes: Any) -> None:
        for name, value in attributes.items():
            if name in _STATED and not isinstance(value, property):
                self.parts.add(f"{name}={Content(value).digest}")
            elif isinstance(value, str) and not name.startswith("__"):
                self.values.append((name, value))
            elif isinstance(value, (types.FunctionType, staticmethod, classmethod, property)):
                self._queue(value)

    def _function(self, function: types.FunctionType, is_factory: bool) -> None:
        self.parts.add(function.__name__)
        self._attributes(vars(function))
        if not self.follows(function):
            return
        self.definitions.append(function)
        operations = list(_operations(function.__code__))
        self.assigned |= {op.argval for op in operations if op.opname == "STORE_GLOBAL"}
        closure = function.__code__.co_freevars
        self.assigned |= {op.argval for op in operations if op.opname == "STORE_DEREF"} & {*closure}
        self.parts.add(_text_of(function.__code__))
        names = {
            op.argval
            for op in operations
            if op.opname in ("LOAD_GLOBAL", "LOAD_ATTR", "LOAD_METHOD")
        }
        used = _those(function.__globals__, names)
        for name, cell in zip(closure, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # It has no value yet.
                used[name] = cell.cell_contents
        used |= {f"default {i}": value for i, value in enumerate(function.__defaults__ or ())}
        for name, holder in list(used.items()):  # Such as `args` in `args.level`.
            is_foreign = isinstance(holder, types.ModuleType) and not self.follows(holder)
            if not (callable(holder) or is_foreign):
                read = _those(getattr(holder, "__dict__", {}), names)
                used |= {name: None} | read if read else {}
        for name, value in used.items():
            if is_factory or _is_prose(value) or (name in closure and type(value) in _PLAIN):
                self._argument(name, value)
            elif isinstance(value, (type, types.FunctionType)) and self.follows(value):
                self._queue(value)

    def follows(self, thing: Any) -> bool:
        package = _package_of(thing)
        if package in sys.stdlib_module_names or package == "amc_jax":
            return False
        file = getattr(sys.modules.get(package), "__file__", None) or ""
        return package in self._packages or not re.search("(site|dist)-packages", file)

    def _argument(self, name: str, value: Any) -> None:
        if name.count("[") + name.count(".") > _DEEPEST:
            return
        if value is None or isinstance(value, (*_PLAIN, os.PathLike, enum.Enum)):
            self.values.append((name, value))
        elif isinstance(value, tuple):
            for index, item in enumerate(value):
                self._argument(f"{name}[{index}]", item)
        elif dataclasses.is_dataclass(value) and not isinstance(value, type):
            for field in dataclasses.fields(value):
                self._argument(f"{name}.{field.name}", getattr(value, field.name, None))
        elif type(value) is dict:
            for key in filter(lambda key: isinstance(key, _PLAIN), value):
                self._argument(f"{name}[{key!r}]", value[key])
        elif isinstance(value, _NAMESPACES) or hasattr(type(value), "__pydantic_fields__"):
            self._argument(name, vars(value))
        elif callable(value):
            self._queue(value)


def _those(namespace: Mapping[str, Any], names: set[str]) -> dict[str, Any]:
    """In an order that is the same in every process."""
    return {name: namespace[name] for name in sorted(names) if name in namespace}


def _is_prose(value: Any) -> bool:
    return isinstance(value, str) and " " in value


def _text_of(code: types.CodeType) -> str:
    """Its source without comments. For a lambda, or with no source, its names and constants."""
    if code.co_name != "<lambda>":
        with contextlib.suppress(Exception):  # The file may be gone, or have changed.
            definition: Any = parsing.parse(textwrap.dedent(inspect.getsource(code))).body[0]
            has_docstring = ast.get_docstring(definition) is not None
            return "\n".join(map(ast.unparse, [definition.args, *definition.body[has_docstring:]]))
    constants = (op.argval for op in _operations(code) if op.opcode in dis.hasconst)
    return repr([*code.co_names, *(c for c in constants if type(c) in (*_PLAIN, bool, tuple))])


def _operations(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _operations(constant)


def _package_of(thing: Any) -> str:
    name = (
        thing.__name__ if isinstance(thing, types.ModuleType) else getattr(thing, "__module__", "")
    )
    return str(name).partition(".")[0]


def _version_of(thing: Any) -> str:
    version = getattr(thing, "version", None)
    return repr(version) if isinstance(version, _PLAIN) else ""
