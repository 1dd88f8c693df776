"""A nearly true value."""

import bisect
import functools
from collections.abc import Hashable

import numpy as np

from benchmarks.quality.suite.chain import Node
from benchmarks.quality.suite.meter import Chat

ROLLOUTS = 64


class TrueValue:
    """The agent's chance of a win within the step limit, from rollouts that nobody is billed for.

    The first node that is met at a stage stands for all later ones. All rollouts use the same
    random numbers, so that the differences between states are less noisy.
    """

    def __init__(self, limit: int, rollouts: int = ROLLOUTS) -> None:
        self._limit = limit
        self._uniforms = np.random.default_rng(0).random((rollouts, limit)).tolist()
        self._by_stage: dict[Hashable, Node] = {}
        self._first_at_stage = functools.cache(self._first_met)
        self._steps_to_win = functools.cache(self._rollouts)

    def __call__(self, chat: Chat) -> float:
        """Never quite 0 or 1, so that it has log-odds."""
        steps_to_win = self._steps_to_win(self._first_at_stage(chat.node))
        wins = bisect.bisect(steps_to_win, self._limit - chat.steps)
        return (wins + 0.25) / (len(self._uniforms) + 0.5)

    def _first_met(self, node: Node) -> Node:
        return node if node.over else self._by_stage.setdefault(node.stage, node)

    def _rollouts(self, start: Node) -> list[int]:
        wins = []
        for uniforms in self._uniforms:
            node = start
            for step, uniform in enumerate(uniforms, 1):
                node = self._first_at_stage(node.after(node.choose(uniform))[1])
                if node.over:
                    wins += [step] * node.won
                    break
        return sorted(wins)
