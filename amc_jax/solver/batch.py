"""Many tasks under one budget. Each round goes to the task where a win should cost least."""

import asyncio
import heapq
import logging
from collections.abc import Callable, Iterable, Sequence

from amc_jax.errors import CopyError, RunStopped
from amc_jax.search.result import Result
from amc_jax.search.setup import Setup
from amc_jax.solver.attempts import Attempts
from amc_jax.solver.breaker import LOST_ATTEMPTS, Breaker
from amc_jax.solver.episodes import Episode
from amc_jax.solver.plan import Plan
from amc_jax.solver.progress import RoundsSoFar
from amc_jax.solver.running import EpisodeRun, Shared, plan_key
from amc_jax.store.budget import Bill, Cap
from amc_jax.util import concurrency, reporting

_log = logging.getLogger(__name__)


class Turns:
    """The queue of a batch's tasks.

    Lets so many tasks of one event loop work at once. None starts until all have asked.
    """

    def __init__(self, places: Iterable[int], concurrency: int) -> None:
        """A task is known by its place in the batch, which also breaks ties."""
        self._concurrency = concurrency
        self._expected = set(places)
        self._working: set[int] = set()
        self._waiting: list[tuple[float, int, asyncio.Future[None]]] = []
        self.stopped_by: BaseException | None = None
        self.breaker = Breaker()

    @property
    def working(self) -> int:
        return len(self._working)

    async def wait(self, place: int, priority: float) -> None:
        """Gives up the task's turn, if it has one, and returns when it has the next."""
        turn = asyncio.get_running_loop().create_future()
        heapq.heappush(self._waiting, (priority, place, turn))
        self.leave(place)
        await turn
        if self.stopped_by:
            raise self.stopped_by.with_traceback(None)
        self.breaker.start(place)

    def leave(self, place: int) -> None:
        self._expected.discard(place)
        self._working.discard(place)
        while self._waiting and not self._expected and self.working < self._concurrency:
            _, first, turn = heapq.heappop(self._waiting)
            if not turn.cancelled():
                self._working.add(first)
                turn.set_result(None)

    def stop(self, error: BaseException | None) -> None:
        """Stops the batch: every later turn raises `error`."""
        self.stopped_by = self.stopped_by or error


class BatchRun(EpisodeRun):
    """An episode that takes turns with the others of its batch.

    With no cap, the order of rounds changes nothing, so a task keeps its turn to its end.
    """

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
            elif not (self._attempts and self._attempts.has_finished_one):
                self._turns.stop(self._turns.breaker.broke(self._place, error))
            cause = error.cause if isinstance(error, CopyError) else error
            return self.result(cause if isinstance(cause, Exception) else error)
        finally:
            self._turns.leave(self._place)
        if not self.is_stored and self.record:
            self._turns.breaker.worked(self._place)
        return self.result()

    async def _wait_to_start(self) -> None:
        """Tasks that failed before come last, or they would stop every later batch too."""
        earlier = self._shared.journal.unfinished.get(self.name)
        is_late = earlier and earlier.failure and not (self._attempts and self._attempts.used)
        await self._turns.wait(self._place, 1 + Bill.of(self._usage).cost if is_late else 0)

    async def _new_plan(self) -> tuple[int, Plan]:
        schedule = self._shared.schedule
        if self._cap.is_set:
            return self._index, await schedule.plan_latest(self._index, is_first=True)
        return await schedule.plan_now(self._turns.working - 1)

    async def _replan(self, attempts: Attempts, plan: Plan) -> Plan:
        breaker = self._turns.breaker
        if attempts.has_finished_one:
            breaker.worked(self._place)
        elif len(attempts.failures) >= LOST_ATTEMPTS:
            self._turns.stop(breaker.broke(self._place, attempts.failures[0]))
        try:
            return await self._next_turn(attempts, plan)
        except RunStopped:
            if attempts.failures and not attempts.has_finished_one:
                raise attempts.failures[0] from None
            raise

    async def _next_turn(self, attempts: Attempts, plan: Plan) -> Plan:
        """Other tasks have taught much while this one waited, so it gets a new plan."""
        if not (self._cap.is_set and attempts.used):
            await self._wait_to_start()
            return await super()._replan(attempts, plan)
        schedule, value = self._shared.schedule, self._shared.value
        name, load = value.name if value else None, attempts.plain.copy
        schedule.observe(RoundsSoFar(self.name, attempts.rounds, self._observed, name, load))
        self._observed = max(self._observed, len(attempts.rounds))
        is_broken = len(attempts.failures) >= LOST_ATTEMPTS and not attempts.has_finished_one
        cost = Bill.of(self._usage).cost if is_broken else sum(r.cost for r in attempts.rounds)
        await self._turns.wait(self._place, priority(attempts.used, cost))
        if attempts.account.recall(plan_key(attempts)) or self._cap.is_reached:
            return await super()._replan(attempts, plan)
        plan = await schedule.plan_latest(self._index, is_first=False)
        await attempts.account.note(plan_key(attempts), self._kept(plan))
        return plan


async def solve_together(
    shared: Shared, tasks: Sequence[tuple[Episode, Setup]], cap: Cap, at_once: int
) -> list[tuple[EpisodeRun, Result]]:
    turns = Turns(range(len(tasks)), at_once)
    runs = [BatchRun(shared, *task, cap, turns, place) for place, task in enumerate(tasks)]
    for run in runs:
        await run.enrol()

    async def settled(run: BatchRun, advance: Callable[[], None]) -> tuple[EpisodeRun, Result]:
        is_new = not run.is_stored
        result = await run.settle()
        if is_new:
            advance()
        return run, result

    stored = sum(run.is_stored for run in runs)
    with reporting.progress("solve", "task", len(runs), stored) as advance:
        ended = await concurrency.gather(settled(run, advance) for run in runs)
    if turns.stopped_by:
        _log.warning("%s", turns.stopped_by)
    return ended


def priority(attempts: float, cost: float) -> float:
    """Returns the place in the queue of a task that is unsolved after spending `cost`.

    The lowest goes first.

    It is the cost that the next win is expected to take: after n failures, an attempt's chance is
    about 1 in n + 1. Every task therefore gets one attempt before any gets a second.
    """
    return (attempts + 1) * cost / attempts if attempts else 0.0
