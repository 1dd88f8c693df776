"""Finds the code that a config names."""

import functools
import importlib
import importlib.util
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from amc_jax.errors import InputError, require, unknown


def resolve(path: str) -> Any:
    """The function or class at `package.module:name` or `folder/file.py:name`."""
    where, _, name = path.rpartition(":")
    require(where and name, f"{path!r} must look like my_module:name or my_file.py:name.")
    module = load_file(Path(where).resolve()) if where.endswith(".py") else _load_module(where)
    try:
        found = functools.reduce(getattr, name.split("."), module)
    except AttributeError:
        raise unknown(f"name in {where}:", name, [n for n in vars(module) if n[0] != "_"]) from None
    require(callable(found), f"{path} must be a function or a class.")
    return found


def _load_module(name: str) -> ModuleType:
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(
            f"Cannot import {name}: {error}. Install it, or run from its folder."
        ) from None


@functools.cache
def load_file(path: Path) -> ModuleType:
    require(path.is_file(), f"There is no file {path}.")
    name = f"_amc_jax_user_{path.stem}"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec and spec.loader
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    sys.path.append(str(path.parent))
    spec.loader.exec_module(module)
    return module
