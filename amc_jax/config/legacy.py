"""Every default that has changed since a release. A run folder keeps those that it started with."""

from typing import Any, NamedTuple

from amc_jax.defaults import default

SCHEMA = ""  # Stands for the defaults that no preset sets.


class Earlier(NamedTuple):
    """What a default was in the first generation, and in the second if it differed there too."""

    first: Any
    second: Any = None


_METHODS = ("single", "best_of_n", "uniform", "amc")
_EARLIER: dict[str, dict[str, Earlier]] = {
    SCHEMA: {
        "methods": Earlier(("single", "best_of_n", "amc_plus")),
        "value.backbone": Earlier("scratch"),
    },
    "textcraft_small": {
        "methods": Earlier((*_METHODS, "uniform_plus", "amc_plus", "no_fork")),
        "collect.samples": Earlier(128),
        "train.samples": Earlier(0),
        "train.row_tokens": Earlier(2048),
        "train.validation_share": Earlier(0.1),
    },
    "demo": {
        "methods": Earlier(
            (*_METHODS, "amc_plus"), ("retry", "best_of_n", "amc", "amc_plus", "auto")
        ),
    },
}


def marked(preset: str, keys: dict[str, Any]) -> dict[str, Any]:
    """Those of a preset's keys that have changed, each marked with its earlier values."""
    changed = _EARLIER.get(preset, {})
    return {key: default(keys[key], *earlier) for key, earlier in changed.items()}
