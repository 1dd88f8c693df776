"""Feeds rows to the devices, in passes that waste little on padding and on compiling."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import grain
import jax
import numpy as np
from jax.sharding import Mesh

from amc_jax.backbone import sharding
from amc_jax.backbone.spec import Spec
from amc_jax.training.batches import Row
from amc_jax.training.settings import TrainSettings

_ALIGNMENT, _CPU_ALIGNMENT = 128, 32
# About how many tokens of each epoch could be trained in the time that one length compiles, by a
# model with so many weights in one projection of its MLPs.
_TOKENS_PER_COMPILATION = {"cpu": (3e3, 3e7), "gpu": (15e3, 2e9), "tpu": (3e5, 2e9)}
_LENGTHS = {"gpu": 32, "tpu": 8}  # A GPU compiles one in seconds, and a TPU is far slower.
_PASSES_PER_UNROLLING = 1500  # Each saves about 15 ms, and a length compiles 15 to 25 s longer.
# Short rows leave an accelerator idle. Beyond this, cuDNN's attention across them costs more.
JOINED_TOKENS, _JOINED_ROWS = 4096, 8

# From one device's rows by their places in the update, a length and the most rows, to its arrays.
Packer = Callable[[dict[int, Row], int, int], Any]


class Feed:
    """The source of training batches. Each host packs only the rows that its own devices get."""

    def __init__(
        self,
        pack: Packer,
        settings: TrainSettings,
        mesh: Mesh,
        sizes: Sequence[int] = (),
        joined_tokens: int = 0,
        spec: Spec | None = None,
    ) -> None:
        """`sizes` are those of the rows to come. An update's are joined up to `joined_tokens`."""
        self._pack, self._settings, self._joined_tokens = pack, settings, joined_tokens
        self._devices, self._platform = mesh.size, mesh.local_devices[0].platform
        self._sharding = sharding.for_rows(mesh)
        parts: Any = self._sharding.addressable_devices_indices_map((mesh.size,)).values()
        self._local_rows = sorted(part[0].start or 0 for part in parts)
        self.rows_per_update = settings.rows_per_update or mesh.size
        self._row_lengths = lengths_for(sizes, self._platform, spec)
        passes = pass_sizes(sizes, self.rows_per_update, mesh.size, joined_tokens)
        self._pass_lengths = lengths_for(passes, self._platform, spec)
        self._passes_per_update = len(passes) * self.rows_per_update / max(len(sizes), 1)

    def repays_unrolling(self, updates: int) -> bool:
        """Returns whether so many updates save a GPU more time than the longer compiling takes."""
        is_whole = self._platform == "gpu" and self._sharding.mesh.shape["fsdp"] == 1
        passes = updates * self._passes_per_update
        return is_whole and passes >= _PASSES_PER_UNROLLING * len(self._pass_lengths)

    def updates(self, rows: list[Row], first: int, last: int) -> Iterable[list[Any]]:
        """Returns the batches of each update from `first`. The order depends only on the seed."""
        epochs = math.ceil(last * self.rows_per_update / len(rows))
        dataset = grain.MapDataset.source(rows).shuffle(self._settings.seed).repeat(epochs)
        dataset = dataset.batch(self.rows_per_update, batch_fn=list)[first:last].map(self.update)
        return dataset.to_iter_dataset(grain.ReadOptions(num_threads=1, prefetch_buffer_size=2))

    def update(self, rows: Sequence[Row]) -> list[Any]:
        """Returns the batches of one update. Their sum does not depend on how rows are joined."""
        passes = shared_out([row.size for row in rows], self._devices, self._joined_tokens)
        most_rows = _JOINED_ROWS if self._joined_tokens else 1
        return [self._batch(rows, shares, self._pass_lengths, most_rows) for shares in passes]

    def batches(self, rows: Sequence[Row]) -> Iterator[Any]:
        """Yields batches with one row on each device, in order."""
        for first in range(0, len(rows), self._devices):
            shares = [[n] * (n < len(rows)) for n in range(first, first + self._devices)]
            yield self._batch(rows, shares, self._row_lengths, 1)

    def _batch(
        self, rows: Sequence[Row], shares: list[list[int]], lengths: list[int], most_rows: int
    ) -> Any:
        size = max(sum(rows[n].size for n in share) for share in shares)
        length = next((length for length in lengths if length >= size), 0)
        length = length or padded_length(size, self._settings, self._platform)
        own = ({n: rows[n] for n in shares[device]} for device in self._local_rows)
        local = [self._pack(numbered, length, most_rows) for numbered in own]
        return jax.tree.map(lambda *parts: self._on_devices(np.stack(parts)), *local)

    def _on_devices(self, local: np.ndarray) -> jax.Array:
        return jax.make_array_from_process_local_data(self._sharding, local)


