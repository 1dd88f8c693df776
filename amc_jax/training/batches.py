"""Examples packed into rows, and rows fed to the devices."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import grain
import jax
import numpy as np
from jax.sharding import Mesh

from amc_jax.backbone import packing, sharding
from amc_jax.backbone.decoder import Tokens
from amc_jax.training.examples import Run
from amc_jax.training.settings import TrainSettings
from amc_jax.value.encoder import Encoder

_ALIGNMENT, _CPU_ALIGNMENT = 128, 32
# About how many tokens of each epoch could be trained in the time that one length compiles.
_TOKENS_PER_COMPILATION = {"cpu": 3_000, "gpu": 15_000, "tpu": 300_000}
_LENGTHS = {"gpu": 32, "tpu": 8}  # A GPU compiles one in seconds, and a TPU is far slower.


@dataclasses.dataclass
class Row:
    """Examples that go through the network together, and a bound on their tree's size."""

    examples: list[Any] = dataclasses.field(default_factory=list)
    size: int = 0


Packer = Callable[[Row, int, int], Any]  # A row, its padded length and its index, to its arrays.


class Batch(NamedTuple):
    """One row for each device.

    Attributes:
      tokens: [b, t]
      leaves: [b, e] Where each example's last token is.
      targets, earned: [b, e] As in `Example`.
      groups: [b, e] Equal for examples that are weighed against each other; -1 for padding.
      index: [b] The row's place in its update, which seeds its dropout.
    """

    tokens: Tokens
    leaves: Any
    targets: Any
    earned: Any
    groups: Any
    index: Any


def examples_in(rows: Iterable[Row]) -> list[Any]:
    return [example for row in rows for example in row.examples]


def plan_rows(runs: Iterable[Run], encoder: Encoder, settings: TrainSettings) -> list[Row]:
    """Fills rows in order. A run is split only if it is too long for a row of its own."""
    rows = [Row()]
    recent: list[np.ndarray] = []

    def has_room(states: int, tokens: int) -> bool:
        row = rows[-1]
        return not row.examples or (
            len(row.examples) + states <= settings.states_per_row
            and row.size + tokens <= settings.longest_row
        )

    for run in runs:
        prompts = [[encoder.state(example.state()) for example in group] for group in run]
        sizes = _added_tokens(prompts, recent)
        if not has_room(sum(map(len, run)), sum(sizes)):
            rows.append(Row())
            sizes[:1] = _added_tokens(prompts[:1], [])
            sizes[1:] = _added_tokens(prompts[1:], prompts[0]) if prompts else []
        for group, group_prompts, size in zip(run, prompts, sizes, strict=True):
            if not has_room(len(group), size):
                rows.append(Row())
                (size,) = _added_tokens([group_prompts], [])
            rows[-1].examples += group
            rows[-1].size += size
            recent = group_prompts
    return [row for row in rows if row.examples]


def _added_tokens(groups: list[list[np.ndarray]], recent: list[np.ndarray]) -> list[int]:
    """Returns a bound on the tokens that each group adds to a tree that holds the one before."""
    sizes = []
    for group in groups:
        size = 0
        for index, prompt in enumerate(group):
            shared = (packing.shared_length(prompt, other) for other in recent + group[:index])
            size += len(prompt) - max(shared, default=0)
        sizes.append(size)
        recent = group
    return sizes


class Feed:
    """The source of training batches. Each host packs only the rows that its own devices get."""

    def __init__(
        self, pack: Packer, settings: TrainSettings, mesh: Mesh, sizes: Sequence[int] = ()
    ) -> None:
        """`sizes` are those of the rows to come, if they are known."""
        self._pack = pack
        self._settings = settings
        self._devices, self._platform = mesh.size, mesh.local_devices[0].platform
        self._lengths = lengths_for(sizes, self._platform)
        self._sharding = sharding.for_rows(mesh)
        parts: Any = self._sharding.addressable_devices_indices_map((mesh.size,)).values()
        self._local_rows = sorted(part[0].start or 0 for part in parts)
        self.rows_per_update = settings.rows_per_update or mesh.size

    def updates(self, rows: list[Row], first: int, last: int) -> Iterable[list[Any]]:
        """The batches of each update from `first`. The order depends only on the seed."""
        epochs = math.ceil(last * self.rows_per_update / len(rows))
        dataset = grain.MapDataset.source(rows).shuffle(self._settings.seed).repeat(epochs)
        dataset = dataset.batch(self.rows_per_update, batch_fn=list)[first:last]
        dataset = dataset.map(lambda update: list(self.batches(update)))
        return dataset.to_iter_dataset(grain.ReadOptions(num_threads=1, prefetch_buffer_size=2))

    def batches(self, rows: Sequence[Row]) -> Iterator[Any]:
        for first in range(0, len(rows), self._devices):
            group = list(rows[first : first + self._devices])
            group += [Row()] * (self._devices - len(group))
            size = max(row.size for row in group)
            length = next((length for length in self._lengths if length >= size), 0)
            length = length or padded_length(size, self._settings, self._platform)
            local = [self._pack(group[i], length, first + i) for i in self._local_rows]
            yield jax.tree.map(lambda *parts: self._on_devices(np.stack(parts)), *local)

    def _on_devices(self, local: np.ndarray) -> jax.Array:
        return jax.make_array_from_process_local_data(self._sharding, local)


def states_packer(encoder: Encoder, settings: TrainSettings) -> Packer:
    def pack(row: Row, length: int, index: int) -> Batch:
        tree = packing.pack([encoder.state(example.state()) for example in row.examples])
        groups: dict[Any, int] = {}
        numbers = [groups.setdefault(example.group, len(groups)) for example in row.examples]

        def filled(values: Any, dtype: Any, filler: int = 0) -> np.ndarray:
            spare = settings.states_per_row - len(values)
            return np.array([*values, *[filler] * spare], dtype)

        return Batch(
            tokens=packing.pad(tree.tokens, length),
            leaves=filled(tree.leaves, np.int32),
            targets=filled([example.target for example in row.examples], np.float32),
            earned=filled([example.earned for example in row.examples], np.float32),
            groups=filled(numbers, np.int32, -1),
            index=np.int32(index),
        )

    return pack


def lengths_for(sizes: Sequence[int], platform: str) -> list[int]:
    """Returns the lengths to pad these rows to. Each saves more padding than compiling it costs."""
    step = _CPU_ALIGNMENT if platform == "cpu" else _ALIGNMENT
    lengths, counts = np.unique(-(-np.array(sizes, int) // step) * step, return_counts=True)
    while len(lengths) > 1:
        added = np.diff(lengths) * counts[:-1]  # If its rows took the next length.
        if added[dropped := added.argmin()] > _TOKENS_PER_COMPILATION.get(platform, 0):
            break
        counts[dropped + 1] += counts[dropped]
        lengths, counts = np.delete(lengths, dropped), np.delete(counts, dropped)
    return lengths.tolist()


def padded_length(size: int, settings: TrainSettings, platform: str) -> int:
    """Each length is compiled once. In long rows, padding costs more than that."""
    lengths = _LENGTHS.get(platform, 16 if settings.longest_row > 2048 else 8)
    step = math.ceil(settings.longest_row / lengths / _ALIGNMENT) * _ALIGNMENT
    return max(1, math.ceil(size / step)) * step
