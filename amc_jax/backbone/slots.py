"""Which token's keys and values are in which slot of a cache."""

import numpy as np

from amc_jax.backbone import packing


class Slots:
    """The index of a prefix cache.

    Which prefix each slot of the pool holds. The least recently used make room.
    """

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self._slot_of: dict[int, int] = {}
        # Sampling asks for every token's slot at every step, which is too slow for the dict alone.
        self._guesses = np.zeros(2 ** (16 * capacity).bit_length(), np.int32)
        self._prefix_in = np.zeros(capacity, np.uint64)
        self._last_used = np.zeros(capacity, np.int64)
        self._clock = self._taken = 0

    def claim(self, prefixes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns a slot for each prefix, and the indices of those that have yet to be computed."""
        self._clock += 1
        buckets = (prefixes & np.uint64(len(self._guesses) - 1)).astype(np.intp)
        slots = self._guesses[buckets]
        missed = np.flatnonzero(self._prefix_in[slots] != prefixes)
        slots[missed] = [self._slot_of.get(prefix, -1) for prefix in prefixes[missed].tolist()]
        new = missed[slots[missed] < 0]
        self._last_used[slots[slots >= 0]] = self._clock
        if len(new):
            free = self._least_used(len(new))
            for prefix in self._prefix_in[free].tolist():
                self._slot_of.pop(prefix, None)
            self._slot_of.update(zip(prefixes[new].tolist(), free.tolist(), strict=True))
            slots[new], self._prefix_in[free], self._last_used[free] = (
                free,
                prefixes[new],
                self._clock,
            )
        self._guesses[buckets[missed]] = slots[missed]
        return slots, new

    def _least_used(self, count: int) -> np.ndarray:
        first, self._taken = self._taken, self._taken + count
        if self._taken <= self.capacity:
            return np.arange(first, self._taken)
        # Ties are broken, since a partition of many equal numbers is ten times slower.
        ages = self._last_used * self.capacity + np.arange(self.capacity)
        return np.sort(np.argpartition(ages, count - 1)[:count])


def prefix_hashes(tree: packing.Tree) -> np.ndarray:
    """A 64-bit name for each token's whole prefix: a sum of hashed (token, position) pairs."""
    bits = tree.tokens.positions.astype(np.uint64) << 32 | tree.tokens.ids.astype(np.uint64)
    bits += np.uint64(0x9E3779B97F4A7C15)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ bits >> shift) * np.uint64(multiplier)
    return tree.path_sums(bits ^ bits >> 31)
