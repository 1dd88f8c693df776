"""The command `sweep`: evaluates the config's methods, and then changes of its keys."""

import dataclasses
import itertools
import math
import re
from collections.abc import Callable
from typing import Any

from amc_jax.commands.evaluate import check_policies, evaluate_variants, runnable
from amc_jax.commands.run.opening import Workdir, open_run
from amc_jax.commands.train import (
    estimate_training,
    models_to_train,
    train_models,
    untrained_variants,
)
from amc_jax.config.loading import axes_in, flatten, override
from amc_jax.config.methods import PAPER_MODEL, Method, Strategy
from amc_jax.config.schema import Config
from amc_jax.config.variants import Variant, variants_of
from amc_jax.errors import require
from amc_jax.protocols import derive_seed
from amc_jax.store.folder import SWEPT, RunFolder
from amc_jax.value.settings import LINEAR

# The axes that have a short name: each one's section, and the methods that it bears on.
_SHORT_AXES: dict[str, tuple[str, Callable[[Method], bool]]] = {
    "particles": ("search", lambda method: method.resamples or method.in_rounds),
    "resample_at": ("search", lambda method: method.strategy is Strategy.PAPER),
    "ess_threshold": ("search", lambda method: method.strategy is Strategy.PAPER),
    "beta": ("search", lambda method: method.strategy is Strategy.PAPER),
    "backbone": ("value", lambda method: method.resamples and bool(method.model)),
    "loss": ("train", lambda method: method.model == PAPER_MODEL),
}
_KEYS = {name: f"{section}.{name}" for name, (section, _) in _SHORT_AXES.items()}
_LARGEST_GRID = 2000
_OF_A_ROW = (
    *("search.", "plus.", "value.", "train.", "policy.", "judge.", "grpo."),
    *("evaluate.checkpoint", "evaluate.plus_checkpoint"),
)
_OF_A_RUN = ("search.hidden_rewards", "train.data", "value.cache_mb")


def sweep(config: Any, workdir: Workdir, *, dry_run: bool = False) -> dict[str, Any]:
    """Evaluates a row for each value in `sweep.*`. It trains the models it lacks."""
    with open_run(config, workdir, dry_run) as (config, suite, folder):
        variants = runnable(sweep_variants(config))
        if dry_run:
            untrained = models_to_train(untrained_variants(variants, folder), folder)
            estimate_training(config, suite, folder, untrained)
            return evaluate_variants(config, suite, folder, variants, dry_run)
        check_policies(variants, suite)
        train_models(config, suite, folder, models_to_train(variants, folder))
        results = evaluate_variants(config, suite, folder, variants)
        _record_points(config, variants, folder)
        return results


def _record_points(config: Config, variants: list[Variant], folder: RunFolder) -> None:
    """Records each row's value of each swept key but N, for the report's charts."""
    points = folder.stages().get(SWEPT, {})
    keys = [_KEYS.get(axis, axis) for axis in _axes(config) if axis != "particles"]
    for variant in variants:
        settings = dict(flatten(variant.config))
        points[variant.label] = points.get(variant.label, {}) | {key: settings[key] for key in keys}
    folder.claim(SWEPT, points, has_results=False)


def sweep_variants(config: Config) -> list[Variant]:
    base, axes = variants_of(config), _axes(config)
    points = [{axis: value} for axis, values in axes.items() for value in values]
    if config.sweep.grid:
        size = math.prod(map(len, axes.values()))
        require(
            size <= _LARGEST_GRID, f"The grid has {size:,} points. The most is {_LARGEST_GRID:,}."
        )
        points = [dict(zip(axes, one, strict=True)) for one in itertools.product(*axes.values())]
    rows, idle = {variant.label: variant for variant in base}, set(axes) - {"particles"}
    for point, variant in itertools.product(points, base):
        row, bearing = _changed(variant, point)
        rows.setdefault(row.label, row)
        idle -= bearing
    require(
        not idle,
        f"sweep.{min(idle, default='')} changes none of the methods {', '.join(config.methods)}. "
        "Add one that uses it to methods.",
    )
    if "particles" in axes and "best_of_n" in rows and not config.sweep.grid:
        rows["best_of_n"] = _largest_best_of_n(config, axes["particles"])
    return list(rows.values())


def _axes(config: Config) -> dict[str, list[Any]]:
    axes = {name: list(getattr(config.sweep, name)) for name in _SHORT_AXES}
    short = {key: name for name, key in _KEYS.items()}
    for key, values in axes_in(config.sweep.axes).items():
        override(config, dict.fromkeys({key} - dict(flatten(config)).keys()))  # Names a wrong key.
        require(
            key.startswith(_OF_A_ROW) and key not in _OF_A_RUN,
            f"{key} holds for a whole run, so it cannot be swept. Give each of its values its own "
            "--workdir, and compare them with `amc-jax report FOLDER FOLDER`.",
        )
        axes.setdefault(short.get(key, key), []).extend(values)
    require(
        any(axes.values()),
        "Nothing to sweep. Name a key, as in --config.sweep.particles=5,15,25 or "
        "--config.sweep.train.learning_rate=1e-5,1e-4.",
    )
    return {axis: values for axis, values in axes.items() if values}


def _changed(variant: Variant, point: dict[str, Any]) -> tuple[Variant, set[str]]:
    """Returns a variant's row at one point of the sweep, and the axes that bear on it.

    Rows that differ only in how they search share one model.
    """
    row, bearing, named, of_the_model = variant, set(), [], []
    for axis, value in point.items():
        key = _KEYS.get(axis, axis)
        is_list = isinstance(value, str) and isinstance(dict(flatten(row.config))[key], tuple)
        config = override(row.config, {key: value.split("+") if is_list else value})
        changed = dataclasses.replace(row, config=config)
        if not _bears_on(axis, row, changed):
            continue
        bearing.add(axis)
        if config != row.config:
            named.append(f"{axis}={value}")
            if key.startswith(("value.", "train.")) or _model_of(changed) != _model_of(row):
                of_the_model.append(str(value) if axis in _KEYS else named[-1])
            row = changed
    label = f"{variant.label}[{','.join(named)}]" if named else variant.label
    suffix = _suffix(",".join(of_the_model)) if of_the_model else ""
    return dataclasses.replace(row, label=label, model_suffix=suffix), bearing


def _bears_on(axis: str, before: Variant, after: Variant) -> bool:
    """Returns whether an axis changes a variant's results.

    In a grid, Best-of-N gets a plain row for each N.
    """
    if axis in _SHORT_AXES and not (axis == "particles" and before.config.sweep.grid):
        return _SHORT_AXES[axis][1](before.entry)
    return before.config == after.config or _essence(before) != _essence(after)


def _essence(variant: Variant) -> Any:
    """All that decides a row's results."""
    own = variant.entry.strategy is Strategy.PLUS and variant.config.plus
    chosen = variant.entry.strategy is Strategy.PAPER and variant.config.search.chooses_beta
    value = variant.outside_checkpoint or _model_of(variant)
    return variant.settings, variant.policy, variant.judge, value, own, chosen


def _model_of(variant: Variant) -> Any:
    if not variant.entry.model:
        return None
    value, train = variant.recipe
    if value.backbone == LINEAR:
        return value.min_word_share, train.pairs_per_task, train.max_tasks
    return value, train, variant.trains_a_probe


def _largest_best_of_n(config: Config, particles: list[Any]) -> Variant:
    """One run at the largest N. It must not stop early, or its subsets would be cut short."""
    own = config.search.particles
    counts = sorted({own, *map(int, particles)})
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
