"""Prompts packed as a prefix tree, so that the tokens they share are computed once."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from amc_jax.backbone.decoder import Tokens

_SHORTEST, _LEAST_STRIDE, _SHORT_ROW, _LONG_ROW = 8, 32, 1024, 8192  # In tokens.


@dataclasses.dataclass(frozen=True)
class Tree:
    """A prefix tree of prompts.

    Attributes:
      tokens: [t] The tree in depth-first order.
      leaves: [prompts] Where each prompt's last token is.
    """

    tokens: Tokens
    leaves: np.ndarray

    def __len__(self) -> int:
        return len(self.tokens.ids)

    def path_sums(self, values: np.ndarray) -> np.ndarray:
        """Returns, for each token, the sum of `values` over it and its ancestors."""
        changes = np.zeros(len(self) + 1, values.dtype)
        changes[:-1] = values
        np.subtract.at(changes, self.tokens.ends, values)
        return np.cumsum(changes[:-1])


def pack(prompts: Sequence[np.ndarray]) -> Tree:
    # Any lexicographic order visits the tree depth first.
    order = sorted(range(len(prompts)), key=lambda index: prompts[index].tobytes())
    nothing = np.zeros(0, np.int32)
    ids, positions = [nothing], [nothing]
    ends = np.empty(sum(map(len, prompts)), np.int32)
    leaves = np.empty(len(prompts), np.int32)
    previous, path, size = nothing, nothing, 0  # `path` is where the previous prompt's tokens are.
    for index in order:
        prompt = prompts[index]
        shared = shared_length(previous, prompt)
        ends[path[shared:]] = size
        ids.append(prompt[shared:])
        positions.append(np.arange(shared, len(prompt), dtype=np.int32))
        path = np.concatenate([path[:shared], positions[-1] + (size - shared)])
        previous, size = prompt, size + len(prompt) - shared
        leaves[index] = path[-1]
    ends[path] = size
    return Tree(Tokens(np.concatenate(ids), np.concatenate(positions), ends[:size]), leaves)


def joined(trees: Sequence[Tree]) -> Tree:
    """Returns the trees side by side, with nothing shared among them."""
    firsts = itertools.accumulate(map(len, trees), initial=0)
    parts = [
        (tree.tokens.ids, tree.tokens.positions, tree.tokens.ends + first, tree.leaves + first)
        for tree, first in zip(trees or [pack([])], firsts, strict=False)
    ]
    *tokens, leaves = map(np.concatenate, zip(*parts, strict=True))
    return Tree(Tokens(*tokens), leaves)


class Packed(NamedTuple):
    """Any number of prompts, as rows of prefix trees. It is a pytree of arrays.

    Attributes:
      tokens: [b, t]
      leaves: [b, e] Where each prompt's last token is in its row.
      places: [prompts] Where each one is in the flattened `leaves`.
    """

    tokens: Tokens
    leaves: Any
    places: Any


def pack_rows(prompts: Sequence[np.ndarray], devices: int) -> Packed:
    """Packs prompts into equally long rows, as many as the devices or a multiple of that."""
    order = sorted(range(len(prompts)), key=lambda index: prompts[index].tobytes())
    lengths = [len(prompts[index]) for index in order]
    shared = [0, *(shared_length(prompts[a], prompts[b]) for a, b in itertools.pairwise(order))]
    total, longest = sum(lengths) - sum(shared), max(lengths)
    # Each row repeats its first prompt's beginning, but attention costs more in a longer one.
    wanted = np.clip(4 * longest, _SHORT_ROW, max(_LONG_ROW, longest))
    count = math.ceil(total / wanted / devices) * devices

    def rows_of(most: int) -> list[list[int]]:
        rows: list[list[int]] = []
        size = most + 1
        for index, length, common in zip(order, lengths, shared, strict=True):
            if (size := size + length - common) > most:
                rows.append([])
                size = length
            rows[-1].append(index)
        return rows

    length = bucketed(max(longest, total // count))
    while len(rows := rows_of(length)) > count:
        length = bucketed(length + 1)
    trees = [pack([prompts[i] for i in row]) for row in rows + [[]] * (count - len(rows))]
    leaves = np.zeros((count, 2 ** (max(map(len, rows)) - 1).bit_length()), np.int32)
    places = np.empty(len(prompts), np.int32)
    for number, (row, tree) in enumerate(zip(rows, trees, strict=False)):
        leaves[number, : len(row)] = tree.leaves
        places[row] = number * leaves.shape[1] + np.arange(len(row))
    padded = (pad(tree.tokens, length) for tree in trees)
    return Packed(Tokens(*map(np.stack, zip(*padded, strict=True))), leaves, places)


def padded_rows(prompts: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Returns one row of ids for each prompt, padded on the right, and the mask of real tokens."""
    lengths = np.array([len(prompt) for prompt in prompts])
    mask = np.arange(bucketed(int(lengths.max()))) < lengths[:, None]
    ids = np.zeros(mask.shape, np.int32)
    ids[mask] = np.concatenate(prompts)
    return ids, mask


def bucketed(length: int) -> int:
    """Rounds a length up to one of four for each doubling, since each length is compiled."""
    if length <= _LEAST_STRIDE // 2:
        return max(_SHORTEST, 2 ** (length - 1).bit_length())
    stride = max(_LEAST_STRIDE, 2 ** (length.bit_length() - 3))
    return math.ceil(length / stride) * stride


def pad(tokens: Tokens, length: int) -> Tokens:
    """Pads a row with tokens that each see only themselves."""
    own_ends = np.arange(len(tokens.ids), length, dtype=np.int32) + 1
    zeros = np.zeros_like(own_ends)
    padding = zeros, zeros, own_ends
    return Tokens(
        *(np.concatenate(pair, dtype=np.int32) for pair in zip(tokens, padding, strict=True))
    )


def from_padded(ids_bt: jax.Array, mask_bt: jax.Array) -> tuple[Tokens, jax.Array]:
    """Plain padded rows as trees of one branch, and where the last real token of each is."""
    even = (0, 0), (0, ids_bt.shape[1] % 2)  # cuDNN trains only on even lengths.
    ids_bt, mask_bt = jnp.pad(jnp.where(mask_bt, ids_bt, 0), even), jnp.pad(mask_bt, even)
    places = jnp.arange(ids_bt.shape[1])
    last_b = jnp.max(jnp.where(mask_bt, places, 0), 1)
    positions = jnp.maximum(jnp.cumsum(mask_bt, 1) - 1, 0)
    return Tokens(ids_bt, positions, jnp.where(mask_bt, last_b[:, None], places) + 1), last_b


def shared_length(a: np.ndarray, b: np.ndarray) -> int:
    common = min(len(a), len(b))
    if not common:
        return 0
    differs = a[:common] != b[:common]
    first = int(differs.argmax())
    return first if differs[first] else common
