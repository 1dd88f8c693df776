"""The command `train`: trains the value models that the methods need."""

import dataclasses
import logging
from collections.abc import Container
from pathlib import Path
from typing import Any

import jax

from amc_jax.backbone import sharding
from amc_jax.backbone.folders import find_backbone
from amc_jax.backbone.spec import read_spec
from amc_jax.commands.run import beta, capacity, data, inputs, stages
from amc_jax.commands.run.opening import Workdir, open_run
from amc_jax.config.schema import Config
from amc_jax.config.variants import Variant, variants_of
from amc_jax.envs.suite import Suite
from amc_jax.errors import require
from amc_jax.store import records
from amc_jax.store.folder import SOLVER, RunFolder
from amc_jax.training import advice, memory, progress
from amc_jax.training.linear import trainer as linear_trainer
from amc_jax.training.plan import TrainingPlan
from amc_jax.training.probe.trainer import ProbeTrainer
from amc_jax.training.trainer import Trainer
from amc_jax.trajectory import Rollout
from amc_jax.util import imports
from amc_jax.value import checkpoint
from amc_jax.value.settings import LINEAR, is_pretrained
from amc_jax.value.text import Template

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
    config: Config,
    suite: Suite,
    folder: RunFolder,
    models: dict[Path, Variant],
    unseen: Container[str] = (),
) -> None:
    """Trains those that are unfinished, on all but the `unseen` tasks."""
    if not models:
        return
    rollouts = [r for r in data.read(config, suite, folder) if str(r.trajectory.task) not in unseen]
    fingerprint = records.fingerprint(rollouts)
    remedy = advice.MORE_SAMPLES if data.was_collected(config, folder) else advice.MORE_LOGS
    is_writer = jax.process_index() == 0
    # All are checked first, so that a refusal leaves the folder as it was.
    for stage in [stages.checked(one, folder, path, fingerprint) for path, one in models.items()]:
        if stage.has_work:
            _log.info("train: %s, on %s.", stage.model, fingerprint)
            template = _template(config, suite, folder, stage.variant.recipe[0].layout)
            with folder.timed(stage.name, is_writer), capacity.naming_remedies():
                _train(stage, folder, rollouts, template, remedy)
        if is_writer:
            _advise(stage.model, progress.read_history(stage.model))
            confidence = checkpoint.read_fields(stage.model / checkpoint.CARD).get("confidence")
            beta.advise(dataclasses.replace(stage.variant, confidence=confidence), stage.model)


def _train(
    stage: stages.Stage, folder: RunFolder, rollouts: list[Rollout], template: Template, remedy: str
) -> None:
    """Trains one model. A trainer resumes from its folder, and may refuse before it is recorded."""
    variant, (value, settings) = stage.variant, stage.variant.recipe
    value = dataclasses.replace(value, fsdp=capacity.training_fsdp(variant, stage.revision))
    arguments = rollouts, template, value, settings, stage.model, remedy
    if value.backbone != LINEAR:
        trainer = (ProbeTrainer if variant.trains_a_probe else Trainer)(*arguments, stage.revision)
        stages.begin(stage, folder)
        trainer.run()
    elif jax.process_index() == 0:
        stages.begin(stage, folder)
        linear_trainer.train(*arguments)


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
        if variant.trains_a_probe:
            _log.info(
                "train: %s is a probe. The backbone's lower layers read each distinct step once.",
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


def _template(config: Config, suite: Suite, folder: RunFolder, layout: str | None) -> Template:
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
