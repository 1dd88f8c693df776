"""Examples packed into rows, and rows as arrays."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from amc_jax.backbone import packing
from amc_jax.backbone.decoder import Tokens
from amc_jax.training.examples import Run
from amc_jax.training.settings import TrainSettings
from amc_jax.value.encoder import Encoder

_STREAMS_PER_ROW = 2**16


@dataclasses.dataclass
class Row:
    """Examples that go through the network together, and a bound on their tree's size."""

    examples: list[Any] = dataclasses.field(default_factory=list)
    size: int = 0


class Batch(NamedTuple):
    """The rows of each device, laid end to end.

    Attributes:
      tokens: [b, t]
      leaves: [b, e] Where each example's last token is.
      targets, earned: [b, e] As in `Example`.
      groups: [b, e] Equal for examples that are weighed against each other; -1 for padding.
      streams: [b, t] Each token's row in its update and place in that row, which seed its dropout.
    """

    tokens: Tokens
    leaves: Any
    targets: Any
    earned: Any
    groups: Any
    streams: Any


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


def states_packer(encoder: Encoder, settings: TrainSettings) -> Callable[..., Batch]:
    """Returns a function that lays rows end to end, each with its own dropout and groups."""

    def pack(rows: dict[int, Row], length: int, most_rows: int) -> Batch:
        examples = [(index, example) for index, row in rows.items() for example in row.examples]
        trees = [
            packing.pack([encoder.state(e.state()) for e in r.examples]) for r in rows.values()
        ]
        tree, groups = packing.joined(trees), dict[Any, int]()
        numbers = [groups.setdefault((index, e.group), len(groups)) for index, e in examples]
        firsts = np.array(list(rows), np.uint32) * np.uint32(_STREAMS_PER_ROW)
        sizes = np.array(list(map(len, trees)), int)
        streams = np.repeat(firsts - (sizes.cumsum() - sizes), sizes) + np.arange(len(tree))

        def filled(values: Any, dtype: Any, filler: int = 0) -> np.ndarray:
            spare = most_rows * settings.states_per_row - len(values)
            return np.array([*values, *[filler] * spare], dtype)

        return Batch(
            tokens=packing.pad(tree.tokens, length),
            leaves=filled(tree.leaves, np.int32),
            targets=filled([example.target for _, example in examples], np.float32),
            earned=filled([example.earned for _, example in examples], np.float32),
            groups=filled(numbers, np.int32, -1),
            streams=np.pad(streams.astype(np.uint32), (0, length - len(tree))),
        )

    return pack
