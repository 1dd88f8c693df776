"""Finds the code that a config names."""

import functools
import hashlib
import importlib
import importlib.util
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from amc_jax.errors import InputError, require, unknown
from amc_jax.util import process

_AT = "__at_"
_added: set[str] = set()


def resolve(path: str) -> Any:
    """The function or class at `package.module:name` or `folder/file.py:name`."""
    where, _, name = path.rpartition(":")
    require(where and name, f"{path!r} must look like my_module:name or my_file.py:name.")
    file = Path(where).resolve() if where.endswith(".py") else None
    with users_folders():
        _search(file.parent if file else Path.cwd())
        module = _load_file(file) if file else _load_module(where)
    try:
        found = functools.reduce(getattr, name.split("."), module)
    except AttributeError:
        raise unknown(f"name in {where}:", name, [n for n in vars(module) if n[0] != "_"]) from None
    require(callable(found), f"{path} must be a function or a class.")
    return found


@process.shared
def users_folders() -> Iterator[None]:
    """Keeps the folders of what is resolved on `sys.path`, as that code may import more later."""
    yield
    sys.path[:] = [folder for folder in sys.path if folder not in _added]
    _added.clear()


def loaded(name: str) -> ModuleType:
    """Returns a module that is loaded. A user's file that has moved is found by its name alone."""
    if name in sys.modules:
        return sys.modules[name]
    alike = [other for other in list(sys.modules) if other.startswith(name.split(_AT)[0] + _AT)]
    return sys.modules[alike[0] if len(alike) == 1 else name]


def _search(folder: Path) -> None:
    if str(folder) not in sys.path:
        _added.add(str(folder))
        sys.path.append(str(folder))


def _load_module(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(
            f"Cannot import {name}: {error}. Install it, or run from its folder."
        ) from None


@functools.cache
def _load_file(path: Path) -> ModuleType:
    require(path.is_file(), f"There is no file {path}.")
    place = hashlib.sha256(os.fsencode(path)).hexdigest()[:8]
    name = f"_amc_jax_user_{path.stem}{_AT}{place}"  # Two files may have one name.
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec and spec.loader
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
