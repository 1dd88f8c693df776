"""Notices a fault that hits every task of a batch, before all of them have paid for it."""

from collections.abc import Container

from amc_jax.errors import RunStopped

LOST_ATTEMPTS = 3  # With none that ended, they mark a task as broken.
IN_A_ROW = 5  # Broken tasks that stop a run. It is twice as many once one has worked.


def streak(number: int, numbers: Container[int]) -> range:
    """Returns the longest run of consecutive `numbers` that holds `number`."""
    first = end = number
    while first - 1 in numbers:
        first -= 1
    while end in numbers:
        end += 1
    return range(first, end)


class Breaker:
    """Counts broken tasks in a row, in the order in which they started.

    Broken tasks may end sooner than sound ones, so the order of their ends would mislead.
    """

    def __init__(self) -> None:
        self._order: dict[int, int] = {}  # By a task's place in the batch.
        self._broken: set[int] = set()
        self._has_one_worked = False

    def start(self, place: int) -> None:
        self._order.setdefault(place, len(self._order))

    def worked(self, place: int) -> None:
        self._has_one_worked = True
        self._broken.discard(self._order.get(place, -1))

    def broke(self, place: int, error: BaseException) -> RunStopped | None:
        """The reason to stop the batch, if there is one."""
        self.start(place)
        self._broken.add(self._order[place])
        count = len(streak(self._order[place], self._broken))
        if count < (2 * IN_A_ROW if self._has_one_worked else IN_A_ROW):
            return None
        return RunStopped(
            f"{count} tasks in a row lost every attempt, so the others were stopped. Mend "
            f"the fault, and ask again to go on. The latest: {error!s:.300}"
        )
