"""Notices a fault that hits every task of a batch, before all of them have paid for it."""

from amc_jax.errors import RunStopped

LOST_ATTEMPTS = 3  # With none that ended, they mark a task as broken.
_IN_A_ROW, _IN_A_ROW_ONCE_ONE_WORKED = 5, 10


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
        self._broken.add(first := self._order[place])
        end = first
        while first - 1 in self._broken:
            first -= 1
        while end in self._broken:
            end += 1
        if end - first < (_IN_A_ROW_ONCE_ONE_WORKED if self._has_one_worked else _IN_A_ROW):
            return None
        return RunStopped(
            f"{end - first} tasks in a row lost every attempt, so the others were stopped. Mend "
            f"the fault, and ask again to go on. The latest: {error!s:.300}"
        )
