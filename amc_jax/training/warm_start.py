"""`train.init`: the weights of an earlier model, in place of untrained ones."""

import dataclasses
from pathlib import Path

from amc_jax.backbone import folders, peft
from amc_jax.backbone.lora import adapters_in
from amc_jax.errors import InputError, require
from amc_jax.value import build, checkpoint, exchange, model
from amc_jax.value.checkpoint import Checkpoint
from amc_jax.value.settings import SCRATCH, ValueSettings


def started_from(init: str, untrained: Checkpoint, settings: ValueSettings) -> Checkpoint:
    """Returns the earlier model as a start. Its adapters keep their rank, scale and targets.

    It keeps its pooling and layout too, unless they are set. The briefing is the run's.
    """
    card, folder = untrained.card, Path(init).expanduser()
    if not folder.is_dir() or folders.holds_a_model(folder):
        return _with_reward_head(init, untrained, settings.pooling or build.REWARD_POOLING)
    if (folder / peft.CONFIG).exists() and not (folder / checkpoint.CARD).exists():
        require(card.backbone != SCRATCH, f"Set value.backbone to that of train.init, {init}.")
        earlier: model.Saved = exchange.read_peft(folder, card.backbone, needs_a_head=False)
    else:
        earlier = model.read(folder)
    if type(earlier) is not Checkpoint:
        raise InputError(
            f"train.init must be a decoder, but {init} is a linear model or a probe. Those are "
            "fitted afresh, so add their data to train.data instead."
        )
    old = earlier.card
    is_scratch = card.backbone == old.backbone == SCRATCH
    require(
        is_scratch or (old.spec == card.spec and _is_same_backbone(old, card)),
        f"train.init was trained on another backbone. Set value.backbone={old.backbone}.",
    )
    has_head = "head.weight" in earlier.weights
    require(
        not has_head or settings.pooling in (None, old.pooling),
        f"The head of train.init needs its own pooling. Set value.pooling={old.pooling}, or "
        "plus.pooling for amc_plus.",
    )
    kept = {name: getattr(old, name) for name in ("spec", "lora_scale", "output_scale", "tasks")}
    if has_head:
        layout = settings.layout or old.template.layout
        template = dataclasses.replace(card.template, layout=layout)
        kept |= {"pooling": old.pooling, "confidence": old.confidence, "template": template}
    head = {name: w for name, w in untrained.weights.items() if name.startswith("head.")}
    require(is_scratch or adapters_in(earlier.weights), f"train.init has no adapter in {init}.")
    return Checkpoint(dataclasses.replace(card, **kept), earlier.tokenizer, head | earlier.weights)


def _is_same_backbone(old: checkpoint.Card, new: checkpoint.Card) -> bool:
    """Returns whether two models share a backbone, as far as their metadata can tell.

    A local one has no commit, and one on the hub no digest.
    """
    marks = (old.revision, new.revision), (old.backbone_digest, new.backbone_digest)
    return all(None in pair or pair[0] == pair[1] for pair in marks)


def _with_reward_head(name: str, untrained: Checkpoint, pooling: str) -> Checkpoint:
    head = build.reward_head(name, key="train.init")
    if head is None or head["head.weight"].shape != untrained.weights["head.weight"].shape:
        raise InputError(
            f"train.init must be one of our models, a PEFT adapter, or a reward model as wide as "
            f"value.backbone. {name} is none of these."
        )
    card = dataclasses.replace(untrained.card, pooling=pooling)
    return Checkpoint(card, untrained.tokenizer, untrained.weights | head)
