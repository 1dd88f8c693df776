"""From presets, config files and flags to a `Config`."""

import ast
import dataclasses
import json
import math
import os
import re
import runpy
import types
import typing
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from amc_jax import migrations
from amc_jax.config.schema import Config
from amc_jax.errors import InputError, require, require_choice, unknown
from amc_jax.util import parsing

_PACKAGE = Path(__file__).parent.parent
_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_KINDS = {int: "a whole number", float: "a number", bool: "true or false", str: "text"}


def get_config(base: str | os.PathLike[str] | None = None) -> Any:
    """Returns a locked `ConfigDict` to change and run: the defaults, a preset, or a file."""
    from ml_collections import ConfigDict

    return ConfigDict(dataclasses.asdict(load(base)), type_safe=False).lock()


def load(source: Any = None, overrides: Mapping[str, Any] | None = None) -> Config:
    """Returns the config of a preset's name, a file or a mapping. Overrides have dotted keys."""
    if isinstance(source, (str, os.PathLike)):
        source = _run_file(_config_file(Path(source)))
    if isinstance(source, Config):
        return override(source, overrides or {})
    return override(Config(), {**dict(flatten(source or {})), **(overrides or {})})


def override(config: Config, changes: Mapping[str, Any]) -> Config:
    known = [key for key, _ in flatten(config)]
    changes = _with_axes(config, changes, known)
    for key in changes:
        require(
            key.rpartition(".")[2] != "api_key",
            "The API key comes from the environment only. Run `export OPENAI_API_KEY=...`.",
        )
        if key not in known:
            same_leaf = [other for other in known if other.endswith(f".{key}")]
            if same_leaf:
                raise InputError(f"Unknown config key {key!r}. Did you mean {same_leaf[0]!r}?")
            raise unknown("config key", key, known)
    return _replaced(config, changes, "")


def axes_in(text: str) -> dict[str, list[Any]]:
    """`sweep.axes`, as the values of each key."""
    try:
        return {
            key: list(values) if isinstance(values, list) else str(values).split(",")
            for key, values in json.loads(text or "{}").items()
        }
    except (ValueError, AttributeError):
        raise InputError(f"sweep.axes must map config keys to lists, not {text!r:.80}.") from None


def _with_axes(config: Config, changes: Mapping[str, Any], known: list[str]) -> dict[str, Any]:
    """`sweep.KEY`, for any key with a section, goes into `sweep.axes`."""
    axes = {key: re.sub(r"^sweep\.(axes\.)?", "", key) for key in changes if key not in known}
    axes = {key: axis for key, axis in axes.items() if axis != key and axis in known}
    rest = {key: value for key, value in changes.items() if key not in axes}
    if not axes:
        return rest
    earlier = axes_in(_coerced(rest.get("sweep.axes", config.sweep.axes), str, "sweep.axes"))
    added = {axis: _coerced(changes[key], tuple[str, ...], key) for key, axis in axes.items()}
    return rest | {"sweep.axes": json.dumps(earlier | added)}


def flatten(tree: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yields (dotted key, value) for a dataclass, a dict or a ConfigDict."""
    try:
        section = vars(tree) if dataclasses.is_dataclass(tree) else migrations.config_section(tree)
    except (TypeError, ValueError, AttributeError):
        raise InputError(f"A config is a mapping of keys, not {tree!r:.80}.") from None
    for name, value in section.items():
        is_section = dataclasses.is_dataclass(value) or hasattr(value, "items")
        if is_section and not name.endswith(("extra_body", "axes")):
            yield from flatten(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def presets() -> dict[str, Path]:
    """Returns the presets' files, from a wheel's package or a checkout's `configs`."""
    folder = (
        _PACKAGE / "presets" if (_PACKAGE / "presets").is_dir() else _PACKAGE.parent / "configs"
    )
    return {file.stem: file for file in sorted(folder.glob("*.py"))}


def describe(preset: Path) -> str:
    return (ast.get_docstring(parsing.parse(preset.read_bytes())) or "").partition("\n")[0]


def _config_file(path: Path) -> Path:
    if path.is_file():
        return path
    require(path.suffix != ".py", f"There is no config file {path}.")
    require_choice("preset", str(path), presets())
    return presets()[str(path)]


def _run_file(path: Path) -> Any:
    try:
        function: Any = runpy.run_path(str(path)).get("get_config")
        require(function, f"{path} must define get_config().")
        config = function()
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"The config file {path} failed: {type(error).__name__}: {error}"
        ) from None
    require(
        isinstance(config, Config) or hasattr(config, "items"),
        f"get_config() in {path} must return the config.",
    )
    return config


def _replaced(section: Any, changes: Mapping[str, Any], prefix: str) -> Any:
    values = {}
    for name, kind in typing.get_type_hints(type(section)).items():
        key = prefix + name
        if dataclasses.is_dataclass(kind):
            values[name] = _replaced(getattr(section, name), changes, f"{key}.")
        elif key in changes:
            values[name] = _coerced(changes[key], kind, key)
    try:
        return dataclasses.replace(section, **values)
    except InputError as error:
        raise InputError(str(error) if prefix in str(error) else f"In {prefix}*: {error}") from None


def _coerced(value: Any, kind: Any, key: str) -> Any:
    if isinstance(kind, types.UnionType):
        is_none = value is None or str(value).strip().lower() in ("", "none")
        return None if is_none else _coerced(value, typing.get_args(kind)[0], key)
    if typing.get_origin(kind) is tuple:
        if isinstance(value, (str, os.PathLike)) and not os.path.isfile(value):
            value = [part.strip(" '\"") for part in str(value).strip("[]() ").split(",")]
        elif isinstance(value, str) or not hasattr(value, "__iter__"):
            value = [] if value is None else [value]
        return tuple(_coerced(item, typing.get_args(kind)[0], key) for item in value if item != "")
    if kind is str:
        if hasattr(value, "items"):
            return json.dumps(value.to_dict() if hasattr(value, "to_dict") else value)
        return "" if value is None else str(value)
    try:
        if kind is bool:
            return _TRUTH[str(value).strip().lower()]
        number = float(value)
        if math.isfinite(number) and (kind is float or number.is_integer()):
            return kind(number)
    except (KeyError, TypeError, ValueError):
        pass
    raise InputError(f"{key} must be {_KINDS[kind]}, not {value!r}.")
