"""Every paid reply of a run folder, and the one budget that they all count against."""

import asyncio
import collections
import time
from collections.abc import Container, Iterable
from pathlib import Path
from typing import Any

from amc_jax import migrations
from amc_jax.config.schema import Budget
from amc_jax.errors import RunStopped
from amc_jax.policies.paid import Usage
from amc_jax.store.budget import Cap
from amc_jax.store.log import Log, index_log, record_at

VERSION = 2


class Ledger:
    """The file of a run's paid replies, with the budget that they count against.

    What a worker calls is async and takes plain data, so that it can also be a Ray actor.

    Replies stay on disk, and only the offsets of unfinished episodes are held in memory.
    """

    def __init__(self, path: Path | None, budget: Budget, unfinished: Container[str]) -> None:
        """Without a path, records are held until their episode is closed."""
        self._path = path
        self._budget = budget
        self._cap = Cap(budget.tokens, budget.dollars)
        self._records: dict[str, list[Any]] = collections.defaultdict(list)  # Or their offsets.
        self._calls_in_flight: Usage = collections.defaultdict(int)
        self._next_request = 0.0
        self._stopped = False
        self._findings: dict[str, Any] = {}
        for offset, record in index_log(path, VERSION) if path else ():
            self._cap.add_earlier(record["usage"])
            self._findings |= record.get("findings", {})
            if record["episode"] in unfinished:
                self._records[record["episode"]].append(offset)
        self._log = Log(path) if path else None

    async def open_episode(self, episode: str) -> list[dict[str, Any]]:
        self._calls_in_flight.pop(episode, None)  # A worker that died may have left some.
        return self._read(self._records.get(episode, ()))

    async def findings(self) -> dict[str, Any]:
        return self._findings

    def first_records(self) -> list[dict[str, Any]]:
        """Returns the first record of each unfinished episode."""
        return self._read(records[0] for records in self._records.values())

    def noted(self, episode: str, key: str) -> Any:
        """Returns a note of an unfinished episode, or None."""
        results = (record["results"] for record in self._read(self._records.get(episode, ())))
        return next((found[key] for found in results if key in found), None)

    def rename(self, episode: str, name: str) -> None:
        if episode in self._records:
            self._records[name][:0] = self._records.pop(episode)

    def _read(self, held: Iterable[Any]) -> list[dict[str, Any]]:
        path = self._path
        return [migrations.paid(record_at(path, offset)) for offset in held] if path else list(held)

    async def close_episode(self, episode: str) -> None:
        self._records.pop(episode, None)
        self._calls_in_flight.pop(episode, None)

    async def pace(self) -> None:
        if rate := self._budget.requests_per_minute:
            now = time.monotonic()
            start = max(now, self._next_request)
            self._next_request = start + 60 / rate
            await asyncio.sleep(start - now)
        if self._stopped:
            raise RunStopped("The run is stopping.")

    async def stop(self) -> None:
        """Admits nothing more, and returns when no request is in flight."""
        self._stopped = True
        while any(self._calls_in_flight.values()):
            await asyncio.sleep(0.05)

    async def admit(self, episode: str, calls: int) -> None:
        """Raises unless a request for `calls` replies may go out now."""
        await self.pace()
        budget, cap = self._budget, self._cap
        if budget.calls is not None:
            promised = cap.spent("calls") + sum(self._calls_in_flight.values()) + calls
            if promised > budget.calls:
                raise _over("calls", budget.calls, cap.spent("calls"))
        if unit := cap.reached_unit:
            raise _over(unit, getattr(budget, unit), cap.spent(unit))
        if cap.lacks_a_price:
            raise RunStopped(
                "A reply came with no known price, so budget.dollars cannot hold. Set "
                "policy.input_price and output_price, and let a policy.function return the "
                "provider's whole response. Or cap budget.tokens."
            )
        self._calls_in_flight[episode] += calls

    async def settle(self, episode: str, calls: int, record: dict[str, Any] | None) -> None:
        """Ends an admitted request, and stores its record if it succeeded."""
        if (left := self._calls_in_flight.pop(episode, 0) - calls) > 0:
            self._calls_in_flight[episode] = left
        if record is None:
            return
        self._cap.add(record["usage"])
        self._findings |= record.get("findings", {})
        if self._log:
            stored = {"version": VERSION, "episode": episode, **record}
            self._records[episode].append(self._log.write(stored))
            await self._log.sync()
        else:
            self._records[episode].append(record)

    async def close(self) -> None:
        if self._log:
            self._log.close()


def _over(unit: str, cap: float, spent: float) -> RunStopped:
    return RunStopped(
        f"The budget of {cap:,.10g} {unit} is reached, with {spent:,.6g} spent before the "
        f"requests in flight. Raise --config.budget.{unit} to go on."
    )
