"""Which task of a batch gets the next round."""

import asyncio
import heapq
from collections.abc import Iterable


def priority(attempts: float, cost: float) -> float:
    """Of a task that is still unsolved after spending `cost`. The lowest goes first.

    It is the cost that the next win is expected to take: after n failures, an attempt's chance is
    about 1 in n + 1. Every task therefore gets one attempt before any gets a second.
    """
    return (attempts + 1) * cost / attempts if attempts else 0.0


class Turns:
    """Lets so many tasks of one event loop work at once. None starts until all have asked."""

    def __init__(self, places: Iterable[int], concurrency: int) -> None:
        """A task is known by its place in the batch, which also breaks ties."""
        self._concurrency = concurrency
        self._expected = set(places)
        self._working: set[int] = set()
        self._waiting: list[tuple[float, int, asyncio.Future[None]]] = []
        self._stopped_by: BaseException | None = None

    @property
    def working(self) -> int:
        return len(self._working)

    async def wait(self, place: int, priority: float) -> None:
        """Gives up the task's turn, if it has one, and returns when it has the next."""
        turn = asyncio.get_running_loop().create_future()
        heapq.heappush(self._waiting, (priority, place, turn))
        self.leave(place)
        await turn
        if self._stopped_by:
            raise self._stopped_by.with_traceback(None)

    def leave(self, place: int) -> None:
        self._expected.discard(place)
        self._working.discard(place)
        while self._waiting and not self._expected and self.working < self._concurrency:
            _, first, turn = heapq.heappop(self._waiting)
            if not turn.cancelled():
                self._working.add(first)
                turn.set_result(None)

    def stop(self, error: BaseException) -> None:
        """Every later turn raises it."""
        self._stopped_by = self._stopped_by or error
