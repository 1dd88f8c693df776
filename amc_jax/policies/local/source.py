"""The files of a language model: a backbone, and perhaps an adapter on it."""

import dataclasses
import functools
import hashlib
from pathlib import Path
from typing import Any

from amc_jax.backbone import folders, peft
from amc_jax.backbone.spec import Spec, read_spec
from amc_jax.errors import InputError, require
from amc_jax.util import files

VERSION = 1
CARD = "amc_jax_policy.json"


@dataclasses.dataclass(frozen=True)
class PolicyCard:
    """What `tune` records beside an adapter.

    Attributes:
      revision: The hub commit of the backbone.
      tasks: Those that it, or the adapter that it started from, was tuned on.
      training_calls, seconds: Of this tuning alone.
      backbone_digest: Of the weights of a local backbone.
    """

    objective: str = ""
    revision: str | None = None
    tasks: tuple[str, ...] = ()
    training_calls: int | None = None
    seconds: float | None = None
    backbone_digest: str | None = None


@dataclasses.dataclass(frozen=True)
class Source:
    """Where a local model's files are.

    Attributes:
      backbone: A hub id or an absolute path. Its files are in `folder`.
    """

    backbone: str
    folder: Path
    spec: Spec
    card: PolicyCard
    adapter: Path | None = None
    lora_rank: int = 0
    lora_scale: float = 1.0

    @classmethod
    def find(cls, name: str, config_only: bool = False, revision: str | None = None) -> "Source":
        path, adapter, card = Path(name).expanduser(), {}, PolicyCard(revision=revision)
        if (path / peft.CONFIG).exists() and not folders.holds_a_model(path):
            name, rank, scale, pinned, *_ = peft.describe(path)
            card = PolicyCard(revision=revision or pinned)
            require(name, f"{path / peft.CONFIG} has no base_model_name_or_path. Add it.")
            require((path / peft.WEIGHTS).exists(), f"{path / peft.WEIGHTS} is missing.")
            adapter, card = (
                {"adapter": path, "lora_rank": rank, "lora_scale": scale},
                _card_in(path) or card,
            )
        try:
            folder = folders.find_backbone(name, config_only, card.revision, "policy.local")
        except InputError as error:
            where = f" It is named by base_model_name_or_path in {path / peft.CONFIG}."
            raise InputError(f"{error}{where if adapter else ''}") from None
        if not (adapter and (path / CARD).exists()):  # Ours were tuned on the model alone.
            peft.refuse_inside(folder)
        folders.require_unchanged(folder, card.backbone_digest)
        card = dataclasses.replace(card, revision=folders.revision_of(name, folder))
        backbone = name if card.revision else str(folder.resolve())
        return cls(backbone, folder, read_spec(folder), card, **adapter)  # type: ignore[arg-type]

    @functools.cached_property
    def name(self) -> str:
        """Stays the same when the folders move, and changes with the adapter's weights."""
        name = self.backbone if self.card.revision else Path(self.backbone).name
        if self.adapter is None:
            return name
        return (
            f"{name}+{hashlib.sha256((self.adapter / peft.WEIGHTS).read_bytes()).hexdigest()[:12]}"
        )

    @functools.cached_property
    def weights(self) -> str:
        """Tells apart backbones of one name. One from the hub is known by its commit."""
        return self.card.revision or folders.weights_digest(self.folder)

    def adapter_weights(self) -> dict[str, Any]:
        return peft.read(self.adapter, self.spec) if self.adapter else {}

    def write_adapter(
        self, folder: Path, trained: dict[str, Any], scale: float, card: PolicyCard
    ) -> None:
        more = {"task_type": "CAUSAL_LM", "revision": card.revision}
        peft.write(folder, trained, self.spec, self.backbone, scale, **more)
        if self.adapter and self.adapter.resolve() != folder.resolve():
            folders.copy_tokenizer(self.adapter, folder)
        digest = folders.local_digest(self.backbone, self.folder)
        card = dataclasses.replace(card, backbone_digest=digest)
        files.write_json(folder / CARD, {"version": VERSION, **dataclasses.asdict(card)})


def _card_in(folder: Path) -> PolicyCard | None:
    if not (folder / CARD).exists():
        return None
    fields = files.read_versioned(folder / CARD, VERSION)
    del fields["version"]
    try:
        return PolicyCard(tasks=tuple(fields.pop("tasks")), **fields)
    except (KeyError, TypeError) as error:
        raise InputError(f"{folder / CARD} is damaged: {error!r}") from None
