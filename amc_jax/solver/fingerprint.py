"""Fingerprints of the user's code, which decide whether a stored result may be reused."""

import argparse
import ast
import contextlib
import dataclasses
import enum
import functools
import importlib.util
import inspect
import os
import re
import sys
import textwrap
import types
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from amc_jax.util import parsing
from amc_jax.util.content import Content, digest_of

_CONSTANTS = (str, bytes, int, float, type(None), enum.Enum, range, re.Pattern, os.PathLike)
_SOLVING = ("solve", "solve_async", "solve_all", "solve_all_async")
_STATED = ("max_reward", "tools")
_DEEPEST = 8  # Settings may refer to themselves.


class Fingerprint(NamedTuple):
    """Digests of a callable. Code with a `version` is known by its name and that version alone.

    Attributes:
      call: Which classes and functions it runs, and the plain values that it passes to them.
      source: The files that define those, the user's modules that they import, and their constants.
    """

    call: str
    source: str


def fingerprint(target: Any, skipped: str = "", has_tallies: bool = False) -> Fingerprint:
    """Returns the fingerprint of a callable, without running it.

    Args:
      skipped: Top-level functions of this name are left out of their files.
      has_tallies: Whether to leave out the numbers in dictionaries, and attributes that it assigns.
    """
    target = getattr(getattr(target, "__self__", None), "users_code", target)
    code = _UsersCode(target)
    changing = code.rebound | code.assigned
    values = {
        f"{name}={value!r}"
        for name, value in code.values
        if name.rpartition(".")[2] not in (changing if has_tallies else code.rebound)
        and not (has_tallies and "['" in name and not isinstance(value, str))
    }
    constants = {
        f"{name}={value!r}"
        for definition in code.definitions
        for name, value in _namespace_of(definition).items()
        if name not in changing and not name.startswith("__") and _is_constant(value)
    }
    modules = [sys.modules.get(definition.__module__) for definition in code.definitions]
    # A file that only calls versioned code is the user's main program, and may change freely.
    caller = sys.modules.get(getattr(target, "__module__", "")) if code.has_version else None
    files = _file_digests([m for m in dict.fromkeys(modules) if m and m != caller], code, skipped)
    return Fingerprint(*(digest_of(sorted(s)) for s in (code.texts | values, {*files, *constants})))


