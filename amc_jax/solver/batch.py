"""Many tasks under one budget. Each round goes to the task where a win should cost least."""

import dataclasses
from collections.abc import Callable, Sequence

from amc_jax.errors import CopyError, RunStopped
from amc_jax.search.result import Result
from amc_jax.search.setup import Setup
from amc_jax.solver.attempts import Attempts
from amc_jax.solver.episodes import Episode
from amc_jax.solver.plan import Plan
from amc_jax.solver.running import EpisodeRun, Shared, plan_key
from amc_jax.solver.turns import Turns, priority
from amc_jax.store.budget import Cap
from amc_jax.util import concurrency, reporting


class BatchRun(EpisodeRun):
    """With no cap, the order of rounds changes nothing, so a task keeps its turn to its end."""

    def __init__(
        self, shared: Shared, episode: Episode, setup: Setup, cap: Cap, turns: Turns, place: int
    ) -> None:
        super().__init__(shared, episode, setup, cap)
        self._turns = turns
        self._place = place
        self._index = shared.schedule.count + episode.others
        self._observed = len(episode.earlier["auto"]["rounds"]) if episode.earlier else 0

    async def settle(self) -> Result:
        """Raises for no fault of its own. One that concerns all tasks ends the others too."""
        try:
            await self.run()
        except Exception as error:
            if isinstance(error, RunStopped):
                self._turns.stop(error)
            cause = error.cause if isinstance(error, CopyError) else error
            return self.result(cause if isinstance(cause, Exception) else error)
        finally:
            self._turns.leave(self._place)
        return self.result()

    async def _wait_to_start(self) -> None:
        await self._turns.wait(self._place, 0)

    async def _new_plan(self) -> tuple[int, Plan]:
        schedule = self._shared.schedule
        if self._cap.is_set:
            return self._index, await schedule.plan_latest(self._index, is_first=True)
        return await schedule.plan_now(self._turns.working - 1)

    async def _replan(self, made: Attempts, plan: Plan) -> Plan:
        """Other tasks have taught much while this one waited, so it gets a new plan."""
        if not (self._cap.is_set and made.used):
            await self._turns.wait(self._place, 0)
            return await super()._replan(made, plan)
        schedule, value = self._shared.schedule, self._shared.value
        schedule.observe(made.rounds, self._observed, value.name if value else None)
        self._observed = max(self._observed, len(made.rounds))
        await self._turns.wait(self._place, priority(made.used, sum(r.cost for r in made.rounds)))
        if made.account.recall(plan_key(made)) or self._cap.is_reached:
            return await super()._replan(made, plan)
        plan = await schedule.plan_latest(self._index, is_first=False)
        plan = dataclasses.replace(plan, known_rounds=len(made.rounds))
        await made.account.note(plan_key(made), self._kept(plan))
        return plan


async def solve_together(
    shared: Shared, tasks: Sequence[tuple[Episode, Setup]], cap: Cap, at_once: int
) -> list[tuple[EpisodeRun, Result]]:
    turns = Turns(range(len(tasks)), at_once)
    runs = [BatchRun(shared, *task, cap, turns, place) for place, task in enumerate(tasks)]
    for run in runs:
        await run.count_earlier_spending()

    async def settled(run: BatchRun, advance: Callable[[], None]) -> tuple[EpisodeRun, Result]:
        is_new = not run.is_stored
        result = await run.settle()
        if is_new:
            advance()
        return run, result

    stored = sum(run.is_stored for run in runs)
    with reporting.progress("solve", "task", len(runs), stored) as advance:
        return await concurrency.gather(settled(run, advance) for run in runs)
