"""A small network, cloned from too few demonstrations. It sees only the chat."""

import collections
import itertools
import re
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import optax

from benchmarks.environments.game import Game
from benchmarks.quality.suite.agents import Odds, nucleus

_HIDDEN = 64
_UPDATES = 300
_LONGEST_DEMONSTRATION = 40

Memory = tuple[str, str, str]  # The instruction's first line, the last reply and its observation.


class Cloned:
    """Reads the phrases of its last turn, and writes one of the replies that it was shown."""

    def __init__(self, game: Game, demonstrations: int, temperature: float) -> None:
        """It learns from the last training tasks, which no measurement uses."""
        tasks = game.tasks("train")[-demonstrations:]
        shown = [example for task in tasks for example in self._demonstration(game, task)]
        phrases = [_phrases(memory) for memory, _ in shown]
        counts = collections.Counter(itertools.chain.from_iterable(phrases))
        self._rows = {p: row for row, p in enumerate(sorted(p for p in counts if counts[p] > 1))}
        self._replies = sorted({reply for _, reply in shown})
        self._temperature = temperature
        inputs = np.zeros((len(shown), len(self._rows)), np.float32)
        for row, seen in zip(inputs, phrases, strict=True):
            row[self._known(seen)] = 1
        labels = np.array([self._replies.index(reply) for _, reply in shown])
        self._first, self._second = _trained(inputs, labels, len(self._replies))

    def remember(self, memory: Any, reply: str, observation: str) -> Memory:
        if memory is None:
            mission, _, observation = observation.partition("\n")
            return mission, "", observation
        return memory[0], reply, observation

    def odds(self, place: object, memory: Any) -> Odds:
        hidden = np.maximum(self._first[self._known(_phrases(memory))].sum(0), 0)
        logits = (hidden @ self._second / self._temperature).tolist()
        return nucleus(dict(zip(self._replies, logits, strict=True)))

    def _known(self, phrases: set[str]) -> list[int]:
        return sorted(self._rows[phrase] for phrase in phrases & self._rows.keys())

    def _demonstration(self, game: Game, task: int) -> Iterator[tuple[Memory, str]]:
        view, place, _ = game.opening(task)
        memory = self.remember(None, "", view.observation)
        for _ in range(_LONGEST_DEMONSTRATION):
            if view.won or not (action := game.useful(task, place.state)):
                return
            yield memory, (reply := f"Action: {action}")
            view, place = game.move(place, action)
            memory = self.remember(memory, reply, view.observation)


def _phrases(memory: Memory) -> set[str]:
    """Runs of words in each sentence, alone and joined to how the sentence starts.

    Two words that the instruction has are replaced by their place there, as attention could.
    """
    mission, reply, observation = memory
    for place, pair in enumerate(itertools.pairwise(re.findall(r"\w+", mission))):
        observation = observation.replace(f"a {' '.join(pair)}", f"a <{place}>")
    phrases = {"", reply}
    for sentence in observation.split("."):
        words = sentence.split()
        runs = [" ".join(words[i : i + size]) for size in (1, 3) for i in range(len(words))]
        start = " ".join(words[:4] if words[:1] == ["You"] else words[:3])
        phrases.update(runs, (f"{start}: {run}" for run in runs), [sentence.strip()])
    return phrases


def _trained(inputs: np.ndarray, labels: np.ndarray, replies: int) -> list[np.ndarray]:
    rng, optimiser = np.random.default_rng(0), optax.adamw(1e-2, weight_decay=1.0)
    shapes = (inputs.shape[1], _HIDDEN), (_HIDDEN, replies)
    weights = [rng.normal(0, 0.1, shape).astype(np.float32) for shape in shapes]

    def loss(weights: Any, inputs: jax.Array) -> jax.Array:
        logits = jax.nn.relu(inputs @ weights[0]) @ weights[1]
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()

    @jax.jit
    def update(weights: Any, state: Any, inputs: jax.Array) -> Any:
        changes, state = optimiser.update(jax.grad(loss)(weights, inputs), state, weights)
        return optax.apply_updates(weights, changes), state

    state, on_device = optimiser.init(weights), jax.device_put(inputs)
    for _ in range(_UPDATES):
        weights, state = update(weights, state, on_device)
    return [np.asarray(array) for array in weights]
