"""Writes all replies that are wanted in one batch, a token at a time.

Each step hands the whole text of every reply to the prefix cache, which computes only what it
lacks. So replies join and leave at any step, and equal prefixes are computed once.
"""

import contextlib
import dataclasses
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, InvalidStateError

import numpy as np

from amc_jax.backbone import lm_head, packing, sharding, weights
from amc_jax.backbone.prefix_cache import PrefixCache, filled
from amc_jax.backbone.stored import OUTPUT
from amc_jax.errors import AmcError
from amc_jax.policies.local.network import PolicyNetwork

_MOST_SAMPLES = 512
_GATHER_SECONDS = 0.01
_FEW, _MANY = 16, 64  # The numbers of draws that are compiled.


@dataclasses.dataclass(eq=False)
class Sample:
    """One reply that is being written.

    `tokens` starts as the prompt, and is the result once `is_finished(reply)`.
    """

    tokens: np.ndarray
    seed: int
    temperature: float
    top_p: float
    is_finished: Callable[[list[int]], bool]
    reply: list[int] = dataclasses.field(default_factory=list)
    finished: Future[None] = dataclasses.field(default_factory=Future)


class Engine:
    """A sampler of many replies in one batch.

    Has a thread while there is work. Any thread or event loop may add to it.
    """

    def __init__(self, load: Callable[[], PolicyNetwork], cache_mb: int | None) -> None:
        self._load = load
        self._cache_mb = cache_mb
        self._samples: list[Sample] = []
        self._lock = threading.Lock()
        self._working = False
        self._width = _MOST_SAMPLES  # How many samples the cache had room for.
        self._network: PolicyNetwork | None = None
        self.cache: PrefixCache | None = None

    @property
    def waiting(self) -> int:
        return len(self._samples)

    def add(self, samples: list[Sample]) -> None:
        with self._lock:
            self._samples += samples
            if not self._working:
                self._working = True
                # No daemon: Python would crash if it shut down in the middle of a step.
                threading.Thread(target=self._work, name="amc-jax-sampling", daemon=False).start()

    def use(self, network: PolicyNetwork) -> None:
        self._network = network
        if self.cache is None:
            self.cache = PrefixCache(network.decoder(), network.mesh, self._cache_mb)
        else:
            self.cache.use(network.decoder())

    def _work(self) -> None:
        # Particles ask one after another. A step for the first alone would cost as much as for all.
        seen = 0
        while seen < (seen := len(self._samples)) < _MOST_SAMPLES:
            time.sleep(_GATHER_SECONDS)
        while True:
            with self._lock:
                self._samples = [sample for sample in self._samples if not sample.finished.done()]
                if not (batch := self._samples[:_MOST_SAMPLES]):
                    self._working = False
                    return
            try:
                self._step(batch)
            except Exception as error:
                for sample in batch:
                    with contextlib.suppress(InvalidStateError):  # It was cancelled.
                        sample.finished.set_exception(error)

    def _step(self, batch: list[Sample]) -> None:
        if self.cache is None:
            self.use(self._load())
        assert self.cache is not None and self._network is not None
        # The newest wait if there is no room. Taking turns would evict what each step needs.
        batch = batch[: self._width]
        while (
            len(tree := packing.pack([s.tokens for s in batch])) > self.cache.capacity and batch[1:]
        ):
            batch = batch[: len(batch) * 3 // 4]
            self._width = len(batch)
        with sharding.using(self._network.mesh):
            slots, rows = np.unique(self.cache.compute(tree)[tree.leaves], return_inverse=True)
            padded = filled(slots, max(_FEW, 2 ** (len(slots) - 1).bit_length()), 0)
            frozen = self._network.frozen
            frozen[OUTPUT] = weights.alive(frozen[OUTPUT])
            logits = lm_head.logits_of(self.cache.outputs, padded, frozen[OUTPUT])
            tokens = np.concatenate([lm_head.draw(logits, draws) for draws in _draws(batch, rows)])
        if tokens.min() < 0:
            raise AmcError("The model's logits are not finite. Its weights or adapter are damaged.")
        for sample, token in zip(batch, tokens, strict=False):
            sample.reply.append(int(token))
            sample.tokens = np.append(sample.tokens, token)
            if sample.is_finished(sample.reply):
                self._width = min(2 * self._width, _MOST_SAMPLES)
                with contextlib.suppress(InvalidStateError):
                    sample.finished.set_result(None)


def _draws(batch: list[Sample], rows: np.ndarray) -> list[lm_head.Draws]:
    columns = (
        rows.astype(np.int32),
        np.array([divmod(sample.seed % 2**64, 2**32) for sample in batch], np.uint32),
        np.array([len(sample.reply) for sample in batch], np.int32),
        np.array([sample.temperature for sample in batch], np.float32),
        np.array([sample.top_p for sample in batch], np.float32),
    )
    size = _FEW if len(batch) < 4 * _MANY else _MANY
    parts = (
        np.arange(first, first + size).clip(max=len(batch) - 1)
        for first in range(0, len(batch), size)
    )
    return [lm_head.Draws(*(column[part] for column in columns)) for part in parts]
