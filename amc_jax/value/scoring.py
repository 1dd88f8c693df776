"""Scores states with a value network, from a cache of their tokens' scores."""

import threading
from collections.abc import Iterator, Sequence

import numpy as np
from jax.sharding import Mesh
from scipy.special import expit

from amc_jax.backbone import packing, sharding
from amc_jax.backbone.prefix_cache import PrefixCache
from amc_jax.errors import require
from amc_jax.trajectory import Trajectory
from amc_jax.value import centring
from amc_jax.value.checkpoint import Card, Checkpoint
from amc_jax.value.encoder import OVERRUN
from amc_jax.value.network import ValueNetwork, pool
from amc_jax.value.settings import ValueSettings


class DecoderValue:
    """A value network that reads trajectories, and answers in units of reward."""

    def __init__(self, saved: Checkpoint, settings: ValueSettings) -> None:
        mesh = sharding.make_mesh(settings.fsdp, local=True)
        network = ValueNetwork.from_checkpoint(saved, settings, mesh)
        self._card, self._encoder = saved.card, network.encoder
        self._scorer = Scorer(network, mesh, settings.cache_mb)
        self._lock = threading.Lock()

    def __call__(self, trajectories: Sequence[Trajectory]) -> np.ndarray:
        offsets = self._card.step_offsets
        starts = centring.starts_of(trajectories) if offsets else []
        values = self._score([self._encoder.state(state) for state in (*trajectories, *starts)])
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
        return self._score(prompts)

    def shortened(self, trajectories: Sequence[Trajectory]) -> int:
        return sum(map(self._encoder.is_shortened, trajectories))

    def _score(self, prompts: list[np.ndarray]) -> np.ndarray:
        if not prompts:
            return np.zeros(0)
        with self._lock:
            return as_reward(self._scorer(prompts), self._card)


def as_reward(outputs: np.ndarray, card: Card) -> np.ndarray:
    return card.output_scale * (expit(outputs) if card.loss == "bce" else outputs)


class Scorer:
    """A value network with a cache, which scores lists of token ids."""

    def __init__(self, network: ValueNetwork, mesh: Mesh, cache_mb: int) -> None:
        self.cache = PrefixCache(network.backbone, mesh, cache_mb, network.head.weight[...])
        self._pooling = network.card.pooling
        self._bias = np.asarray(network.head.bias[...])
        self._mesh = mesh

    def __call__(self, prompts: Sequence[np.ndarray]) -> np.ndarray:
        # One prompt must fit, whatever the bound.
        self.cache.capacity = max(self.cache.capacity, *map(len, prompts))
        with sharding.using(self._mesh):
            return np.concatenate([self._score(tree) for tree in self._trees(prompts)])

    def _trees(self, prompts: Sequence[np.ndarray]) -> Iterator[packing.Tree]:
        tree = packing.pack(prompts)
        if len(tree) <= self.cache.capacity:
            yield tree
        else:
            yield from self._trees(prompts[: len(prompts) // 2])
            yield from self._trees(prompts[len(prompts) // 2 :])

    def _score(self, tree: packing.Tree) -> np.ndarray:
        slots, leaves = self.cache.compute(tree), tree.leaves
        scores = np.array(self.cache.outputs)[slots].astype(float)
        sums, lengths = tree.path_sums(scores)[leaves], tree.tokens.positions[leaves] + 1
        return pool(self._pooling, sums, scores[leaves], lengths) + self._bias
