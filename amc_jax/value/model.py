"""A trained value model, ready to steer."""

import dataclasses
import functools
import hashlib
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from amc_jax.backbone import folders, peft, sharding
from amc_jax.errors import InputError, require
from amc_jax.protocols import Calibrated
from amc_jax.trajectory import Trajectory
from amc_jax.value import checkpoint, exchange
from amc_jax.value.checkpoint import Card, Checkpoint
from amc_jax.value.linear.model import LinearCheckpoint, LinearValue
from amc_jax.value.network import ValueNetwork
from amc_jax.value.probe.model import POOLING, ProbeCheckpoint, ProbeValue
from amc_jax.value.scoring import DecoderValue
from amc_jax.value.settings import LEARNED, LINEAR, SCRATCH, ValueSettings

# A contrast decoder's outputs are log-odds, but overconfident until held-out tasks scale them.
_UNCHECKED_TRUST = 0.5

Saved = Checkpoint | LinearCheckpoint


class ValueModel(Calibrated):
    """A trained predictor of the reward that a trajectory has yet to earn: a `value` for `steer`.

    Make one with `ValueModel.load`. It may be called from several threads.
    """

    def __init__(self, saved: Saved, settings: ValueSettings) -> None:
        self._saved = saved
        self._settings = settings
        self._value: LinearValue | ProbeValue | DecoderValue
        if isinstance(saved, LinearCheckpoint):
            self._value = LinearValue(saved)
        elif isinstance(saved, ProbeCheckpoint):
            self._value = ProbeValue(saved, settings)
        else:
            mesh = sharding.make_mesh(settings.fsdp, local=True)
            network = ValueNetwork.from_checkpoint(saved.without_idle_adapters(), settings, mesh)
            self._value = DecoderValue(network, mesh, settings.cache_mb)

    @classmethod
    def load(
        cls,
        folder: str | os.PathLike[str],
        backbone: str | os.PathLike[str] | None = None,
        *,
        loss: str | None = None,
        dtype: str = "auto",
        fsdp: int = 1,
        cache_mb: int | None = None,
    ) -> "ValueModel":
        """Opens one of our checkpoints, a run folder, or a PEFT adapter with its value head.

        Args:
          backbone: Where the frozen weights are, if not where the checkpoint says.
          loss: "bce" for a PEFT checkpoint trained with it. That format does not record the loss.
          dtype: "float32" or "bfloat16". "auto" is float32 on CPU and on cards before Ampere.
          fsdp: How many devices share the backbone. 0 is all of this host's.
          cache_mb: Memory for keys and values kept between calls. Unless it is set, an accelerator
            gives half of what is free.
        """
        require(loss in (None, "mse", "bce"), f'loss must be "mse" or "bce", not {loss!r}.')
        saved = read(Path(folder).expanduser(), None if backbone is None else os.fspath(backbone))
        if loss is not None and isinstance(saved, Checkpoint):
            saved = dataclasses.replace(saved, card=dataclasses.replace(saved.card, loss=loss))
        return cls(saved, ValueSettings(dtype=dtype, fsdp=fsdp, cache_mb=cache_mb))

    def __call__(self, trajectories: Sequence[Trajectory]) -> np.ndarray:
        return self._value(trajectories)

    @property
    def confidence(self) -> float | None:
        """The log-odds of a better outcome that a unit of value is worth, if that is known."""
        return confidence_of(self._saved)

    @functools.cached_property
    def network(self) -> ValueNetwork:
        """The Flax module, which is made on first use, on the mesh of `jax.set_mesh` if one is set.

        Training that module leaves this model as it was. Save it and load it to steer with it.
        """
        if isinstance(self._saved, LinearCheckpoint):
            raise InputError("A linear model has no network. Train one with a value.backbone.")
        require(
            not isinstance(self._saved, ProbeCheckpoint),
            "This model is a probe, which reads one step at a time and so is no ValueNetwork. To "
            "get one, train the method amc, or set plus.pooling=sum, with a lora_rank above 0.",
        )
        mesh = sharding.users_mesh()
        if mesh is None and self._settings.fsdp not in (None, 1):
            mesh = sharding.make_mesh(self._settings.fsdp, local=True)
        return ValueNetwork.from_checkpoint(
            self._saved.in_rewards(), self._settings, mesh, is_users=True
        )

    def score_texts(self, texts: Sequence[str]) -> np.ndarray:
        """The output for each text as it is: with no template, no cut and no step offset."""
        require(not isinstance(texts, str), "score_texts takes a list of texts, not one text.")
        return self._value.score_texts(texts)

    def shortened(self, trajectories: Sequence[Trajectory]) -> int:
        """How many of these states end on a text so long that the model reads only its ends."""
        return self._value.shortened(trajectories)

    def digest(self) -> str:
        """Returns a digest of its weights. It is for internal use."""
        card, found = self._saved.card, hashlib.sha256(weights_as_bytes(self._saved))
        if isinstance(card, Card) and card.backbone != SCRATCH:
            found.update((card.revision or folders.weights_digest(Path(card.backbone))).encode())
        return found.hexdigest()

    def searches_at_once(self) -> int:
        """Returns how many searches its caches have room for. It is for internal use."""
        return self._value.searches_at_once()

    def render(self, trajectory: Trajectory) -> str:
        """The text of a state, before any of its oldest steps are dropped."""
        return self._saved.card.template.render(trajectory)

    def export_peft(self, folder: str | os.PathLike[str]) -> None:
        """Writes a PEFT adapter, with the head as `reg_head_state_dict.pt`.

        A probe's head has no such form, so its own checkpoint is written beside the adapter.
        """
        if isinstance(self._saved, LinearCheckpoint):
            raise InputError("A linear model has no adapter to export.")
        target = checkpoint.folder_to_write(folder)
        if isinstance(self._saved, ProbeCheckpoint):
            self._saved.export_peft(target)
        else:
            exchange.write_peft(self._saved.in_rewards(), target)


