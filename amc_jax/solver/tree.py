"""The states that a task's calls have reached, ranked by `decision.priority`."""

import collections
import dataclasses
import heapq

from amc_jax.solver import decision
from amc_jax.solver.prospects import DEAD_END, Prospects, Scale, Seen, log_odds_of_start
from amc_jax.trajectory import Trajectory

Place = tuple[int, int]  # The number of the branch that reached a state, and its steps.


@dataclasses.dataclass(eq=False)
class State:
    """An unfinished trajectory, from which a call can be made. The root has no `place`.

    Attributes:
      prompt_size: In characters.
      lasting_odds: What its steps add to the log-odds of every later state.
      calls: Those that were made from it.
    """

    place: Place | None
    prompt_size: int
    value: float
    seen: Seen
    lasting_odds: float = 0.0
    calls: int = 0


class Tree:
    """The states of one task. It runs nothing, and its choices do not depend on timing."""

    def __init__(
        self, prospects: Prospects, scale: Scale, opening_size: int, max_steps: int
    ) -> None:
        self.root = State(None, max(opening_size, 1), prospects.value(0, 0), Seen(max_steps))
        self.states: dict[Place, State] = {}
        self._prospects, self._scale = prospects, scale
        self._first_odds: list[float] = []
        self._calls_alike: collections.Counter[frozenset] = collections.Counter()
        self._heap: list[tuple[float, Place]] = []

    def count_call(self, state: State) -> None:
        state.calls += state is not self.root
        self._calls_alike[state.seen.steps] += 1

    def add(self, parent: State, branch: int, trajectory: Trajectory, score: float | None) -> State:
        """The state that a call from `parent` has led to."""
        step, place = trajectory.steps[-1], (branch, len(trajectory.steps))
        seen, signs = parent.seen.then(step, score)
        lasting, passing = self._prospects.of_step(trajectory.instruction, step, signs)
        lasting += parent.lasting_odds
        of_score = self._scale.log_odds(seen.score)
        value = 0 if score == DEAD_END else self._prospects.value(lasting + passing, of_score)
        size = parent.prompt_size + len(step.reply) + len(step.observation)
        state = self.states[place] = State(place, size, value, seen, lasting)
        heapq.heappush(self._heap, (-self.priority(state), place))
        if parent is self.root and score is not None:
            self._first_odds.append(of_score)
            self.root.value = self._prospects.value(0, log_odds_of_start(self._first_odds))
        return state

    def close(self, place: Place) -> None:
        """A fork has failed to get there."""
        self.states[place].value = 0

    def priority(self, state: State) -> float:
        alike = self._calls_alike[state.seen.steps]
        return decision.priority(state.value, state.prompt_size, state.calls, alike)

    def priority_at(self, place: Place) -> float:
        return self.priority(self.states[place])

    def choose(self, newest: State | None, may_fork: bool) -> State:
        """Ties go to the newest state, and then to the root."""
        options = newest, self.root, self._best() if may_fork else None
        return max(filter(None, options), key=self.priority)

    def _best(self) -> State | None:
        """A priority only ever falls, so only the one on top has to be brought up to date."""
        while self._heap:
            stored, place = self._heap[0]
            if (current := -self.priority(self.states[place])) == stored:
                return self.states[place]
            heapq.heapreplace(self._heap, (current, place))
        return None
