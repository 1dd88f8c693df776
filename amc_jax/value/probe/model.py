"""A probe stacked on the linear model: each text adds its head's output to the log-odds."""

import collections
import dataclasses
import sys
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from amc_jax.backbone import sharding
from amc_jax.backbone.decoder import Blueprint
from amc_jax.backbone.lora import LoRA, adapters_in, new_adapters
from amc_jax.backbone.weights import alive
from amc_jax.trajectory import Trajectory
from amc_jax.value import build, exchange
from amc_jax.value.checkpoint import Checkpoint
from amc_jax.value.linear.model import LinearCheckpoint, LinearValue
from amc_jax.value.probe import network
from amc_jax.value.probe.rows import Packer, StepRow, Text, texts_of
from amc_jax.value.settings import LINEAR, ValueSettings

POOLING = "steps"  # Marks a probe's card.
_SHORTEST_ROW = 128
_REMEMBERED_TEXTS = 2**16


@dataclasses.dataclass(frozen=True)
class ProbeCheckpoint(Checkpoint):
    """A probe, with the linear model under it.

    Attributes:
      weights: `head.weight` [2, features] and `head.bias` [2], for an action and an observation,
        in log-odds; and the adapters of the lower layers, if it has any.
    """

    linear: LinearCheckpoint

    def save(self, folder: Path) -> None:
        self.linear.save(folder / LINEAR)
        super().save(folder)

    def export_peft(self, folder: Path) -> None:
        """Writes a PEFT adapter beside the checkpoint. It changes nothing unless 0.4.0 made it."""
        spec = network.lower_layers(self.card.spec)
        weights = self.weights if adapters_in(self.weights) else new_adapters(spec, 1, 0)
        exchange.write_adapter(self, weights, spec, folder)
        self.save(folder)

    @classmethod
    def read(cls, folder: Path) -> "ProbeCheckpoint":
        return cls(**vars(Checkpoint.read(folder)), linear=LinearCheckpoint.read(folder / LINEAR))


class StepReader:
    """A backbone's lower layers on a mesh, which turn rows of texts into features."""

    def __init__(self, saved: Checkpoint, settings: ValueSettings, mesh: Mesh) -> None:
        card, spec = saved.card, network.lower_layers(saved.card.spec)
        self.packer = Packer(saved.tokenizer, card.max_tokens)
        self.mesh = mesh
        self.frozen, kernel = build.place_backbone(card, settings, mesh, spec)
        self.blueprint = Blueprint(spec, LoRA(card.lora_scale), kernel)

    def place(self, weights: dict[str, Any]) -> dict[str, jax.Array]:
        """The adapters among `weights`, on every device."""
        everywhere = sharding.replicated(self.mesh)
        return {n: sharding.place(w, everywhere) for n, w in weights.items() if ".lora_" in n}

    def batches(
        self, rows: Sequence[StepRow]
    ) -> Iterator[tuple[Sequence[StepRow], network.StepBatch]]:
        """Yields batches of one row for each device. A spare device repeats the first."""
        for first in range(0, len(rows), devices := self.mesh.size):
            group = list(rows[first : first + devices])
            length = max(_SHORTEST_ROW, 2 ** (max(map(len, group)) - 1).bit_length())
            padded = [row.padded(length) for row in [*group, *group[:1] * (devices - len(group))]]
            yield group, jax.tree.map(lambda *parts: self.by_rows(np.stack(parts)), *padded)

    def by_rows(self, array: np.ndarray) -> jax.Array:
        return sharding.place(array, sharding.for_rows(self.mesh))

    def features(self, rows: Sequence[StepRow], adapters: dict[str, Any]) -> Iterator[np.ndarray]:
        """[texts, features] for each row."""
        self.frozen = alive(self.frozen)
        for group, batch in self.batches(rows):
            with sharding.using(self.mesh):
                found = network.features_everywhere(self.blueprint, adapters, self.frozen, batch)
            yield from (
                one[: len(r.texts)] for r, one in zip(group, np.asarray(found), strict=False)
            )


def scores_of(texts: Sequence[Text], features: np.ndarray, head: dict[str, Any]) -> np.ndarray:
    kinds = [text.kind for text in texts]
    return (features * head["head.weight"][kinds]).sum(1, np.float64) + head["head.bias"][kinds]


class ProbeValue:
    """A probe that reads trajectories, and answers in units of reward. It reads a step once."""

    def __init__(self, saved: ProbeCheckpoint, settings: ValueSettings) -> None:
        self._saved = saved
        self._linear = LinearValue(saved.linear)
        self._reader: StepReader | None = None
        if np.any(saved.weights["head.weight"]):  # Otherwise the backbone need not be loaded.
            self._reader = StepReader(
                saved, settings, sharding.make_mesh(settings.fsdp, local=True)
            )
            self._adapters = self._reader.place(saved.weights)
        self._known: collections.OrderedDict[Text, float] = collections.OrderedDict()
        self._lock = threading.Lock()
        self.computed_tokens = 0

    def __call__(self, trajectories: Sequence[Trajectory]) -> np.ndarray:
        return self._linear(trajectories) + self._sums(list(map(texts_of, trajectories)))

    def score_texts(self, texts: Sequence[str]) -> np.ndarray:
        """Scores each text as the one observation of an episode with no instruction."""
        return self._linear.score_texts(texts) + self._sums([[Text("", "", t)] for t in texts])

    def shortened(self, trajectories: Sequence[Trajectory]) -> int:
        if self._reader is None:
            return self._linear.shortened(trajectories)
        return sum(self._reader.packer.is_shortened(t.observations[-1]) for t in trajectories)

    def searches_at_once(self) -> int:
        return sys.maxsize

    def _sums(self, groups: list[list[Text]]) -> np.ndarray:
        if self._reader is None:
            return np.zeros(len(groups))
        with self._lock:
            known, texts = self._known, dict.fromkeys(text for group in groups for text in group)
            rows = self._reader.packer.rows(text for text in texts if text not in known)
            for row, found in zip(rows, self._reader.features(rows, self._adapters), strict=True):
                known.update(
                    zip(row.texts, scores_of(row.texts, found, self._saved.weights), strict=True)
                )
                self.computed_tokens += len(row)
            sums = np.array([sum(map(known.__getitem__, group)) for group in groups], float)
            for text in texts:
                known.move_to_end(text)
            while len(known) > _REMEMBERED_TEXTS:
                known.popitem(last=False)
        return sums / self._saved.linear.card.confidence
