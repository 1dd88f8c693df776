"""What a run folder records of each training, and whether it is done, resumed or refused."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import jax

from amc_jax.backbone.folders import find_backbone, revision_of, weights_digest
from amc_jax.commands.run import inputs
from amc_jax.config.loading import flatten
from amc_jax.config.methods import PLUS_MODEL
from amc_jax.config.variants import Variant
from amc_jax.errors import require
from amc_jax.report import summary
from amc_jax.store.folder import RunFolder
from amc_jax.training import progress
from amc_jax.value.probe.model import POOLING as PROBE_POOLING
from amc_jax.value.settings import LINEAR, is_pretrained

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
    *("value.backbone", "value.layout", "value.pooling", "train.keep", "train.row_tokens"),
    *("train.learning_rate", "train.epochs", "train.rows_per_update"),
)
_OF_A_LINEAR_MODEL = (
    *("value.backbone", "value.layout", "value.min_word_share"),
    *("train.pairs_per_task", "train.max_tasks", "train.samples", "train.seed"),
)


class Stage(NamedTuple):
    """One model's training.

    Attributes:
      variant: With the settings that were chosen when it began.
      keys: All that decides the model.
      has_work: Whether it is unfinished, or may now go on for longer.
    """

    variant: Variant
    model: Path
    keys: dict[str, Any]
    has_work: bool

    @property
    def name(self) -> str:
        return f"train:{self.model.name}"

    @property
    def revision(self) -> str | None:
        return self.keys[inputs.COMMIT]


def checked(variant: Variant, folder: RunFolder, model: Path, data: str) -> Stage:
    """Returns the stage, or refuses if its stored results were made otherwise. It writes nothing.

    `data` is the fingerprint of the trajectories.
    """
    claimed, is_begun = folder.stages().get(f"train:{model.name}", {}), has_begun(model)
    stored = claimed if is_begun else {}
    recorded = {key: stored[key] for key in _CHOSEN if key in stored}
    if (pooling := recorded.pop("value.pooling", None)) != PROBE_POOLING:
        recorded["plus.pooling" if variant.entry.model == PLUS_MODEL else "value.pooling"] = pooling
    variant = variant.resuming(recorded)
    keys = _keys(variant) | {"the training data": data}
    keys[inputs.COMMIT] = _revision(keys["value.backbone"], claimed, model)
    goes_on = _has_more_to_do(keys, stored, folder, model)
    stage = Stage(variant, model, keys, goes_on or not progress.is_finished(model))
    if is_begun:
        fixed = {key: keys[key] for key in keys if not (goes_on and key in _LENGTH)}
        folder.require_same(stage.name, fixed)
    return stage


def begin(stage: Stage, folder: RunFolder) -> None:
    """Records the stage, once nothing is left that could refuse it."""
    if jax.process_index() == 0:
        if progress.is_finished(stage.model):
            progress.reopen(stage.model)
        folder.claim(stage.name, stage.keys, has_results=False)


def _keys(variant: Variant) -> dict[str, Any]:
    (value, settings), config = variant.recipe, variant.config
    keys = dict([*flatten(value, "value."), *flatten(settings, "train.")])
    if value.backbone == LINEAR:
        keys = {key: keys[key] for key in _OF_A_LINEAR_MODEL}
    else:
        keys = {key: setting for key, setting in keys.items() if key not in _OPERATIONAL}
        keys |= inputs.code_settings({key: keys[key] for key in ("train.loss", "train.optimiser")})
        if settings.init and (init := Path(settings.init).expanduser()).is_dir():
            keys["the files of train.init"] = _digest_of_model(init)
    if variant.trains_a_probe:
        keys["value.pooling"] = PROBE_POOLING
    if is_pretrained(value.backbone) and (backbone := Path(value.backbone).expanduser()).is_dir():
        keys["the backbone's weights"] = weights_digest(backbone)
        keys["the backbone's config and tokenizer"] = _digest(backbone, "config.json", "tokenizer*")
    keys["search.hidden_rewards"] = config.search.hidden_rewards
    return keys | inputs.prompt_settings(config, "briefing")


def _digest_of_model(folder: Path) -> str:
    """Returns a digest of one of our models, an adapter, or a reward model."""
    ours = "value.json", "weights.safetensors", "tokenizer.json", "value*/weights.safetensors"
    return _digest(folder, *ours, "adapter_*.*", "reg_head*.pt") + weights_digest(folder)


def _digest(folder: Path, *patterns: str) -> str:
    paths = sorted(path for pattern in patterns for path in folder.glob(pattern) if path.is_file())
    return inputs.digest(b"".join(path.read_bytes() for path in paths))


def has_begun(model: Path) -> bool:
    return progress.has_state(model) or progress.is_finished(model)


def _has_more_to_do(
    keys: dict[str, Any], stored: dict[str, Any], folder: RunFolder, model: Path
) -> bool:
    """Whether a limit on a training's length was raised. Its schedule then has the new length."""
    chosen = progress.read_history(model).get("chosen", {})
    before, now = (
        {**one, "train.epochs": one.get("train.epochs") or chosen.get("epochs")}
        for one in (stored, keys)
    )
    known = (key for key in _LENGTH if key in stored and key in keys)
    limits = [(before[key] or math.inf, now[key] or math.inf) for key in known]
    is_raised = any(old < new for old, new in limits) and all(old <= new for old, new in limits)
    if not (is_raised and progress.has_state(model)):
        return False
    # Earlier releases did not record which of the run's models a row has.
    rows = (
        label
        for label, row in folder.rows().items()
        if row.get("the value model", "").startswith("sha256:")
        and row.get(summary.MODEL_FOLDER, model.name) == model.name
    )
    require(
        not (used := ", ".join(rows)),
        f"More updates would replace the model behind the results of {used}. Go on in a new "
        f"--workdir, with --config.train.init={model} --config.train.data={folder.trajectories}",
    )
    return True


def _revision(backbone: str, stored: dict[str, Any], model: Path) -> str | None:
    is_same = stored.get("value.backbone") == backbone and inputs.COMMIT in stored
    if is_same or not is_pretrained(backbone) or progress.is_finished(model):
        return stored.get(inputs.COMMIT) if is_same else None
    return revision_of(backbone, find_backbone(backbone, config_only=True))
