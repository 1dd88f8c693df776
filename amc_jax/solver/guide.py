"""Applies a plan to a task's tree: where each branch begins, and when it is given up."""

from collections.abc import Sequence

from amc_jax.solver.branch import Origin
from amc_jax.solver.plan import Plan
from amc_jax.solver.progress import Played, Progress
from amc_jax.solver.prospects import Prospects, Scale, earned
from amc_jax.solver.tree import Place, Tree
from amc_jax.store.branches import Branch
from amc_jax.trajectory import Trajectory


class Guide:
    """The tree of a task under one model. It follows from the branches that have ended.

    Attributes:
      closed: The states that a fork has failed to reach.
    """

    def __init__(self, progress: Progress, has_value: bool, are_log_odds: bool) -> None:
        self.closed: set[Place] = set()
        self._progress = progress
        self._has_value, self._are_log_odds = has_value, are_log_odds
        self._tree: Tree | None = None
        self._made_with: object = None

    def tree(self, plan: Plan) -> Tree | None:
        """None while there is nothing to tell one state from another."""
        progress, model = self._progress, plan.model
        scale = model.scale if model else Scale() if self._are_log_odds else Scale.of(())
        if scale.is_flat:
            scale = Scale.of(s for one in progress.played.values() for s in self._scores(one))
        if scale.is_flat and not model:
            return None
        made_with = model and model.name, str(scale.quantiles)
        if self._tree is None or made_with != self._made_with:
            prospects = Prospects(model and model.checkpoint)
            self._tree = Tree(prospects, scale, progress.traits.opening_size, progress.max_steps)
            self._made_with = made_with
            for played in progress.played.values():
                self._grow(self._tree, played)
        for place in self.closed:
            self._tree.close(place)
        return self._tree

    def forget(self) -> None:
        """The tree has states that the branches lack, or lacks some that they have."""
        self._tree = None

    def origin(self, plan: Plan) -> Origin:
        progress = self._progress
        tree = self.tree(plan) if progress.played and plan.fork_share else None
        if tree and (place := tree.choose(None, may_fork(plan, progress.branches)).place):
            _, result, lineage = progress.played[place[0]]
            so_far = result.best.until(place[1])
            return Origin(-1 - progress.begun, so_far, place, lineage[: place[1] + 1])
        return Origin(progress.attempts_begun, Trajectory(progress.task, ""))

    def _scores(self, played: Played) -> Sequence[float | None]:
        branch, steps = played.branch, played.result.best.steps
        if self._has_value:
            return branch.scores
        return earned(steps[: branch.start + branch.calls])[branch.start :]

    def _grow(self, tree: Tree, played: Played) -> None:
        branch, scores = played.branch, self._scores(played)
        state = tree.root if branch.parent is None else tree.states[branch.parent, branch.start]
        for call in range(branch.calls):
            tree.count_call(state)
            if branch.is_cut or call + 1 < branch.calls:
                so_far = played.result.best.until(branch.start + call + 1)
                score = scores[call] if call < len(scores) else None
                state = tree.add(state, branch.number, so_far, score)


def may_fork(plan: Plan, branches: Sequence[Branch]) -> bool:
    forked = sum(one.cost for one in branches if one.parent is not None)
    return plan.fork_share > 0 and forked <= plan.fork_share * sum(one.cost for one in branches)