class _UsersCode:
    """The user's classes and functions that a callable reaches, and the values that they are given.

    Attributes:
      definitions: Those without a `version`. Of installed packages, only the callable's counts.
      rebound, assigned: The variables, and the attributes, that they change as they run.
    """

    def __init__(self, target: Any) -> None:
        self.definitions: list[Any] = []
        self.texts: set[str] = set()
        self.values: list[tuple[str, Any]] = []
        self.rebound: set[str] = set()
        self.assigned: set[str] = set()
        self.has_version = False
        self._seen: dict[int, Any] = {}
        given = [target]
        if isinstance(target, functools.partial):
            given = [target.func, *target.args, *target.keywords.values()]
        self._packages = set(map(_package_of, filter(callable, given)))
        self._visit(target, is_factory=True)

    def is_users(self, thing: Any) -> bool:
        package = _package_of(thing)
        if package in sys.stdlib_module_names or package == "amc_jax":
            return False
        file = getattr(sys.modules.get(package), "__file__", None) or ""
        return package in self._packages or not re.search("(site|dist)-packages", file)

    def _visit(self, thing: Any, is_factory: bool = False) -> None:
        if id(thing) in self._seen:
            return
        self._seen[id(thing)] = thing
        version = getattr(thing, "version", None)
        if isinstance(thing, functools.partial):
            self._visit(thing.func, is_factory)
            for name, argument in [*enumerate(thing.args), *thing.keywords.items()]:
                self._argument(f"argument {name}", argument)
        elif isinstance(thing, (types.MethodType, staticmethod, classmethod)):
            self._visit(thing.__func__, is_factory)
            if isinstance(thing, types.MethodType):
                self._visit(thing.__self__)
        elif not isinstance(thing, (type, types.FunctionType)):
            self._visit(thing.fget if isinstance(thing, property) else type(thing))
            self._attributes(getattr(thing, "__dict__", {}))
        elif isinstance(version, (str, int, float)):
            self.texts.add(f"{thing.__name__} {version!r}")
            self.has_version = True
        elif isinstance(thing, type):
            self.texts.add(thing.__name__)
            for base in filter(self.is_users, thing.__mro__):
                self.definitions.append(base)
                self._attributes(vars(base))
        else:
            self.texts.add(thing.__name__)
            self._attributes(vars(thing))  # A decorator keeps what it wraps here.
            if self.is_users(thing) and thing.__globals__.get("__package__") != "amc_jax.agents":
                self._function(thing, is_factory)

    def _attributes(self, attributes: Mapping[str, Any]) -> None:
        for name, value in attributes.items():
            if isinstance(value, (types.FunctionType, staticmethod, classmethod, property)):
                self._visit(value)
            elif name in _STATED:
                self.texts.add(f"{name}={Content(value).digest}")
            elif isinstance(value, str) and not name.startswith("__"):
                self.values.append((name, value))

    def _function(self, function: types.FunctionType, is_factory: bool) -> None:
        self.definitions.append(function)
        self._read_source(function.__code__)
        names, used = _names_in(function.__code__), _namespace_of(function)
        cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
        for name, cell in cells:
            with contextlib.suppress(ValueError):  # It has no value yet.
                used[name] = cell.cell_contents
        used |= {f"default {i}": value for i, value in enumerate(function.__defaults__ or ())}
        for name, holder in list(used.items()):  # Of `args`, `args.level` uses only the level.
            if not (callable(holder) or (inspect.ismodule(holder) and not self.is_users(holder))):
                read = {k: v for k, v in getattr(holder, "__dict__", {}).items() if k in names}
                used |= {name: None} | read if read else {}
        for name, value in sorted(used.items()):
            is_fixed = isinstance(value, str) or name in function.__code__.co_freevars
            if is_factory or (is_fixed and _is_constant(value)):
                self._argument(name, value)
            elif isinstance(value, (type, types.FunctionType)) and self.is_users(value):
                self._visit(value)

    def _read_source(self, code: types.CodeType) -> None:
        if code.co_name == "<lambda>":  # Its line may hold other lambdas.
            self.texts.add(repr([*code.co_names, *filter(_is_constant, code.co_consts)]))
            return
        try:
            tree = parsing.parse(textwrap.dedent(inspect.getsource(code)))
        except (OSError, SyntaxError):  # It was typed in, or its file has changed.
            self.texts.add(Content(code).readable)
            return
        self.texts.add(ast.unparse(tree))
        for node in ast.walk(tree):
            if isinstance(node, (ast.Global, ast.Nonlocal)):
                self.rebound.update(node.names)
            elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                self.assigned.add(node.attr)

    def _argument(self, name: str, value: Any) -> None:
        """Records a value. Lists and sets are left out, since programs fill them as they run."""
        if name.count("[") + name.count(".") > _DEEPEST:
            return
        if _is_constant(value):
            self.values.append((name, value))
        elif isinstance(value, tuple) or type(value) is dict:
            for key, item in value.items() if isinstance(value, dict) else enumerate(value):
                if _is_constant(key):
                    self._argument(f"{name}[{key!r}]", item)
        elif dataclasses.is_dataclass(value) and not isinstance(value, type):
            for field in dataclasses.fields(value):
                self._argument(f"{name}.{field.name}", getattr(value, field.name, None))
        elif isinstance(value, (argparse.Namespace, types.SimpleNamespace)) or hasattr(
            type(value), "__pydantic_fields__"
        ):
            self._argument(name, vars(value))
        elif callable(value):
            self._visit(value)


def _file_digests(modules: list[types.ModuleType], code: _UsersCode, skipped: str) -> Iterator[str]:
    for module in modules:
        with contextlib.suppress(OSError, SyntaxError, ValueError):  # A notebook has no file.
            file = Path(getattr(module, "__file__", None) or "")
            digest, imported = _parsed(file.read_bytes(), module.__package__ or "", skipped)
            yield digest
            others = {sys.modules.get(name) for name in imported} - {None, *modules}
            modules += (other for other in others if other and code.is_users(other))


@functools.lru_cache(256)
def _parsed(source: bytes, package: str, skipped: str) -> tuple[str, list[str]]:
    """Returns a digest without comments and the arguments of `solve`, and the modules imported."""
    tree = parsing.parse(source)
    tree.body = [node for node in tree.body if getattr(node, "name", None) != skipped]
    imported: list[str] = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and getattr(node.func, "attr", "") in _SOLVING:
            node.args, node.keywords = [], []
    for node in tree.body:  # An import inside a function may not have run yet.
        if isinstance(node, ast.Import):
            imported += (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            home = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            imported += [home, *(f"{home}.{alias.name}" for alias in node.names)]
    return digest_of([ast.unparse(tree)]), imported


def _namespace_of(definition: type | types.FunctionType) -> dict[str, Any]:
    """Returns a class's attributes, or the globals that a function names."""
    if isinstance(definition, type):
        return dict(vars(definition))
    names = _names_in(definition.__code__) & definition.__globals__.keys()
    return {name: definition.__globals__[name] for name in names}


def _names_in(code: types.CodeType) -> set[str]:
    inner = (_names_in(one) for one in code.co_consts if isinstance(one, types.CodeType))
    return set(code.co_names).union(*inner)


def _is_constant(value: Any) -> bool:
    return all(map(_is_constant, value)) if type(value) is tuple else isinstance(value, _CONSTANTS)


def _package_of(thing: Any) -> str:
    name = thing.__name__ if inspect.ismodule(thing) else getattr(thing, "__module__", "")
    return str(name).partition(".")[0]
