"""Prompts packed as a prefix tree, so that the tokens they share are computed once."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from amc_jax.backbone.decoder import Tokens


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


def pad(tokens: Tokens, length: int) -> Tokens:
    """Each padding token is a tree of its own, which sees only itself."""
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
