"""A rival design for `Solver`: going on, giving up, starting afresh and forking are one decision.

Every state of a task is kept in a tree, and each call goes on from the node of highest `priority`.
"""

import collections
import dataclasses
import heapq
import math
from collections.abc import Callable

from amc_jax.search.population import turn_seed
from benchmarks.quality.suite import retrying
from benchmarks.quality.suite.meter import Chat, Meter
from benchmarks.quality.suite.tree_value import Example, TreeValue

_MOST_FORKED = 0.3  # Of a task's tokens. A fork inherits any wrong plan of its parent.


def priority(
    value: float, prompt_tokens: int, calls_from_node: int, calls_from_alike: int
) -> float:
    """Nodes are alike if their paths have the same set of steps."""
    tried = (1 + calls_from_node) ** 1.25 * (1 + calls_from_alike) ** 0.8
    return value / (prompt_tokens**0.25 * tried)


@dataclasses.dataclass(eq=False)
class _Node:
    """A state. `cost` is that of the calls on its path, and `slot` names their random numbers."""

    chat: Chat
    example: Example
    seen: frozenset[tuple[str, str]]
    cost: float
    slot: int
    calls: int = 0


class _Tree:
    """The unfinished nodes of one task. A priority only ever falls, so stale ones are harmless."""

    def __init__(self, root: _Node) -> None:
        self.root = root
        self.calls_from_alike: collections.Counter[frozenset] = collections.Counter()
        self._heap: list[tuple[float, int, _Node]] = []
        self.add(root)

    def add(self, node: _Node) -> None:
        heapq.heappush(self._heap, (-self.priority(node), -len(self._heap), node))

    def priority(self, node: _Node) -> float:
        calls = 0 if node is self.root else node.calls
        return priority(
            node.example.value, node.chat.tokens, calls, self.calls_from_alike[node.seen]
        )

    def best(self) -> _Node:
        while True:
            stored, age, node = self._heap[0]
            if (current := -self.priority(node)) == stored:
                return node
            heapq.heapreplace(self._heap, (current, age, node))


def search(
    meter: Meter,
    model: TreeValue,
    seed: int,
    limit: int,
    attempts: int,
    given: Callable[[Chat], float] | None = None,
) -> bool:
    """Whether it wins, for no more than `attempts` times the cost of its dearest path.

    `given` is a user's value, in log-odds.
    """

    def example(chat: Chat, parent: _Node | None) -> Example:
        repeats = parent is not None and chat.step in parent.seen
        return model.example(
            parent and parent.example, chat.step, repeats, given(chat) if given else 0
        )

    tree = _Tree(root := _Node(meter.opening, example(meter.opening, None), frozenset(), 0, 0))
    stream, called = retrying.stream_of(seed, meter.task), []
    newest: _Node | None = None
    forked, dearest, is_forked, forks = 0.0, math.ulp(0), False, 0
    while meter.tokens < attempts * dearest or (newest and meter.tokens <= newest.cost):
        if forked > _MOST_FORKED * meter.tokens:
            node = max([newest or root, root], key=tree.priority)
        else:
            node = tree.best()
        slot = node.slot
        if node is root:
            slot, is_forked = (
                root.calls,
                False,
            )  # So the rival's attempt of that number draws alike.
        elif node is not newest:
            forks += 1
            slot, is_forked = -forks, True
        before = meter.tokens
        chat = node.chat.then(meter.reply(node.chat, turn_seed(stream, node.chat.steps, slot)))
        node.calls += 1
        tree.calls_from_alike[node.seen] += 1
        forked += meter.tokens - before if is_forked else 0
        dearest = max(dearest, cost := node.cost + meter.tokens - before)
        called.append(node.example)
        if chat.node.won:
            model.learn(called, winner=node.example)
            return True
        newest = None
        if not chat.node.over and chat.steps < limit:
            newest = _Node(chat, example(chat, node), node.seen | {chat.step}, cost, slot)
            tree.add(newest)
    model.learn(called, winner=None)
    return False