def joined_tokens(mesh: Mesh, longest_kept: int) -> int:
    """Returns the length up to which rows are joined. None must be recomputed for that."""
    return 0 if mesh.local_devices[0].platform == "cpu" else min(JOINED_TOKENS, longest_kept)


def shared_out(sizes: Sequence[int], devices: int, joined_tokens: int) -> list[list[list[int]]]:
    """Returns the rows of each device in each pass, in as few and as even passes as fit."""
    longest_first = sorted(range(len(sizes)), key=lambda row: -sizes[row])
    for count in range(devices, len(sizes) + devices, devices):
        shares: list[list[int]] = [[] for _ in range(count)]
        totals = np.zeros(count, int)
        for row in longest_first:
            shares[least := int(totals.argmin())].append(row)
            totals[least] += sizes[row]
        counts = np.array(list(map(len, shares)))
        if counts.max() <= _JOINED_ROWS and (totals[counts > 1] <= joined_tokens).all():
            break
    shares = [shares[n] for n in np.argsort(-totals, kind="stable")]
    return [shares[first : first + devices] for first in range(0, count, devices)]


def pass_sizes(sizes: Sequence[int], rows_per_update: int, devices: int, joined: int) -> list[int]:
    """Returns the longest share of each pass in an epoch of these rows, in one random order."""
    shuffled = np.random.default_rng(0).permutation(np.array(sizes, int))
    updates = (shuffled[n : n + rows_per_update] for n in range(0, len(sizes), rows_per_update))
    return [
        int(update[shares[0]].sum())
        for update in updates
        for shares in shared_out(update.tolist(), devices, joined)
    ]


def lengths_for(sizes: Sequence[int], platform: str, spec: Spec | None = None) -> list[int]:
    """Returns the lengths to pad these rows to. Each saves more padding than compiling it costs."""
    worth, of_size = _TOKENS_PER_COMPILATION.get(platform, (0.0, 1.0))
    if spec:  # A smaller model is quicker to run, but hardly to compile.
        worth *= np.clip(of_size / (spec.layers * spec.hidden * spec.mlp), 1, 8)
    step = _CPU_ALIGNMENT if platform == "cpu" else _ALIGNMENT
    lengths, counts = np.unique(-(-np.array(sizes, int) // step) * step, return_counts=True)
    while len(lengths) > 1:
        added = np.diff(lengths) * counts[:-1]  # If its rows took the next length.
        if added[dropped := added.argmin()] > worth:
            break
        counts[dropped + 1] += counts[dropped]
        lengths, counts = np.delete(lengths, dropped), np.delete(counts, dropped)
    return lengths.tolist()


def padded_length(size: int, settings: TrainSettings, platform: str) -> int:
    """Rounds a size up to one of a few lengths, for a row that no planned length holds."""
    lengths = _LENGTHS.get(platform, 16 if settings.longest_row > 2048 else 8)
    step = math.ceil(settings.longest_row / lengths / _ALIGNMENT) * _ALIGNMENT
    return max(1, math.ceil(size / step)) * step
