"""The command `sweep`: evaluates the config's methods, and then one change at a time."""

import dataclasses
import re
from collections.abc import Callable
from typing import Any

from amc_jax.commands.evaluate import check_policies, evaluate_variants, runnable
from amc_jax.commands.run.opening import Workdir, open_run
from amc_jax.commands.train import models_to_train, train_models
from amc_jax.config.loading import override
from amc_jax.config.methods import METHODS, PAPER_MODEL, Method, Strategy
from amc_jax.config.schema import Config
from amc_jax.config.variants import Variant, variants_of
from amc_jax.errors import require
from amc_jax.protocols import derive_seed
from amc_jax.training import progress

# The config section that each axis changes, and the methods that it bears on.
_AXES: dict[str, tuple[str, Callable[[Method], bool]]] = {
    "particles": ("search", lambda method: method.resamples or method.in_rounds),
    "resample_at": ("search", lambda method: method.strategy is Strategy.PAPER),
    "ess_threshold": ("search", lambda method: method.strategy is Strategy.PAPER),
    "beta": ("search", lambda method: method.strategy is Strategy.PAPER),
    "backbone": ("value", lambda method: method.resamples and bool(method.model)),
    "loss": ("train", lambda method: method.model == PAPER_MODEL),
}


def sweep(config: Any, workdir: Workdir, *, dry_run: bool = False) -> dict[str, Any]:
    """As `evaluate`, with a row for each value in `sweep.*`. It trains the models it lacks."""
    with open_run(config, workdir, dry_run) as (config, suite, folder):
        variants = runnable(sweep_variants(config))
        if not dry_run:
            check_policies(variants, suite)
            models = models_to_train(variants, folder)
            lacking = {
                path: variant for path, variant in models.items() if not progress.is_finished(path)
            }
            train_models(config, suite, folder, lacking)
        return evaluate_variants(config, suite, folder, variants, dry_run)


def sweep_variants(config: Config) -> list[Variant]:
    require(
        any(getattr(config.sweep, axis) for axis in _AXES),
        f"Nothing to sweep. Set one of {', '.join(_AXES)}, as in --config.sweep.particles=5,15,25.",
    )
    base = variants_of(config)
    variants = list(base)
    for axis, (section, bears_on) in _AXES.items():
        methods = [name for name, method in METHODS.items() if bears_on(method)]
        bearing = [variant for variant in base if variant.method in methods]
        require(
            bearing or axis == "particles" or not getattr(config.sweep, axis),
            f"sweep.{axis} changes only {', '.join(methods)}. Add one of them to methods.",
        )
        for value in dict.fromkeys(getattr(config.sweep, axis)):
            setting = value.split("+") if axis == "resample_at" else value
            changed = override(config, {f"{section}.{axis}": setting})
            suffix = "" if section == "search" else _suffix(str(value))
            if changed != config:
                variants += [
                    Variant(f"{r.label}[{axis}={value}]", r.method, changed, suffix)
                    for r in bearing
                ]
    if config.sweep.particles:
        variants = [
            _largest_best_of_n(config)
            if variant.entry.strategy is Strategy.INDEPENDENT and not variant.entry.baselines
            else variant
            for variant in variants
        ]
    return variants


def _largest_best_of_n(config: Config) -> Variant:
    """One run at the largest N. It must not stop early, or its subsets would be cut short."""
    own = config.search.particles
    counts = sorted({own, *config.sweep.particles})
    require(counts[0] >= 1, "sweep.particles must be at least 1.")
    search = dataclasses.replace(config.search, particles=counts[-1], stop_early=False)
    return Variant(
        "best_of_n[pool]",
        "best_of_n",
        dataclasses.replace(config, search=search),
        subsets=tuple(("best_of_n" + (f"[particles={n}]" if n != own else ""), n) for n in counts),
        subsets_stop_early=config.search.stop_early,
    )


def _suffix(value: str) -> str:
    name = re.sub(r"[^\w.]+", "-", value).strip("-")
    return f"-{name}" if name == value else f"-{name[-40:]}-{derive_seed(value) % 0x10000:04x}"
