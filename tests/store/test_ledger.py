import asyncio
import os
import threading

import pytest

from amc_jax.config.schema import Budget
from amc_jax.errors import RunStopped
from amc_jax.protocols import Request
from amc_jax.solver.recovery import run_charged
from amc_jax.store.ledger import Ledger
from amc_jax.store.log import Log


@pytest.mark.parametrize("ends_first", [False, True])
def test_a_request_cancelled_as_it_is_admitted_does_not_hold_up_a_stop(ends_first):
    admitted = asyncio.Event()

    class Remote(Ledger):
        async def admit(self, episode, calls):
            await super().admit(episode, calls)
            admitted.set()
            try:
                await asyncio.Event().wait()  # Its answer is still on the way.
            finally:
                await asyncio.sleep(0.05)  # So is the news that it was cancelled.

    async def attempt(account):
        spending = asyncio.create_task(account.spend(Request([], (1, 2)), pytest.fail))
        await admitted.wait()
        spending.cancel()
        if not ends_first:
            await asyncio.wait([spending])
        raise RunStopped("The budget is reached.")

    async def main():
        ledger = Remote(None, Budget(), ())
        with pytest.raises(RunStopped):
            await run_charged(ledger, "episode", attempt)
        await asyncio.wait_for(ledger.stop(), 5)

    asyncio.run(main())


def test_appends_share_an_fsync_but_none_returns_before_its_own(tmp_path, monkeypatch):
    log, sizes, began, may_end = Log(tmp_path / "log"), [], threading.Event(), threading.Event()

    def fsync(descriptor):
        size = os.fstat(descriptor).st_size
        began.set()
        may_end.wait(30)
        sizes.append(size)

    async def append():
        return await log.append({"version": 1}) < max(sizes)

    async def main():
        first = asyncio.create_task(append())
        await asyncio.to_thread(began.wait, 30)
        later = asyncio.gather(*(append() for _ in range(50)))
        await asyncio.sleep(0)
        first.cancel()  # The others wait for the fsync that it began.
        may_end.set()
        return await later

    monkeypatch.setattr(os, "fsync", fsync)
    assert all(asyncio.run(main())) and len(sizes) == 2


def test_a_failed_fsync_stops_all_who_waited_for_it(tmp_path, monkeypatch):
    """The system reports a lost write only once, so a second fsync would seem to succeed."""
    log, errors = Log(tmp_path / "log"), [OSError(28, "No space left on device")]

    def fsync(descriptor):
        if errors:
            raise errors.pop()

    async def main():
        appends = (log.append({"version": 1}) for _ in range(3))
        return await asyncio.gather(*appends, return_exceptions=True)

    monkeypatch.setattr(os, "fsync", fsync)
    assert [type(outcome) for outcome in asyncio.run(main())] == [RunStopped] * 3