def weights_as_bytes(saved: Saved) -> bytes:
    arrays = saved.weights | (saved.linear.weights if isinstance(saved, ProbeCheckpoint) else {})
    return b"".join(np.asarray(arrays[name]).tobytes() for name in sorted(arrays))


def confidence_of(saved: Saved) -> float | None:
    card = saved.card
    if isinstance(card, Card) and card.confidence is None and card.loss == "contrast":
        return _UNCHECKED_TRUST / card.output_scale
    return card.confidence


def read(folder: Path, backbone: str | None = None) -> Saved:
    learned = sorted(folder.glob(f"{LEARNED}/*/*/{checkpoint.CARD}"))[-1:]
    for candidate in (
        folder,
        folder / "value_plus",
        folder / "value",
        *(f.parent for f in learned),
    ):
        if (candidate / checkpoint.CARD).exists():
            return _read_ours(candidate, backbone)
    if (folder / peft.CONFIG).exists():
        return exchange.read_peft(folder, backbone)
    raise InputError(
        f"{folder} holds no value model: it has neither {checkpoint.CARD} nor {peft.CONFIG}. "
        "Train one with `amc-jax train`."
    )


def _read_ours(folder: Path, backbone: str | None) -> Saved:
    fields = checkpoint.read_fields(folder / checkpoint.CARD)
    own = fields.get("backbone")
    require(
        backbone is None or own not in (LINEAR, SCRATCH),
        f"The model in {folder} was trained from scratch, so it takes no backbone.",
    )
    if own == LINEAR:
        return LinearCheckpoint.read(folder)
    saved = (ProbeCheckpoint if fields.get("pooling") == POOLING else Checkpoint).read(folder)
    if backbone is None or Path(backbone).resolve() == Path(saved.card.backbone).resolve():
        return saved
    card = dataclasses.replace(saved.card, backbone=backbone, revision=None)
    return dataclasses.replace(saved, card=card)
