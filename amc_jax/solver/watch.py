"""Follows one branch as it is played, and gives it up when another state is the better buy."""

from typing import TYPE_CHECKING

from amc_jax.solver.branch import BranchRun, Origin
from amc_jax.solver.guide import may_fork
from amc_jax.solver.plan import RETRYING, Plan
from amc_jax.solver.prospects import earned
from amc_jax.solver.tree import State, Tree
from amc_jax.store.branches import Branch

if TYPE_CHECKING:
    from amc_jax.solver.search import Search


class Watch:
    """A watch on one branch. It adds each state to the tree, and decides whether to go on."""

    def __init__(self, search: "Search", plan: Plan, origin: Origin) -> None:
        self._search, self._plan, self._origin = search, plan, origin
        self._tree: Tree | None = None
        self._state: State | None = None
        self._scores: list[float | None] = []
        self._is_cut = False
        self._cost_when_doubted: float | None = None

    async def goes_on(self, run: BranchRun) -> bool:
        search = self._search
        if not run.actions:
            search.progress.traits = run.traits or search.progress.traits
            self._plan = search.allowed(self._plan)
            self._tree = None if self._plan is RETRYING else search.guide.tree(self._plan)
        score = await self._score(run) if run.actions else None
        if not (tree := self._tree):
            return True
        if self._state is None:
            state = tree.states[self._origin.place] if self._origin.place else tree.root
        else:
            state = tree.add(self._state, search.progress.begun, run.particle.trajectory, score)
            self._is_cut = self._gives_up(run, tree, state)
        self._state = state
        if not self._is_cut:
            tree.count_call(state)
        if state.place and self._plan.fork_share:
            await search.spares.offer(state.place, run.particle, tree.priority_at)
        return not self._is_cut

    def ended(self, run: BranchRun) -> Branch:
        branch = self._so_far(run)
        doubted = branch.cost if self._cost_when_doubted is None else self._cost_when_doubted
        return branch._replace(
            won=bool(run.traits and run.traits.scoring.solves(run.particle.trajectory)),
            is_cut=self._is_cut or (run.has_diverged and not run.actions),
            late_cost=branch.cost - doubted,
            scores=self._scores if any(s is not None for s in self._scores) else (),
            replay_seconds=run.replay_seconds,
        )

    async def _score(self, run: BranchRun) -> float | None:
        """A judge is not paid for once the branch goes on as a retry loop would."""
        trajectory, score, value = run.particle.trajectory, self._search.score, self._search.value
        if not (score and value):
            return earned(trajectory.steps)[-1]
        is_asked = self._plan.asks_value and not (value.judge and self._cost_when_doubted)
        self._scores.append(await score(trajectory) if is_asked else None)
        return self._scores[-1]

    def _gives_up(self, run: BranchRun, tree: Tree, newest: State) -> bool:
        search, plan = self._search, self._plan
        if self._cost_when_doubted is not None or tree.choose(newest, may_fork=True) is newest:
            return False
        so_far, earlier = self._so_far(run), search.progress.branches
        if tree.choose(newest, may_fork(plan, [*earlier, so_far])) is newest:
            return False
        # Only an attempt that ends has an answer, so the last that fits the budget must end.
        is_last_chance = not (search.progress.has_an_end or search.has_room(plan, so_far))
        if not plan.gives_up or (plan.is_control and not earlier) or is_last_chance:
            self._cost_when_doubted = so_far.cost
            return False
        return True

    def _so_far(self, run: BranchRun) -> Branch:
        """As it would be if it were given up now."""
        parent, start = self._origin.place or (None, 0)
        cost = sum(sorted(self._search.account.costs.values()))  # Their order must not matter.
        number = self._search.progress.begun
        return Branch(number, len(run.actions), cost, is_cut=True, parent=parent, start=start)
