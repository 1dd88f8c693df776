"""The config that users edit: plain data, which runs the same after JSON, YAML or pickle."""

import dataclasses
from typing import Any

from ml_collections import ConfigDict

from amc_jax import defaults


class EditableConfig(ConfigDict):
    """A `ConfigDict` whose sections each record, as `unset`, the settings left at their default.

    To set one takes it off that record, even if its value stays the same.
    """

    def __setitem__(self, key: Any, value: Any) -> None:
        super().__setitem__(key, value)
        if key != defaults.UNSET and defaults.UNSET in self:
            self[defaults.UNSET] = defaults.without(self[defaults.UNSET], key)


def editable(section: Any) -> EditableConfig:
    config = EditableConfig(type_safe=False)
    for name, value in vars(section).items():
        config[name] = editable(value) if dataclasses.is_dataclass(value) else defaults.plain(value)
    if marks := {name: v for name, v in vars(section).items() if defaults.is_default(v)}:
        config[defaults.UNSET] = defaults.as_text(marks)
    return config
