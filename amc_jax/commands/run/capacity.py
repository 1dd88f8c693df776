"""Whether a run's models fit its devices, found out before any trajectory is paid for."""

import contextlib
import dataclasses
import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax

from amc_jax.backbone import attention, folders, prefix_cache, sharding, weights
from amc_jax.backbone.spec import Spec, read_spec
from amc_jax.config.loading import override
from amc_jax.config.schema import Config
from amc_jax.config.variants import Variant
from amc_jax.errors import InputError
from amc_jax.training import memory
from amc_jax.training.settings import TrainSettings
from amc_jax.value.probe.rows import ROW_TOKENS
from amc_jax.value.settings import ValueSettings, is_pretrained

_FEWEST_TOKENS, _SMALLEST_CACHE_MB = 1024, 256
_TRAINING, _SCORING = "Training", "Scoring"
Changes = dict[str, Any]
Needs = Callable[[Config], int]  # The bytes on each device.
_log = logging.getLogger(__name__)


def problems(config: Config, trained: list[Variant]) -> list[str]:
    """Returns one sentence for each stage that does not fit, with the settings that would."""
    variants = [variant for variant in trained if _is_pretrained(variant)]
    if not variants or (limit := _limit()) is None:
        return []
    spec = _spec(config)
    found = (
        _fitting_fsdp(_TRAINING, config, _training_needs(spec, variants, limit), limit),
        _fitting_fsdp(_SCORING, config, _scoring_needs([(spec, len(variants))]), limit),
    )
    return [problem for _, problem in found if problem]


def training_fsdp(variant: Variant, revision: str | None = None) -> int | None:
    """Returns `value.fsdp`, or if it is unset, the fewest devices over which training fits."""
    if not _is_pretrained(variant) or (limit := _limit()) is None:
        return variant.config.value.fsdp
    needs = _training_needs(_spec(variant.config, revision), [variant], limit)
    return _chosen_fsdp(_TRAINING, variant.config, needs, limit)


def for_scoring(config: Config, cards: Iterable[Any]) -> Config:
    """Returns the config with the `value.fsdp` at which these models fit this machine together."""
    models = Counter((c.backbone, c.revision, c.spec) for c in cards if is_pretrained(c.backbone))
    if not models or config.ray.workers or (limit := _limit()) is None:
        return config
    needs = _scoring_needs([(spec, count) for (*_, spec), count in models.items()])
    return override(config, {"value.fsdp": _chosen_fsdp(_SCORING, config, needs, limit)})


@contextlib.contextmanager
def naming_remedies() -> Iterator[None]:
    try:
        yield
    except jax.errors.JaxRuntimeError as error:
        if not sharding.ran_out_of_memory(error):
            raise
        raise InputError(
            "A device ran out of memory. Stop what else uses it, such as a policy server. Or try, "
            "in this order: --config.value.fsdp=0, --config.train.remat=on, and a lower "
            f"value.max_tokens and train.row_tokens. XLA says: {error!s:.200}"
        ) from None


def _chosen_fsdp(stage: str, config: Config, needs: Needs, limit: int) -> int:
    """The estimate is for the longest text allowed, so a run that exceeds it may still work."""
    fsdp, problem = _fitting_fsdp(stage, config, needs, limit)
    if problem:
        _log.warning("%s", problem)
    if fsdp > 1 and config.value.fsdp is None:
        _log.info("%s splits the backbone over %d devices, to save memory.", stage, fsdp)
    return fsdp


def _is_pretrained(variant: Variant) -> bool:
    return is_pretrained(variant.recipe[0].backbone)


def _limit() -> Any:
    return memory.available(jax.local_devices()[0])


def _spec(config: Config, revision: str | None = None) -> Spec:
    return read_spec(folders.find_backbone(config.value.backbone, True, revision))


def _training_needs(spec: Spec, variants: list[Variant], limit: int) -> Needs:
    def needs(config: Config) -> int:
        recipes = [_estimated(dataclasses.replace(variant, config=config)) for variant in variants]
        return _training_bytes(spec, *max(recipes, key=_row_size), limit)

    return needs


