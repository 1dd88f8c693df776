"""A nearly true value, and a search that makes the most of one."""

import bisect
import functools
import heapq
import itertools
from collections.abc import Hashable

import numpy as np

from amc_jax.protocols import derive_seed
from benchmarks.quality.suite import retrying
from benchmarks.quality.suite.chain import Node
from benchmarks.quality.suite.meter import Chat, Meter

ROLLOUTS = 64
_DOUBT = 0.8  # Each draw from a state lowers its rank, or a lucky estimate would take them all.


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


def best_first(meter: Meter, value: TrueValue, seed: int, limit: int, attempts: int) -> bool:
    """Whether it wins. After a plain attempt, each call goes on from the best state seen so far.

    It never gives up on a task, so its gain comes from steering alone.
    """
    last, replies = retrying.attempt(meter, seed, 0, limit)
    budget, order = attempts * meter.calls, itertools.count()
    queue: list[tuple[float, int, int, Chat]] = []
    seen: set[Chat] = set()

    def add(chat: Chat) -> None:
        if not (chat in seen or chat.node.over or chat.steps == limit):
            seen.add(chat)
            heapq.heappush(queue, (-value(chat), chat.steps, next(order), chat))

    if not last.node.won:
        for chat in itertools.accumulate(replies, Chat.then, initial=meter.opening):
            add(chat)
    while not last.node.won and meter.calls < budget:
        rank, _, _, chat = queue[0]
        heapq.heapreplace(queue, (_DOUBT * rank, chat.steps, next(order), chat))
        add(last := chat.then(meter.reply(chat, derive_seed(seed, meter.task, meter.calls))))
    return last.node.won
