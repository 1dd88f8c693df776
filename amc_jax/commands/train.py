"""The command `train`: trains the value models that the methods need."""

import dataclasses
import logging
import math
from pathlib import Path
from typing import Any

import jax

from amc_jax.backbone import sharding
from amc_jax.backbone.folders import find_backbone, revision_of, weights_digest
from amc_jax.backbone.spec import read_spec
from amc_jax.commands.run import beta, capacity, data, inputs
from amc_jax.commands.run.opening import Workdir, open_run
from amc_jax.config.loading import flatten
from amc_jax.config.schema import Config
from amc_jax.config.variants import Variant, variants_of
from amc_jax.defaults import is_default
from amc_jax.envs.suite import Suite
from amc_jax.errors import require
from amc_jax.report import summary
from amc_jax.store import records
from amc_jax.store.folder import SOLVER, RunFolder
from amc_jax.training import advice, memory, progress
from amc_jax.training.linear import trainer as linear_trainer
from amc_jax.training.plan import TrainingPlan
from amc_jax.training.probe.trainer import ProbeTrainer
from amc_jax.training.trainer import Trainer
from amc_jax.util import imports
from amc_jax.value import checkpoint
from amc_jax.value.probe.model import POOLING as PROBE_POOLING
from amc_jax.value.settings import LINEAR, SCRATCH, is_pretrained
from amc_jax.value.text import Template

# These change where and how fast training runs, and not what it computes.
_OPERATIONAL = (
    "value.fsdp",
    "value.cache_mb",
    "value.attention",
    "train.remat",
    "train.checkpoint_every",
    "train.data",
)
_LENGTH = ("train.epochs", "train.max_updates", "train.patience")  # These may be raised.
_CHOSEN = (  # Unless they are set, a training that has begun keeps these.
    *("value.layout", "value.pooling", "train.keep"),
    *("train.learning_rate", "train.epochs", "train.rows_per_update"),
)
_NO_SETTING = (None, "auto", PROBE_POOLING)
_log = logging.getLogger(__name__)


def train(config: Any, workdir: Workdir, *, dry_run: bool = False) -> list[Path]:
    """Trains the value models that `methods` needs, and returns their folders."""
    with open_run(config, workdir, dry_run) as (config, suite, folder):
        models = models_to_train(variants_of(config), folder)
        require(models, "No method needs a model trained. Add amc or amc_plus to methods.")
        if dry_run:
            estimate_training(config, suite, folder, models)
        else:
            train_models(config, suite, folder, models)
        return list(models)


def models_to_train(variants: list[Variant], folder: RunFolder) -> dict[Path, Variant]:
    paths = {
        variant.model_folder(folder.path): variant
        for variant in variants
        if not variant.outside_checkpoint
    }
    return {path: variant for path, variant in paths.items() if path is not None}


