"""An agent in a game as a Markov chain, built as far as it is walked."""

import bisect
import itertools
from collections.abc import Hashable

from benchmarks.environments.game import Game, Place, View
from benchmarks.quality.suite.agents import Agent
from benchmarks.quality.suite.variants import Variant


class Node:
    """A state of the game together with the agent's memory."""

    __slots__ = ("_chain", "_edges", "_memory", "_place", "bounds", "over", "replies", "won")

    def __init__(self, chain: "Chain", view: View, place: Place, memory: Hashable) -> None:
        self._chain, self._place, self._memory = chain, place, memory
        self.won, self.over = view.won, view.won or view.lost
        odds = {} if self.over else chain.agent.odds(place, memory)
        self.replies = list(odds)
        self.bounds = list(itertools.accumulate(odds.values()))[:-1]
        self._edges: list[tuple[str, Node] | None] = [None] * len(odds)

    @property
    def stage(self) -> Hashable:
        place = self._place
        return place.task, self._chain.game.stage(place.task, place.state), self._memory

    def choose(self, uniform: float) -> int:
        """The index of the reply that a number from 0 to 1 draws."""
        return bisect.bisect(self.bounds, uniform)

    def after(self, choice: int) -> tuple[str, "Node"]:
        """The observation that a reply gets, and the node that it leads to."""
        if (edge := self._edges[choice]) is None:
            reply, chain = self.replies[choice], self._chain
            view, place = chain.game.move(self._place, reply.rpartition("Action: ")[2])
            memory = chain.agent.remember(self._memory, reply, view.observation)
            edge = self._edges[choice] = view.observation, chain.node(view, place, memory)
        return edge


class Chain:
    """All the nodes that one variant of an agent has reached in a game."""

    def __init__(self, game: Game, agent: Agent, variant: Variant = Variant()) -> None:
        self.game, self.agent, self.variant = game, variant.agent(game, agent), variant
        self._nodes: dict[tuple[Place, Hashable], Node] = {}

    def start(self, task: int) -> tuple[str, Node]:
        """The instruction, and the first node."""
        view, place, _ = self.game.opening(task)
        memory = self.agent.remember(None, "", view.observation)
        return view.observation, self.node(view, place, memory)

    def node(self, view: View, place: Place, memory: Hashable) -> Node:
        if (place, memory) not in self._nodes:
            self._nodes[place, memory] = Node(self, view, place, memory)
        return self._nodes[place, memory]