def _row_size(recipe: tuple[ValueSettings, TrainSettings]) -> tuple[int, int]:
    value, train = recipe
    return max(value.max_tokens, train.longest_row), train.states_per_row


def _estimated(variant: Variant) -> tuple[ValueSettings, TrainSettings]:
    """A probe needs no more than LoRA on all layers does, for rows as short as its own."""
    value, train = variant.recipe
    if not variant.trains_a_probe:
        return value, train
    tokens = min(value.max_tokens, ROW_TOKENS)
    value = dataclasses.replace(value, max_tokens=tokens, lora_rank=value.lora_rank or 1)
    return value, dataclasses.replace(train, row_tokens=tokens)


def _scoring_needs(backbones: list[tuple[Spec, int]]) -> Needs:
    """Each comes with its number of models. Those share its weights, and have a cache each."""

    def needs(config: Config) -> int:
        value, mesh = config.value, sharding.make_mesh(config.value.fsdp, local=True)
        dtype = weights.compute_dtype(value.dtype, attention.platform_of(jax.local_devices()[0]))
        return sum(
            memory.weight_bytes(spec, dtype, mesh)
            + count * memory.cache_bytes(spec, dtype, value.cache_mb, value.max_tokens)
            for spec, count in backbones
        )

    return needs


def _fitting_fsdp(stage: str, config: Config, needs: Needs, limit: int) -> tuple[int, str]:
    """The best `value.fsdp`, and the problem if even that does not fit."""
    device, given = jax.local_devices()[0], config.value.fsdp
    count = jax.device_count() if stage == _TRAINING else jax.local_device_count()
    for fsdp in [n for n in range(1, count + 1) if count % n == 0] if given is None else [given]:
        if (needed := needs(config := override(config, {"value.fsdp": fsdp}))) <= limit:
            return fsdp, ""
    return fsdp, (
        f"{stage} needs {needed / 1e9:.1f} GB on each {device.device_kind} device, which has "
        f"{limit / 1e9:.1f} GB. {_remedy(config, stage == _SCORING, needs, limit)}"
    )


def _training_bytes(spec: Spec, value: Any, train: Any, limit: int) -> int:
    """The step is compiled only if bounds leave the answer open."""
    mesh = sharding.make_mesh(value.fsdp)
    dtype = weights.compute_dtype(value.dtype, attention.platform_of(mesh.local_devices[0]))
    least = memory.weight_bytes(spec, dtype, mesh)
    tokens = max(train.longest_row, value.max_tokens)
    most = 4 * (least + spec.layers * memory.working_bytes(spec, tokens))
    if least > limit or most < limit:
        return least if least > limit else most
    return memory.footprint(spec, value, train, mesh).total


def _remedy(config: Config, scoring: bool, needs: Needs, limit: int) -> str:
    changes: Changes = {}
    for change in _savings(config, scoring):
        changes |= change
        if (needed := needs(override(config, changes))) <= limit:
            flags = " ".join(f"--config.{key}={setting}" for key, setting in changes.items())
            return f"With {flags} it needs {needed / 1e9:.1f} GB."
    return "Choose a smaller value.backbone, or give JAX more devices."


def _savings(config: Config, scoring: bool) -> Iterator[Changes]:
    """Yields settings that save memory, first those that leave results as they are."""
    value, platform = config.value, attention.platform_of(jax.local_devices()[0])
    if 0 < (value.fsdp or 0) < jax.device_count():
        yield {"value.fsdp": 0}
    if scoring:
        cache_mb = value.cache_mb or prefix_cache.USUAL_MB
        while (cache_mb := cache_mb // 2) >= _SMALLEST_CACHE_MB:
            yield {"value.cache_mb": cache_mb}
    elif config.train.remat != "on":
        yield {"train.remat": "on"}
    if weights.compute_dtype(value.dtype, platform) == "float32" and platform != "old_cuda":
        yield {"value.dtype": "bfloat16"}
    limits = {"value.max_tokens": value.max_tokens, "train.row_tokens": config.train.longest_row}
    tokens = max(limits.values())
    while (tokens := tokens // 2) >= _FEWEST_TOKENS:
        yield {key: tokens for key, setting in limits.items() if setting > tokens}
