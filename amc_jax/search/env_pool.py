"""Makes the copies of a user's environment, each on the kind of thread that it needs."""

import logging
from collections.abc import Callable
from typing import Any

from amc_jax.envs.hosting import Copy, ForkThreads
from amc_jax.errors import CopyError, require
from amc_jax.protocols import DEFAULT_TIMEOUT, Env
from amc_jax.util import concurrency, threads

_REPLIES_TO_JUDGE = 10
# What signal, asyncio and GUI toolkits raise off the main thread, or where no event loop runs.
_WRONG_THREAD = (ValueError, RuntimeError)
_log = logging.getLogger(__name__)


class EnvPool:
    """It also notices replies that cannot be read.

    Attributes:
      drops_failed: Whether a search goes on without a copy that failed.
    """

    def __init__(
        self,
        make_env: Callable[[], Env],
        timeout: float = DEFAULT_TIMEOUT,
        drops_failed: bool = False,
    ) -> None:
        require(timeout > 0, f"env_timeout must be above 0 seconds, not {timeout!r}.")
        self.drops_failed = drops_failed
        self._make_env = make_env
        self._timeout = timeout
        self._threaded = _wants_a_thread(make_env) and not concurrency.is_async(make_env)
        self._was_made_on_a_thread = False
        self._forks = ForkThreads()
        self._replies = self._unreadable = 0

    async def open(self) -> Copy:
        """Only its first copy shows what kind of environment a function makes."""
        if not self._threaded:
            return await self._made(None)
        try:
            first = await self._made(threads.WorkerThread())
        except CopyError as error:
            if self._was_made_on_a_thread or type(error.cause) not in _WRONG_THREAD:
                raise
            return await self._made_where_it_works()
        self._was_made_on_a_thread = True
        if _wants_a_thread(first.env):
            return first
        self._threaded = False
        copy = await self._made(None)
        first.env = None if first.env is copy.env else first.env
        await first.close()
        return copy

    def note(self, reply: str, action: str) -> None:
        self._replies += 1
        self._unreadable += not action
        if (
            not action
            and self._replies >= _REPLIES_TO_JUDGE
            and 2 * self._unreadable > self._replies
        ):
            message = (
                f"{self._unreadable} of {self._replies} replies so far held no action, such as "
                f"{reply!r:.300}. Check the prompt, and that max_tokens leaves room to answer."
            )
            _log.warning("%s", message)
            self._unreadable = -(2**62)  # Once is enough.

    async def _made_where_it_works(self) -> Copy:
        """The thread is to blame if the constructor works here, and fails on a thread again."""
        here = await self._made(None)
        try:
            there = await self._made(threads.WorkerThread())
        except CopyError:
            self._threaded = False
            return here
        self._was_made_on_a_thread = True
        there.env = None if there.env is here.env else there.env
        await there.close()
        return here

    async def _made(self, thread: threads.WorkerThread | None) -> Copy:
        copy = Copy(self._timeout, thread, self._forks)

        def make() -> Any:
            copy.env = self._make_env()  # Set here, so that a cancelled copy can still be closed.
            return copy.env

        try:
            copy.env = await copy.run("constructor", make)
        except BaseException:
            if thread:
                thread.submit(lambda: getattr(copy.env, "close", list)())
                thread.release()
            raise
        return copy


def _wants_a_thread(env: Any) -> bool:
    methods = (getattr(env, name, list) for name in ("reset", "step"))
    return bool(getattr(env, "blocking", True)) and not all(map(concurrency.is_async, methods))
