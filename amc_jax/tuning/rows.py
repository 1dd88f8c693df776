"""An agent's turns, packed into prefix trees with a loss on its own tokens alone."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from amc_jax.backbone import packing
from amc_jax.backbone.decoder import Tokens
from amc_jax.policies.local.chat_format import Turn
from amc_jax.training.batches import Row, examples_in

_LEAST_SPREAD = 1e-6  # Rewards that differ by less differ by rounding.


class PlayedEpisode(NamedTuple):
    """A policy's turns in one episode, with the reward that they earned."""

    turns: Sequence[Turn]
    reward: float


class Weighted(NamedTuple):
    """A turn, and the weight and advantage of each token of its reply."""

    turn: Turn
    weight: float = 1.0
    advantage: float = 1.0


class TurnBatch(NamedTuple):
    """An agent's turns, with one row for each device.

    [b, t] each. The first places of a row list the agent's tokens, each node of the tree once.

    Attributes:
      parents: Where the hidden state that predicts `targets` is.
      weights: Summed over the episodes that share the token.
      gains, losses: Weight times the size of the advantage, summed over those with each sign.
      old, reference: Log-probabilities under the policy that sampled, and the one at the start.
        NaN stands for the present policy.
    """

    tokens: Tokens
    parents: Any
    targets: Any
    weights: Any
    gains: Any
    losses: Any
    old: Any
    reference: Any


def against_each_other(group: Sequence[PlayedEpisode]) -> list[Weighted]:
    """Weighs a group's turns by their advantage. Equal rewards teach nothing, and are left out."""
    group = [episode for episode in group if episode.turns]
    rewards = np.array([episode.reward for episode in group])
    if len(group) < 2 or rewards.std() < _LEAST_SPREAD:
        return []
    advantages = (rewards - rewards.mean()) / rewards.std(ddof=1)
    return [
        Weighted(turn, 1 / sum(len(t.tokens) - t.start for t in episode.turns), advantage)
        for episode, advantage in zip(group, advantages, strict=True)
        for turn in episode.turns
    ]


def plan_rows(turns: Iterable[Weighted], row_tokens: int) -> list[Row]:
    """Fills rows in order."""
    rows: list[Row] = []
    for example in turns:
        tokens = example.turn.tokens
        earlier = rows[-1].examples if rows else []
        shared = max((packing.shared_length(tokens, e.turn.tokens) for e in earlier), default=0)
        # A turn that is too long for any row takes its own beginnings along.
        if not rows or rows[-1].size + len(tokens) - shared > max(row_tokens, len(tokens)):
            rows.append(Row())
            shared = 0
        rows[-1].examples.append(example)
        rows[-1].size += len(tokens) - shared
    return rows


def pack(rows: dict[int, Row], length: int, most_rows: int) -> TurnBatch:
    examples = examples_in(rows.values())
    tree = packing.pack([example.turn.tokens for example in examples])
    tokens = packing.pad(tree.tokens, length)
    parents, sums = np.zeros(length, np.int32), np.zeros((length, 3), np.float32)
    for (turn, weight, advantage), leaf in zip(examples, tree.leaves, strict=True):
        path = np.flatnonzero(tokens.ends[: leaf + 1] > leaf)
        parents[path[1:]] = path[:-1]
        sums[path[turn.start :]] += weight * np.array([1, max(advantage, 0), max(-advantage, 0)])
    order = np.argsort(sums[:, 0] == 0, kind="stable")
    present = np.full(length, np.nan, np.float32)
    weights, gains, losses = sums[order].T
    return TurnBatch(
        tokens, parents[order], tokens.ids[order], weights, gains, losses, present, present
    )
