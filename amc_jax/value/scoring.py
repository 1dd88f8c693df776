"""Scores states with a value network, from a cache of their tokens' scores."""

import functools
import itertools
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from jax.sharding import Mesh
from scipy.special import expit

from amc_jax.backbone import packing, sharding
from amc_jax.backbone.prefix_cache import PrefixCache
from amc_jax.errors import require
from amc_jax.trajectory import Trajectory
from amc_jax.value import centring
from amc_jax.value.checkpoint import Card
from amc_jax.value.encoder import OVERRUN
from amc_jax.value.network import ValueNetwork, pool

_SEARCH_TOKENS = 16_384  # About what the particles of one search hold in a cache.
_REMEMBERED_TASKS = 4096


class DecoderValue:
    """A value network that reads trajectories, and answers in units of reward.

    Each copy of the weights has a scorer. A task stays with one, whose cache has its states.
    """

    def __init__(self, network: ValueNetwork, mesh: Mesh, cache_mb: int | None) -> None:
        self._card, self._encoder = network.card, network.encoder
        self.scorers = [
            Scorer(*sharding.replica(network, mesh, index), cache_mb)
            for index in range(mesh.shape["data"])
        ]
        turns = itertools.cycle(range(len(self.scorers)))
        self._scorer_of = functools.lru_cache(_REMEMBERED_TASKS)(lambda task: next(turns))
        self._lock = threading.Lock()

    def __call__(self, trajectories: Sequence[Trajectory]) -> np.ndarray:
        offsets = self._card.step_offsets
        states = [*trajectories, *(centring.starts_of(trajectories) if offsets else [])]
        scorers = [self._scorer_of((str(state.task), state.instruction)) for state in states]
        values = self._score([self._encoder.state(state) for state in states], scorers)
        if not offsets:
            return values
        changes = centring.since_start(trajectories, values)
        return centring.centred(changes, [len(t.steps) for t in trajectories], offsets)

    def score_texts(self, texts: Sequence[str]) -> np.ndarray:
        prompts = [self._encoder.text(text) for text in texts]
        limit = OVERRUN * self._encoder.max_tokens
        require(
            all(len(prompt) <= limit for prompt in prompts),
            f"A text is longer than this model's limit of {limit:,} tokens. Shorten it.",
        )
        return self._score(
            prompts, [i * len(self.scorers) // len(texts) for i in range(len(texts))]
        )

    def shortened(self, trajectories: Sequence[Trajectory]) -> int:
        return sum(map(self._encoder.is_shortened, trajectories))

    def searches_at_once(self) -> int:
        return sum(max(1, scorer.cache.capacity // _SEARCH_TOKENS) for scorer in self.scorers)

    def _score(self, prompts: list[np.ndarray], scorers: list[int]) -> np.ndarray:
        outputs = np.zeros(len(prompts))

        def score_with(scorer: int) -> None:
            own = np.flatnonzero(np.equal(scorers, scorer))
            outputs[own] = self.scorers[scorer]([prompts[index] for index in own])

        in_use = sorted(set(scorers))
        with self._lock, ThreadPoolExecutor(len(self.scorers)) as threads:
            list((threads.map if in_use[1:] else map)(score_with, in_use))
        return as_reward(outputs, self._card)


def as_reward(outputs: np.ndarray, card: Card) -> np.ndarray:
    return card.output_scale * (expit(outputs) if card.loss == "bce" else outputs)


class Scorer:
    """A value network with a cache, which scores lists of token ids."""

    def __init__(self, network: ValueNetwork, mesh: Mesh, cache_mb: int | None) -> None:
        self.cache = PrefixCache(network.backbone, mesh, cache_mb, network.head.weight[...])
        self._pooling = network.card.pooling
        self._bias = np.asarray(network.head.bias[...])
        self._mesh = mesh

    def __call__(self, prompts: Sequence[np.ndarray]) -> np.ndarray:
        with sharding.using(self._mesh):
            return np.concatenate([self._score(tree) for tree in self._trees(prompts)])

    def _trees(self, prompts: Sequence[np.ndarray]) -> Iterator[packing.Tree]:
        tree = packing.pack(prompts)
        if len(tree) <= self.cache.capacity or len(prompts) == 1:
            yield tree
        else:
            yield from self._trees(prompts[: len(prompts) // 2])
            yield from self._trees(prompts[len(prompts) // 2 :])

    def _score(self, tree: packing.Tree) -> np.ndarray:
        slots, leaves = self.cache.compute(tree), tree.leaves
        scores = np.array(self.cache.outputs)[slots].astype(float)
        sums, lengths = tree.path_sums(scores)[leaves], tree.tokens.positions[leaves] + 1
        return pool(self._pooling, sums, scores[leaves], lengths) + self._bias
