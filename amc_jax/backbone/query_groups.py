"""Splits a chunk of new tokens into groups, each of which attends only to the keys that it sees.

The particles of a search share little but their instruction. Attending as one row, each would be
paired with the histories of all the others.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

KEY_BLOCK = 128
_LEAST_KEYS = 2**15  # The blockwise kernel reads only the keys that it needs, so padding is free.
_FUSED_GROUP = 64  # A fused kernel computes no fewer queries at once.
_GATHER_COST = 150  # On an H100, copying a key takes as long as attending to it so many times.


class Keys(NamedTuple):
    """The keys that some queries see. Query i sees key j when starts[j] <= i < stops[j].

    A slot beyond the pool is that of a new token, whose keys are not stored yet.
    """

    slots: Any
    starts: Any
    stops: Any


class Groups(NamedTuple):
    """Runs of adjacent queries, each with a list of keys.

    Attributes:
      queries: [g, size] Each group's tokens. Spare entries are ignored.
      places: [t] Where each token is in the flattened `queries`.
      keys: [s] The lists, one after another. Starts and stops count from a group's first query.
      bounds: [g + 1] Where each list begins, in blocks of `KEY_BLOCK`.
    """

    queries: Any
    places: Any
    keys: Keys
    bounds: Any


def ragged(keys: Keys, ends: np.ndarray, length: int, size: int) -> Groups:
    """Returns groups for the blockwise kernel. `ends` are as in `Tokens`, padded to `length`."""
    cuts = [0]
    for first, last in itertools.pairwise(_cut_at_branches(ends, size)):
        cuts += [first] * (last - cuts[-1] > size)  # Short branches share a group.
    cuts.append(len(ends))
    lists = _seen_by_each(keys, cuts)
    blocks = [-(-len(seen.slots) // KEY_BLOCK) for seen in lists]
    total = _LEAST_KEYS
    while total < KEY_BLOCK * sum(blocks):
        total *= 4
    blocks += [0] * (2 * -(-length // size) - len(blocks))
    return _laid_out(lists, cuts, blocks, total, length, size)


def rectangular(keys: Keys, ends: np.ndarray, length: int) -> Groups:
    """Returns groups with equally many keys, for a fused kernel: one a branch, or one in all."""
    cuts = _cut_at_branches(ends, _FUSED_GROUP)
    branches = _rounded_up(len(cuts) - 1)
    opened, closed = (np.bincount(x, minlength=length + 1) for x in (keys.starts, keys.stops))
    deepest = np.cumsum(opened - closed).max()
    size = _FUSED_GROUP
    if branches * deepest * (size + _GATHER_COST) >= len(keys.slots) * (length + _GATHER_COST):
        cuts, branches, size = [0, len(ends)], 1, length
    lists = _seen_by_each(keys, cuts)
    # With as many keys as queries, cuDNN would take them for the queries' own.
    most = max(size + 1, *(len(seen.slots) for seen in lists))
    blocks = _rounded_up(max(4, -(-most // KEY_BLOCK)))
    return _laid_out(lists, cuts, [blocks] * branches, branches * blocks * KEY_BLOCK, length, size)


def _cut_at_branches(ends: np.ndarray, size: int) -> list[int]:
    """Returns where groups of at most `size` begin and end, if none goes on past a leaf."""
    after_leaves = np.flatnonzero(ends == np.arange(1, len(ends) + 1)) + 1
    branches = itertools.pairwise([0, *after_leaves.tolist()])
    return [*(cut for first, last in branches for cut in range(first, last, size)), len(ends)]


def _seen_by_each(keys: Keys, cuts: list[int]) -> list[Keys]:
    lists = []
    for first, last in itertools.pairwise(cuts):
        seen = np.flatnonzero((keys.starts < last) & (keys.stops > first))
        lists.append(Keys(keys.slots[seen], keys.starts[seen] - first, keys.stops[seen] - first))
    return lists


def _laid_out(
    lists: list[Keys], cuts: list[int], blocks: list[int], total: int, length: int, size: int
) -> Groups:
    bounds = np.cumsum([0, *blocks], dtype=np.int32)
    flat = np.zeros((3, total), np.int32)
    flat[0] = lists[0].slots[0]  # Masked, but it must hold finite numbers.
    firsts, places = np.zeros(len(blocks), np.int32), np.zeros(length, np.int32)
    for group, (seen, (first, last)) in enumerate(
        zip(lists, itertools.pairwise(cuts), strict=True)
    ):
        at = KEY_BLOCK * bounds[group]
        flat[:, at : at + len(seen.slots)] = seen
        firsts[group], places[first:last] = first, group * size + np.arange(last - first)
    queries = np.minimum(firsts[:, None] + np.arange(size, dtype=np.int32), length - 1)
    return Groups(queries, places, Keys(*flat), bounds)


def _rounded_up(count: int) -> int:
    """Returns one of two sizes for each doubling, since each shape is compiled."""
    stride = 2 ** max(0, (count - 1).bit_length() - 2)
    return -(-count // stride) * stride