def train_models(
    config: Config, suite: Suite, folder: RunFolder, models: dict[Path, Variant]
) -> None:
    if not models:
        return
    rollouts = data.read(config, suite, folder)
    fingerprint = records.fingerprint(rollouts)
    for path, variant in models.items():
        recorded = _recorded(folder, path)
        variant = variant.resuming({k: v for k, v in recorded.items() if v not in _NO_SETTING})
        value, settings = variant.recipe
        keys = dict([*flatten(value, "value."), *flatten(settings, "train.")])
        keys = {key: setting for key, setting in keys.items() if key not in _OPERATIONAL}
        if value.backbone == SCRATCH and is_default(settings.row_tokens):
            keys["train.row_tokens"] = "auto"
        keys |= {key: recorded[key] for key in recorded if keys.get(key, ...) is None}
        keys |= inputs.prompt_settings(config, "briefing")
        keys |= {
            "search.hidden_rewards": config.search.hidden_rewards,
            "the training data": _as_stored(fingerprint, config, folder, path),
        }
        if is_probe := _is_probe(variant, folder, path):
            keys["value.pooling"] = PROBE_POOLING
            keys["train.rows_per_update"] = settings.rows_per_update or jax.device_count()
        keys[inputs.COMMIT] = revision = _revision(value.backbone, folder, path)
        goes_on = _has_more_to_do(keys, folder, path)
        if not progress.is_finished(path) and Path(value.backbone).is_dir():
            keys["the backbone's weights"] = weights_digest(Path(value.backbone))
        if jax.process_index() == 0:
            has_results = progress.has_state(path) or progress.is_finished(path)
            stage = f"train:{path.name}"
            if goes_on:
                stored = {key: folder.stages()[stage][key] for key in _LENGTH}
                folder.claim(stage, keys | stored, has_results)  # Nothing else may change.
                progress.reopen(path)
            folder.claim(stage, keys, has_results and not goes_on)
        if goes_on or not progress.is_finished(path):
            value = dataclasses.replace(value, fsdp=capacity.training_fsdp(variant, revision))
            _log.info("train: %s, on %s.", path, fingerprint)
            template = _template(config, suite, folder, value.layout)
            remedy = advice.MORE_SAMPLES if data.was_collected(config, folder) else advice.MORE_LOGS
            arguments = rollouts, template, value, settings, path, remedy
            if value.backbone == LINEAR and jax.process_index():
                continue
            with (
                folder.timed(f"train:{path.name}", not jax.process_index()),
                capacity.naming_remedies(),
            ):
                if value.backbone == LINEAR:
                    history = vars(linear_trainer.train(*arguments))
                else:
                    trainer = ProbeTrainer if is_probe else Trainer
                    history = vars(trainer(*arguments, revision).run())
        else:
            history = progress.read_history(path)
        _advise(path, history)
        if jax.process_index() == 0:
            confidence = checkpoint.read_fields(path / checkpoint.CARD).get("confidence")
            beta.advise(dataclasses.replace(variant, confidence=confidence), path)


def check_recipe(variant: Variant, suite: Suite) -> None:
    """Fails now, and not after trajectories have been paid for."""
    value, settings = variant.recipe
    inputs.template(variant.config, suite, value.layout)
    sharding.make_mesh(value.fsdp)
    if is_pretrained(value.backbone):
        read_spec(find_backbone(value.backbone))
    for path in (settings.loss, settings.optimiser):
        if ":" in path:
            imports.resolve(path)
    collect = variant.config.collect
    if not settings.data:
        require(
            settings.loss != "soft" or collect.continuations,
            "The soft loss needs continuations. Set --config.collect.continuations=3.",
        )
        require(
            not (settings.loss == "contrast" or variant.trains_a_probe) or collect.samples > 1,
            f"{variant.label} learns by comparing trajectories. Set collect.samples to 2 or more.",
        )


def estimate_training(
    config: Config, suite: Suite, folder: RunFolder, models: dict[Path, Variant]
) -> None:
    has_data = config.train.data or folder.trajectories.exists() or SOLVER in folder.stages()
    rollouts = data.read(config, suite, folder) if has_data else []
    for path, variant in models.items():
        value, settings = variant.recipe
        if value.backbone == LINEAR:
            _log.info(
                "train: %s is a linear model. It fits in seconds, with no updates to count.",
                path.name,
            )
            continue
        value = dataclasses.replace(value, fsdp=capacity.training_fsdp(variant))
        if _is_probe(variant, folder, path):
            _log.info(
                "train: %s is a probe. The backbone's lower layers read each distinct step once, "
                "and any LoRA then takes up to train.epochs passes over them.",
                path.name,
            )
            continue
        length = "The number of updates is known once there are trajectories."
        if rollouts:
            plan = TrainingPlan(
                rollouts, _template(config, suite, folder, value.layout), value, settings
            )
            settings = plan.settings
            length = _schedule_in_words(plan)
        _log.info("train: %s\n%s\n%s", path.name, length, memory.describe(value, settings))


def _schedule_in_words(plan: TrainingPlan) -> str:
    first = f"The head is fitted in one pass over {len(plan.rows):,} rows. " * bool(plan.poolings)
    if not plan.updates:
        return f"{first}No update follows."
    return (
        f"{first}At most {plan.updates:,} updates, of which {plan.epoch:,} make an epoch. Each has "
        f"{plan.settings.rows_per_update} rows, and the rate is {plan.settings.learning_rate:g}."
    )


