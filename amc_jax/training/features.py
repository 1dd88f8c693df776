"""The pooled hidden states that a head is fitted to. They wait on disk, so memory stays flat."""

import hashlib
import io
import shutil
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from amc_jax.backbone import sharding
from amc_jax.training import step
from amc_jax.training.batches import Row
from amc_jax.training.feed import Feed
from amc_jax.util import files, reporting
from amc_jax.value.network import ValueNetwork, pool


def pooled(
    network: ValueNetwork, trained: Any, feed: Feed, rows: Sequence[Row], poolings: Sequence[str]
) -> Iterator[np.ndarray]:
    """Yields the features [poolings, examples, hidden] of each row."""
    remaining = iter(rows)
    for batch in feed.batches(rows):
        parts = jax.device_get(step.hidden_states(network, trained, batch))
        for *of_row, row in zip(*parts, remaining, strict=False):
            real = [part[: len(row.examples)] for part in of_row]
            yield np.array([pool(pooling, *real) for pooling in poolings], np.float32)


class StoredFeatures:
    """The features of an untrained network, in one file for each row, on the first host.

    A file is named by all that decides its content, so a resumed run reads none that is stale.
    """

    def __init__(
        self, network: ValueNetwork, rows: list[Row], poolings: Sequence[str], folder: Path
    ) -> None:
        self._network, self._rows, self._poolings = network, rows, poolings
        about = f"{network.card} {network.backbone.embedding.dtype} {poolings}"
        common = hashlib.sha256(about.encode(errors="replace"))
        for weight in jax.tree.leaves(jax.device_get(network.trained_weights())):
            common.update(weight.tobytes())

        def path(row: Row) -> Path:
            digest = common.copy()
            for example in row.examples:
                digest.update(network.encoder.state(example.state()).tobytes() + b"\xff" * 4)
            return folder / f"{digest.hexdigest()[:24]}.npy"

        self._paths = list(map(path, rows))

    def compute(self, feed: Feed, after_row: Callable[[], None]) -> None:
        """Runs the network on the rows that have no file yet."""
        is_stored = sharding.from_first_host(np.array([path.exists() for path in self._paths]))
        missing = {self._paths[i]: self._rows[i] for i in np.flatnonzero(~is_stored)}
        trained, total = self._network.trained_weights(), len(self._rows)
        found = pooled(self._network, trained, feed, list(missing.values()), self._poolings)
        with reporting.progress("features", "row", total, total - len(missing)) as advance:
            for path, features in zip(missing, found, strict=True):
                if jax.process_index() == 0:
                    np.save(data := io.BytesIO(), features)
                    files.write_atomically(path, data.getvalue())
                advance()
                after_row()

    def read(self, pooling: str) -> Iterator[np.ndarray]:
        """Yields the features [examples, hidden] of each row."""
        return (np.load(path)[self._poolings.index(pooling)] for path in self._paths)


def delete(folder: Path) -> None:
    if jax.process_index() == 0:
        shutil.rmtree(folder, ignore_errors=True)
