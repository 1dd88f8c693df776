"""The weights of a value network: those that training starts from, and their place on a mesh."""

import dataclasses
import logging
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from amc_jax.backbone import attention, folders, kernel_check, peft, sharding, weights
from amc_jax.backbone.lora import new_adapters
from amc_jax.backbone.spec import Spec, read_spec, text_config, window_of
from amc_jax.backbone.stored import HEADS, StoredWeights
from amc_jax.backbone.weights import Weights
from amc_jax.errors import refuse, require
from amc_jax.value.checkpoint import Card, Checkpoint
from amc_jax.value.encoder import word_tokenizer
from amc_jax.value.settings import SCRATCH, ValueSettings
from amc_jax.value.text import Template

REWARD_POOLING = "last"  # A reward model scores its last token.
_SCRATCH_HEAD_DIM = 32
_log = logging.getLogger(__name__)


def untrained(
    settings: ValueSettings,
    template: Template,
    texts: Iterable[str],
    seed: int,
    revision: str | None = None,
) -> Checkpoint:
    """Where training starts. A scratch model takes its vocabulary from `texts`, one a task."""
    if settings.backbone == SCRATCH:
        tokenizer = word_tokenizer(texts, settings.min_word_share)
        spec = scratch_spec(settings, tokenizer.get_vocab_size())
        card = new_card(settings, spec, template)
        return Checkpoint(card, tokenizer, initial_weights(settings, spec, seed))
    folder = folders.find_backbone(settings.backbone, config_only=True, revision=revision)
    peft.refuse_inside(folder)
    spec = read_spec(folder)
    card = on_backbone(new_card(settings, spec, template), folder)
    trained = initial_weights(settings, spec, seed)
    if (head := reward_head(card.backbone, card.revision)) is not None:
        trained |= head
        card = dataclasses.replace(card, pooling=settings.pooling or REWARD_POOLING)
    return Checkpoint(card, folders.read_tokenizer(folder, spec)[0], trained)


def on_backbone(card: Card, folder: Path) -> Card:
    """Returns the card with all that ties it to the backbone which was found in `folder`."""
    revision = folders.revision_of(card.backbone, folder)
    return dataclasses.replace(
        card,
        backbone=card.backbone if revision else str(folder.resolve()),
        revision=revision,
        backbone_digest=folders.local_digest(card.backbone, folder),
        window=window_of(text_config(folder)),
    )


def reward_head(
    name: str, revision: str | None = None, key: str = "value.backbone"
) -> dict[str, np.ndarray] | None:
    """Returns the head of a reward model or a critic. Only such a model's weights are fetched."""
    folder = folders.find_backbone(name, True, revision, key)
    config, index = text_config(folder), folder / "model.safetensors.index.json"
    is_classifier = any("Classification" in kind for kind in config.architectures or ())
    may_have_one = (
        not all(re.search("CausalLM|Generation", kind) for kind in config.architectures or ())
        or hasattr(config, "value_head_prefix")
        or any(folder.glob("*.safetensors"))
        or (index.exists() and any(f'"{h}.weight"'.encode() in index.read_bytes() for h in HEADS))
    )
    if not may_have_one:
        return None
    folder = folders.find_backbone(name, revision=revision)
    if (head := StoredWeights(folder, read_spec(folder)).reward_head()) is not None:
        return {"head.weight": head[0], "head.bias": head[1]}
    if is_classifier:
        _log.warning("%s is a classifier with no single score, so its head is not used.", name)
    return None


def new_card(settings: ValueSettings, spec: Spec, template: Template) -> Card:
    scale = settings.lora_alpha / (settings.lora_rank or 1)
    pooling = settings.pooling or "mean"
    return Card(settings.backbone, spec, template, pooling, settings.max_tokens, scale)


def scratch_spec(settings: ValueSettings, vocab: int) -> Spec:
    width, heads = settings.width, settings.width // _SCRATCH_HEAD_DIM
    layer_ids = tuple(range(settings.layers))
    return Spec(vocab, width, 2 * width, heads, 1, _SCRATCH_HEAD_DIM, layer_ids, rope_theta=1e6)


def initial_weights(settings: ValueSettings, spec: Spec, seed: int) -> dict[str, Any]:
    trained = {
        "head.weight": np.zeros(spec.hidden, np.float32),
        "head.bias": np.zeros((), np.float32),
    }
    if settings.backbone == SCRATCH:
        return trained | weights.random_weights(spec, seed)
    return trained | (
        new_adapters(spec, settings.lora_rank, seed, settings.lora_targets)
        if settings.lora_rank
        else {}
    )


def with_digest(card: Card) -> Card:
    """Returns the card with a digest of its backbone, by which another folder can be checked."""
    if card.backbone == SCRATCH or card.backbone_digest:
        return card
    folder = folders.find_backbone(card.backbone, revision=card.revision)
    return dataclasses.replace(card, backbone_digest=folders.weights_digest(folder))


def place(
    saved: Checkpoint, settings: ValueSettings, given: Mesh | None, is_users: bool = False
) -> tuple[Weights, Weights, str]:
    """The trained weights on every device, the frozen ones in shards, and the attention kernel.

    With no mesh given, they lie on the default device and are not tied to it.
    """
    card, mesh = saved.card, given or sharding.default_device_mesh()
    require(
        np.shape(saved.weights.get("head.weight", ())) == (card.spec.hidden,),
        f"The value head does not fit the backbone's hidden size of {card.spec.hidden}.",
    )
    frozen, kernel = place_backbone(card, settings, mesh, is_users=is_users)
    trained: Weights = {name: np.array(weight) for name, weight in saved.weights.items()}
    if given is None:
        trained = jax.device_put(trained)
    else:
        with jax.core.eval_context():
            trained = {n: sharding.place(w, sharding.replicated(mesh)) for n, w in trained.items()}
    return trained, frozen, kernel


def place_backbone(
    card: Card,
    settings: ValueSettings,
    mesh: Mesh,
    part: Spec | None = None,
    is_users: bool = False,
) -> tuple[Weights, str]:
    """The frozen weights, or those of its lower `part`, and the attention kernel."""
    frozen, platform = {}, attention.platform_of(mesh.local_devices[0])
    dtype = compute_dtype(card, settings, platform)
    if card.backbone != SCRATCH:
        folder = folders.find_backbone(card.backbone, revision=card.revision)
        found, trained_on = dataclasses.asdict(read_spec(folder)), dataclasses.asdict(card.spec)
        refuse(
            f"The backbone {card.backbone} is not the one that this model was trained on",
            [f"{k} is {found[k]}, not {v}" for k, v in trained_on.items() if found[k] != v],
        )
        folders.require_unchanged(folder, card.backbone_digest)
        frozen = weights.load_weights(folder, card.spec, dtype, mesh, part=part, is_users=is_users)
    with jax.core.eval_context():
        return frozen, kernel_check.trusted(settings.attention, card.spec, dtype, mesh)


def compute_dtype(card: Card, settings: ValueSettings, platform: str) -> jnp.dtype:
    return weights.compute_dtype(
        "float32" if card.backbone == SCRATCH else settings.dtype, platform
    )