def _recorded(folder: RunFolder, model: Path) -> dict[str, Any]:
    """Returns the values of the `_CHOSEN` keys with which a model's training began."""
    has_begun = progress.has_state(model) or progress.is_finished(model)
    stored = folder.stages().get(f"train:{model.name}", {}) if has_begun else {}
    return {key: stored[key] for key in _CHOSEN if key in stored}


def _has_more_to_do(keys: dict[str, Any], folder: RunFolder, model: Path) -> bool:
    """Whether a limit on a training's length was raised. Its schedule then has the new length."""
    stored = folder.stages().get(f"train:{model.name}", {})
    chosen = progress.read_history(model).get("chosen", {})
    before, now = (
        {**one, "train.epochs": one.get("train.epochs") or chosen.get("epochs")}
        for one in (stored, keys)
    )
    limits = [(before[k] or math.inf, now[k] or math.inf) for k in _LENGTH if k in stored]
    is_raised = any(old < new for old, new in limits) and all(old <= new for old, new in limits)
    if not (is_raised and progress.has_state(model)):
        return False
    # Earlier releases did not record which of the run's models a row has.
    rows = (
        label
        for label, row in folder.rows().items()
        if "the value model" in row and row.get(summary.MODEL_FOLDER, model.name) == model.name
    )
    require(
        not (used := ", ".join(rows)),
        f"More updates would replace the model behind the results of {used}. Go on in a new "
        f"--workdir, with --config.train.init={model} --config.train.data={folder.trajectories}",
    )
    return True


def _is_probe(variant: Variant, folder: RunFolder, model: Path) -> bool:
    """A training that an earlier release began goes on with the network that it had."""
    stored = folder.stages().get(f"train:{model.name}", {}).get("value.pooling", PROBE_POOLING)
    has_results = progress.has_state(model) or progress.is_finished(model)
    return variant.trains_a_probe and (stored == PROBE_POOLING or not has_results)


def _revision(backbone: str, folder: RunFolder, model: Path) -> str | None:
    stored = folder.stages().get(f"train:{model.name}", {})
    is_same = stored.get("value.backbone") == backbone and inputs.COMMIT in stored
    if is_same or not is_pretrained(backbone) or progress.is_finished(model):
        return stored.get(inputs.COMMIT) if is_same else None
    return revision_of(backbone, find_backbone(backbone, config_only=True))


def _as_stored(fingerprint: str, config: Config, folder: RunFolder, model: Path) -> str:
    """The first release worded some imported actions otherwise, so there only the count is held."""
    stored = folder.stages().get(f"train:{model.name}", {}).get("the training data", "")
    same_count = stored.partition(" ")[0] == fingerprint.partition(" ")[0]
    return stored if config.train.data and folder.generation() == 1 and same_count else fingerprint


def _template(config: Config, suite: Suite, folder: RunFolder, layout: str) -> Template:
    return inputs.template(config, data.source_suite(config, suite, folder), layout)


def _advise(path: Path, history: dict[str, Any]) -> None:
    best, report = history["validations"][history["best"]], history["report"]
    names = [name for name in ("mse", "pearson", "spearman") if best.get(name) is not None]
    scores = "".join(f", {name} {best[name]:.3f}" for name in names)
    if best["update"]:
        _log.info("train: %s is the model of update %d%s.", path, best["update"], scores)
    elif history.get("chosen"):
        kept = "the fitted head alone" if history["head"] else "the model that it started from"
        why = " Held-out tasks did not prefer a later one." * bool(history["losses"])
        _log.info("train: %s is %s%s.%s", path, kept, scores, why)
    if report["ranking"] is not None:
        by_step = "  ".join(
            f"{step}: {share:.2f}" for step, share in report["ranking_by_step"].items()
        )
        _log.info("train: %s ranks %s. By step:\n  %s", path.name, advice.in_words(report), by_step)
    if "models" in report:
        _log.info("train: %s\n%s", path.name, advice.table_of_models(report))
    for warning in report["warnings"]:
        _log.warning("%s: %s", path.name, warning)


def untrained_variants(variants: list[Variant], folder: RunFolder) -> list[Variant]:
    models = models_to_train(variants, folder).items()
    return [variant for path, variant in models if not progress.is_finished(path)]
