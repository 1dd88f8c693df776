"""A trained value model, ready to steer."""

import dataclasses
import os
import threading
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.special import expit

from amc_jax.backbone import sharding
from amc_jax.errors import InputError, require
from amc_jax.trajectory import Trajectory
from amc_jax.value import build, centring, checkpoint, exchange
from amc_jax.value.checkpoint import Checkpoint
from amc_jax.value.encoder import OVERRUN, Encoder
from amc_jax.value.scorer import Scorer
from amc_jax.value.settings import SCRATCH, ValueSettings


class ValueModel:
    """Predicts the reward that a trajectory has yet to earn. Pass it to `steer` as `value`.

    Make one with `ValueModel.load`. It may be called from several threads.
    """

    def __init__(self, saved: Checkpoint, settings: ValueSettings) -> None:
        card = saved.card
        self._saved = saved
        self._encoder = Encoder(saved.tokenizer, card.template, card.max_tokens)
        placed = build.place(saved, settings, sharding.make_mesh(settings.fsdp, local=True))
        self._scorer = Scorer(placed.for_scoring(), placed.mesh, settings.cache_mb)
        self._lock = threading.Lock()

    @classmethod
    def load(
        cls,
        folder: str | os.PathLike[str],
        backbone: str | os.PathLike[str] | None = None,
        *,
        loss: str | None = None,
        dtype: str = "auto",
        fsdp: int = 1,
        cache_mb: int = 2048,
    ) -> "ValueModel":
        """Opens one of our checkpoints, a run folder, or a PEFT adapter with its value head.

        Args:
          backbone: Where the frozen weights are, if not where the checkpoint says.
          loss: "bce" for a PEFT checkpoint trained with it. That format does not record the loss.
          dtype: "float32" or "bfloat16". "auto" is float32 on CPU only.
          fsdp: How many devices share the backbone. 0 is all of this host's.
          cache_mb: Memory for keys and values kept between calls.
        """
        require(loss in (None, "mse", "bce"), f'loss must be "mse" or "bce", not {loss!r}.')
        saved = read(Path(folder), None if backbone is None else os.fspath(backbone))
        if loss is not None:
            saved = dataclasses.replace(saved, card=dataclasses.replace(saved.card, loss=loss))
        return cls(saved, ValueSettings(dtype=dtype, fsdp=fsdp, cache_mb=cache_mb))

    def __call__(self, trajectories: Sequence[Trajectory]) -> np.ndarray:
        offsets = self._saved.card.step_offsets
        starts = centring.starts_of(trajectories) if offsets else []
        values = self._score([self._encoder.state(state) for state in (*trajectories, *starts)])
        if not offsets:
            return values
        changes = centring.since_start(trajectories, values)
        return centring.centred(changes, [len(t.steps) for t in trajectories], offsets)

    def score_texts(self, texts: Sequence[str]) -> np.ndarray:
        """The output for each text as it is: with no template, no cut and no step offset."""
        require(not isinstance(texts, str), "score_texts takes a list of texts, not one text.")
        prompts = [self._encoder.text(text) for text in texts]
        limit = OVERRUN * self._encoder.max_tokens
        require(
            all(len(prompt) <= limit for prompt in prompts),
            f"A text is longer than this model's limit of {limit:,} tokens. Shorten it.",
        )
        return self._score(prompts)

    def render(self, trajectory: Trajectory) -> str:
        """The text of a state, before any of its oldest steps are dropped."""
        return self._encoder.template.render(trajectory)

    def export_peft(self, folder: str | os.PathLike[str]) -> None:
        """Writes a PEFT adapter, with the head as `reg_head_state_dict.pt`."""
        exchange.write_peft(self._saved, Path(folder))

    def _score(self, prompts: list[np.ndarray]) -> np.ndarray:
        if not prompts:
            return np.zeros(0)
        with self._lock:
            return as_reward(self._scorer(prompts), self._saved.card)


def as_reward(outputs: np.ndarray, card: checkpoint.Card) -> np.ndarray:
    return card.output_scale * (expit(outputs) if card.loss == "bce" else outputs)


def read(folder: Path, backbone: str | None = None) -> Checkpoint:
    for candidate in (folder, folder / "value_plus", folder / "value"):
        if (candidate / checkpoint.CARD).exists():
            saved = Checkpoint.read(candidate)
            if backbone is None:
                return saved
            require(
                saved.card.backbone != SCRATCH,
                f"The model in {candidate} was trained from scratch, so it takes no backbone.",
            )
            return dataclasses.replace(
                saved, card=dataclasses.replace(saved.card, backbone=backbone)
            )
    if (folder / exchange.CONFIG).exists():
        return exchange.read_peft(folder, backbone)
    raise InputError(
        f"{folder} holds no value model: it has neither {checkpoint.CARD} nor {exchange.CONFIG}. "
        "Train one with `amc-jax train`."
    )
