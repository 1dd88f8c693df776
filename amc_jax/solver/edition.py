"""A digest of the user's source files and constants. It errs toward calling two programs unlike."""

import ast
import contextlib
import enum
import functools
import importlib.util
import os
import re
import sys
import types
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from amc_jax.solver import identity
from amc_jax.util import parsing
from amc_jax.util.content import digest_of

_CONSTANTS = (str, bytes, int, float, type(None), enum.Enum, range, re.Pattern, os.PathLike)
_SOLVING = ("solve", "solve_async", "solve_all", "solve_all_async")


def edition_of(make_env: Any, skipped: str = "") -> str:
    """It covers the files that define `make_env` and what that uses, and the user's modules that
    those files import. Code with a `version` is left out, and so is the file that only calls it.
    So are top-level functions with the name `skipped`.
    """
    factory = getattr(getattr(make_env, "__self__", None), "users_code", make_env)
    code = identity.read_code(factory)
    modules = {sys.modules.get(thing.__module__) for thing in code.definitions}
    if code.has_version:
        modules.discard(sys.modules.get(getattr(factory, "__module__", "")))
    sources = _with_imports(filter(None, modules), code, skipped)
    constants = (
        f"{name}={value!r}"
        for thing in code.definitions
        for name, value in _names_in(thing).items()
        if name not in code.changing and not name.startswith("__") and _is_constant(value)
    )
    return digest_of(sorted({*sources, *constants}))


def edition_of_policy(policy: Any) -> str:
    """Covers which function it is, the plain values that it holds, and its source files."""
    return digest_of([identity.describe_policy(policy), edition_of(policy)])


def _with_imports(
    modules: Iterable[types.ModuleType], code: identity.Code, skipped: str
) -> Iterator[str]:
    found = list(modules)
    for module in found:
        with contextlib.suppress(OSError, SyntaxError, ValueError):  # A notebook has no file.
            file = Path(getattr(module, "__file__", None) or "")
            digest, imported = _parsed(file.read_bytes(), module.__package__ or "", skipped)
            yield digest
            others = {sys.modules.get(name) for name in imported} - {None, *found}
            found += (other for other in others if other and code.is_users(other))


@functools.lru_cache(256)
def _parsed(source: bytes, package: str, skipped: str) -> tuple[str, list[str]]:
    """A digest without comments and the arguments of `solve`, and the names of what it imports."""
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


def _names_in(thing: type | types.FunctionType) -> dict[str, Any]:
    """A class's attributes, or the globals that a function names."""
    if isinstance(thing, type):
        return dict(vars(thing))
    codes = [thing.__code__]
    for code in codes:
        codes += (inner for inner in code.co_consts if isinstance(inner, types.CodeType))
    names = {name for code in codes for name in code.co_names} & thing.__globals__.keys()
    return {name: thing.__globals__[name] for name in names}


def _is_constant(value: Any) -> bool:
    return all(map(_is_constant, value)) if type(value) is tuple else isinstance(value, _CONSTANTS)
