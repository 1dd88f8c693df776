"""The search on one task: one branch after another. One that is lost loses only itself."""

import dataclasses
from collections.abc import Awaitable, Callable
from typing import Any

from amc_jax.errors import CopyError, LostAttempt, OutOfBudget, TaskError
from amc_jax.search.setup import Setup
from amc_jax.solver.branch import BranchRun, Origin
from amc_jax.solver.forks import DIVERGING, Divergences, Spares
from amc_jax.solver.guide import Guide
from amc_jax.solver.plan import RETRYING, Plan
from amc_jax.solver.progress import Played, Progress
from amc_jax.solver.recovery import recovering
from amc_jax.solver.values import GivenValue
from amc_jax.solver.watch import Watch
from amc_jax.store import records
from amc_jax.store.account import EpisodeAccount
from amc_jax.store.branches import Branch

Replan = Callable[["Search", Plan], Awaitable[Plan]]


@dataclasses.dataclass
class Search:
    """The search on one task.

    Attributes:
      keeps_branches: Whether to store each branch that ends, so that a resume need not replay it.
        Those of an environment that is not replayable are always stored.
    """

    setup: Setup
    account: EpisodeAccount
    seed: int
    attempts: int
    max_steps: int
    value: GivenValue | None = None
    keeps_branches: bool = False
    divergences: Divergences = dataclasses.field(default_factory=Divergences)

    def __post_init__(self) -> None:
        value = self.value
        self.progress, self.spares = Progress(self.setup.task.original, self.max_steps), Spares()
        self.guide = Guide(self.progress, bool(value), bool(value and value.are_log_odds))
        self.score = value and value.guarded(self.account, self.seed)

    async def run(self, plan: Plan, replan: Replan | None = None) -> dict[str, Any]:
        """The episode's record. `replan` is awaited before each branch, and may hold it back."""
        progress = self.progress
        try:
            while not (progress.solved or progress.ran_out):
                if self._recall():
                    continue
                if not self.has_room(plan):
                    break
                plan = await replan(self, plan) if replan else plan
                await self.play(plan, self.guide.origin(self.allowed(plan)))
        finally:
            await self.spares.close()
        notes = progress.notes() | {"approach": self.approach(plan)}
        notes |= {"value": self.value.name} if self.value else {}
        return records.result_record(progress.result()) | {"auto": notes}

    def has_room(self, plan: Plan, *running: Branch) -> bool:
        """Whether the budget holds one more branch, even if that runs its course."""
        return self.progress.used(plan.attempt_cost, *running) <= self.attempts - 1

    def allowed(self, plan: Plan) -> Plan:
        """What is left of a plan on this task. Real actions are never broken off."""
        progress = self.progress
        if not progress.traits.replayable:
            return RETRYING
        # A model that is wrong about a rare kind of task would never see an end to learn from.
        is_half_spent = 2 * progress.used(plan.attempt_cost) >= self.attempts
        if is_half_spent and progress.stops_short and not (self.value and plan.asks_value):
            return dataclasses.replace(plan, gives_up=False, fork_share=0)
        return dataclasses.replace(plan, fork_share=0) if self.divergences.are_usual else plan

    async def play(self, plan: Plan, origin: Origin) -> None:
        """Plays the next branch."""
        progress, account = self.progress, self.account
        # With no budget left, only a branch that an earlier run paid for can get anywhere.
        if account.cap.is_reached and not (account.is_resumed and progress.traits.replayable):
            progress.ran_out = True
            return
        runs: list[BranchRun] = []

        async def draw(setup: Setup, seed: int) -> Played:
            if runs:
                await self.put_aside()
            runs.append(run := BranchRun(setup, seed, origin, self.max_steps, self.spares))
            account.costs.clear()
            watch = Watch(self, plan, origin)
            result = await run.play(watch.goes_on)
            return Played(watch.ended(run), result, run.lineage)

        name = f"{progress.begun}+1"
        try:
            played = await recovering(account, name, self.setup, self.seed, draw)
        except OutOfBudget:
            progress.ran_out = True
            progress.broken_off = runs[-1].result() if runs[-1].actions else None
            return
        except TaskError as error:
            return await self._lose(error, origin, runs[-1] if runs else None)
        finally:
            await self.spares.close_unused()
        progress.traits = runs[-1].traits or progress.traits
        self._add(played)
        if origin.place:
            self.divergences.count(runs[-1].has_diverged)
        # A win is stored with its episode.
        if not progress.traits.replayable or (self.keeps_branches and not progress.solved):
            await account.note(f"round-{name}", played.note(progress.traits))

    def _recall(self) -> bool:
        """Takes in the next branch, if an earlier run finished and stored it."""
        progress = self.progress
        if note := self.account.recall(f"round-{progress.begun}+1"):
            played, progress.traits = Played.of(note, progress.begun, progress.task)
            self._add(played)
            self.guide.forget()
        return bool(note)

    def _add(self, played: Played) -> None:
        self.progress.add(played)
        if (parent := played.branch.parent) is not None and played.result.divergences:
            self.guide.closed.add((parent, played.branch.start))

    async def _lose(self, error: TaskError, origin: Origin, run: BranchRun | None) -> None:
        """Raises, unless the task can go on without the branch."""
        progress, has_started = self.progress, run is not None and run.traits is not None
        is_of_a_copy = isinstance(error, CopyError)
        # An agent's own code fails on some replies, as it would in a retry loop.
        is_the_agents = is_of_a_copy and has_started and run and run.particle.has_own_loop
        is_hopeless = getattr(error, "is_misuse", False) and not (has_started or progress.played)
        is_dropped = self.setup.envs.drops_failed and not is_hopeless
        if not (isinstance(error, LostAttempt) or is_the_agents or is_dropped):
            raise error
        progress.failures.append(error)
        progress.lost_calls += len(run.actions) if run else 0
        progress.count(is_attempt=not origin.place)
        self.guide.closed |= {origin.place} if origin.place else set()
        await self.put_aside()

    async def put_aside(self) -> None:
        """Lets go of the tree and the spare copies. It can go on from the branches that ended."""
        self.guide.forget()
        await self.spares.close()

    def approach(self, plan: Plan) -> str:
        value = self.value
        if not self.progress.traits.replayable:
            return "retrying, since the environment is not replayable"
        if value and plan.asks_value and not value.fault:
            approach = "searching by your value"
        elif plan.model:
            approach = "searching by its own model"
        elif not value and self.guide.tree(plan):
            approach = "searching by the reward so far"
        else:
            approach = "retrying, until it has a model of better and worse attempts"
        approach += plan.reasons
        approach += f"; {value.fault}" if value and value.fault else ""
        return approach + (f"; {DIVERGING}" if self.divergences.are_usual else "")
