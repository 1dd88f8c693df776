"""The tree search's value: a logistic model of a discounted win, learned from its own calls."""

import collections
import dataclasses
import functools
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import optimize, sparse, special

_PENALTY = 15
_LEAST_TASKS, _GROWTH, _KEPT_CALLS = 3, 1.4, 100
_ANY_STEP, _REPEATS, _GIVEN = range(3)
_NEWEST, _ON_PATH = np.array([3, 3, 3, 1.5]), np.array([1, 1, 0, 0.3])  # The last is for words.


@dataclasses.dataclass(eq=False)
class Example:
    """A state as the model sees it. `given` is a user's value, in log-odds."""

    parent: "Example | None"
    words: frozenset[tuple[int, str]]
    repeats: bool
    given: float
    path_sum: float = 0.0
    value: float = 0.5

    def path(self) -> Iterator["Example"]:
        """From itself back to the root."""
        example: Example | None = self
        while example:
            yield example
            example = example.parent


class TreeValue:
    """A model that is constant until the first win, but for a user's value."""

    def __init__(self) -> None:
        self._tasks: list[tuple[list[Example], list[Example]]] = []  # Calls, and the winning path.
        self._columns: dict[tuple[int, str], int] = {}
        self._weights, self._bias = np.zeros((2, _GIVEN + 1)), 0.0
        self._fitted_tasks = 0

    def example(
        self, parent: Example | None, step: tuple[str, str], repeats: bool, given: float
    ) -> Example:
        new = Example(parent, _words(step), repeats, given)
        columns, sizes = self._features(new)
        newest, on_path = self._weights[:, columns] @ sizes
        new.path_sum = on_path + (parent.path_sum if parent else 0)
        new.value = special.expit(self._bias + given + newest + new.path_sum)
        return new

    def learn(self, called: Sequence[Example], winner: Example | None) -> None:
        """`called` has the state from which each call of a task was made."""
        path = list(winner.path()) if winner else []
        losing = collections.Counter(called[:_KEPT_CALLS]) - collections.Counter(path)
        self._tasks.append((list(losing.elements()), path))
        is_due = len(self._tasks) >= max(_LEAST_TASKS, _GROWTH * self._fitted_tasks)
        if is_due and any(path for _, path in self._tasks):
            self._fitted_tasks = len(self._tasks)
            self._fit()

    def _features(self, example: Example) -> tuple[list[int], list[float]]:
        known = [self._columns[word] for word in example.words if word in self._columns]
        sizes = [(example.parent is not None) / 3, example.repeats, example.given / 3]
        size = math.sqrt(30 / max(len(example.words), 1))
        return [_ANY_STEP, _REPEATS, _GIVEN, *known], [*sizes, *[size] * len(known)]

    def _fit(self) -> None:
        by_task = (set().union(*(e.words for e in calls + path)) for calls, path in self._tasks)
        counts = collections.Counter(word for words in by_task for word in words)
        common = sorted(word for word, count in counts.items() if count >= _LEAST_TASKS)
        self._columns = {word: column for column, word in enumerate(common, _GIVEN + 1)}
        scales = np.array([_NEWEST, _ON_PATH])[:, np.arange(len(common) + _GIVEN + 1).clip(max=3)]
        examples, labels, importance = self._labelled()
        rows = {example: row for row, example in enumerate(dict.fromkeys(examples))}
        steps = _matrix(list(map(self._features, rows)), scales.shape[1])
        own = np.array([rows[example] for example in examples])
        ancestors = ([rows[earlier] for earlier in example.path()] for example in examples)
        paths = _matrix([(path, [1.0] * len(path)) for path in ancestors], len(rows))
        given = np.array([example.given for example in examples])

        def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
            newest, on_path = (steps @ (flat[1:].reshape(2, -1) * scales).T).T
            logits = 3 * flat[0] + given + newest[own] + paths @ on_path
            loss = importance @ (np.logaddexp(0, logits) - labels * logits)
            errors = importance * (special.expit(logits) - labels)
            by_step = np.stack([np.bincount(own, errors, len(rows)), paths.T @ errors], 1)
            gradient = np.append(3 * errors.sum(), (steps.T @ by_step).T * scales)
            return loss + _PENALTY * flat @ flat, gradient + 2 * _PENALTY * flat

        start = np.zeros(1 + scales.size)
        options: Any = {"ftol": 1e-5}
        flat = optimize.minimize(objective, start, method="L-BFGS-B", jac=True, options=options).x
        self._bias, self._weights = 3 * flat[0], flat[1:].reshape(2, -1) * scales

    def _labelled(self) -> tuple[list[Example], np.ndarray, np.ndarray]:
        """Without the discount, a value cannot tell progress from time that is wasted."""
        discount = math.exp(-1 / np.mean([len(path) for _, path in self._tasks if path]))
        examples, labels, importance = [], [], []
        for losing, path in self._tasks:
            examples += path + losing
            labels += [discount ** (1 + k) for k in range(len(path))] + [0] * len(losing)
            count = len(path) + len(losing)
            importance += [math.sqrt(20 / count)] * count
        return examples, np.array(labels), np.array(importance)


@functools.lru_cache(2**14)
def _words(step: tuple[str, str]) -> frozenset[tuple[int, str]]:
    """Those of the action and of the observation are kept apart."""
    return frozenset(
        (place, word)
        for place, text in enumerate(step)
        for word in re.findall(r"\w+", text.lower())
    )


def _matrix(rows: Sequence[tuple[list[int], list[float]]], width: int) -> sparse.csr_array:
    columns, sizes = (np.concatenate(part) for part in zip(*rows, strict=True))
    starts = np.cumsum([0, *(len(row) for row, _ in rows)])
    return sparse.csr_array((sizes, columns, starts), (len(rows), width))
