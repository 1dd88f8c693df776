"""The rows of a sweep: the config's methods, and then one change at a time."""

import dataclasses
import re

from amc_jax.config.loading import override
from amc_jax.config.schema import Config
from amc_jax.errors import require
from amc_jax.protocols import derive_seed
from amc_jax.runs.methods import PAPER_RESAMPLING, PLUS_RESAMPLING, Row, rows_of

# The config section that each axis changes, and the methods that it bears on.
_AXES = {
    "particles": ("search", PAPER_RESAMPLING + PLUS_RESAMPLING),
    "resample_at": ("search", PAPER_RESAMPLING),
    "ess_threshold": ("search", PAPER_RESAMPLING),
    "beta": ("search", PAPER_RESAMPLING),
    "backbone": ("value", ("amc", "amc_plus")),
    "loss": ("train", ("amc",)),
}


def sweep_rows(config: Config) -> list[Row]:
    require(
        any(getattr(config.sweep, axis) for axis in _AXES),
        f"Nothing to sweep. Set one of {', '.join(_AXES)}, as in --config.sweep.particles=5,15,25.",
    )
    base = rows_of(config)
    rows = list(base)
    for axis, (section, methods) in _AXES.items():
        bearing = [row for row in base if row.method in methods]
        require(
            bearing or axis == "particles" or not getattr(config.sweep, axis),
            f"sweep.{axis} changes only {', '.join(methods)}. Add one of them to methods.",
        )
        for value in dict.fromkeys(getattr(config.sweep, axis)):
            setting = value.split("+") if axis == "resample_at" else value
            changed = override(config, {f"{section}.{axis}": setting})
            suffix = "" if section == "search" else _suffix(str(value))
            if changed != config:
                rows += [
                    Row(f"{r.label}[{axis}={value}]", r.method, changed, suffix) for r in bearing
                ]
    if config.sweep.particles:
        rows = [_largest_best_of_n(config) if row.method == "best_of_n" else row for row in rows]
    return rows


def _largest_best_of_n(config: Config) -> Row:
    """One run at the largest N. It must not stop early, or its subsets would be cut short."""
    own = config.search.particles
    counts = sorted({own, *config.sweep.particles})
    require(counts[0] >= 1, "sweep.particles must be at least 1.")
    search = dataclasses.replace(config.search, particles=counts[-1], stop_early=False)
    return Row(
        "best_of_n[pool]",
        "best_of_n",
        dataclasses.replace(config, search=search),
        subsets=tuple(("best_of_n" + f"[particles={n}]" * (n != own), n) for n in counts),
        subsets_stop_early=config.search.stop_early,
    )


def _suffix(value: str) -> str:
    name = re.sub(r"[^\w.]+", "-", value).strip("-")
    return f"-{name}" if name == value else f"-{name[-40:]}-{derive_seed(value) % 0x10000:04x}"
