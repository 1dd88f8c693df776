"""Copies of a user's environment, each on one thread and under a time limit."""

import asyncio
import inspect
import logging
import threading
import time
from collections.abc import Callable
from typing import Any

from amc_jax.errors import AmcError, CopyError, InputError, require
from amc_jax.plumbing import concurrency, threads
from amc_jax.protocols import DEFAULT_TIMEOUT, Env

_CLOSE_PATIENCE = 3.0  # For a copy that is still busy with a call.
_REPLIES_TO_JUDGE = 10
_log = logging.getLogger(__name__)


class Copy:
    """Without a thread, it lives on the thread of the search."""

    def __init__(self, timeout: float, thread: threads.WorkerThread | None) -> None:
        self.env: Any = None
        self._timeout = timeout
        self._thread = thread
        self._birthplace: threads.WorkerThread | None = None
        self._last_job: Any = None

    async def call(self, method: str, *args: Any) -> Any:
        try:
            return await self.run(method, getattr(self.env, method), *args)
        except CopyError as error:
            # What `fork` made may be tied to the thread that ran it, as a sqlite connection is.
            if not (self._birthplace and "thread" in str(error.cause).lower()):
                raise
        self._leave_thread()
        self._thread, self._birthplace = self._birthplace, None
        return await self.call(method, *args)

    async def fork(self) -> "Copy":
        env = await self.call("fork")
        require(
            env is not self.env,
            "The environment's fork() returned the environment itself. Return a copy.",
        )
        twin = Copy(self._timeout, self._thread and threads.WorkerThread())
        twin.env, twin._birthplace = env, self._thread and self._thread.hold()
        return twin

    async def close(self) -> None:
        """A failure here is only logged: the copy's work is done."""
        try:
            if self._last_job and not self._last_job.done():
                self._timeout = min(self._timeout, _CLOSE_PATIENCE)
            if hasattr(self.env, "close"):
                await self.call("close")
        except CopyError as error:
            _log.warning("%s", error)
        finally:
            self._leave_thread()
            self._thread, self._birthplace = self._birthplace, None
            self._leave_thread()

    async def run(self, name: str, function: Callable[..., Any], *args: Any) -> Any:
        try:
            if self._thread is None or concurrency.is_async(function):
                result = self._here(function, args)
            else:
                self._last_job = self._thread.submit(function, *args)
                result = await self._in_time(asyncio.wrap_future(self._last_job))
            if inspect.isawaitable(result):
                result = await self._in_time(asyncio.ensure_future(result))
            return result
        except threads.Alarm.Expired as hang:
            cause = InputError(
                f"The environment's {name} did not return within {self._timeout:g} s. If it needs "
                "longer, raise env.timeout (in Python, env_timeout)."
            )
            raise CopyError(name, cause.with_traceback(hang.__traceback__)) from None
        except AmcError:
            raise
        except (Exception, SystemExit) as error:
            raise CopyError(name, error) from error

    def _here(self, function: Callable[..., Any], args: tuple[Any, ...]) -> Any:
        if threading.current_thread() is not threading.main_thread():
            return function(*args)
        threads.ALARM.deadline = time.monotonic() + self._timeout
        try:
            return function(*args)
        finally:
            threads.ALARM.deadline = None

    async def _in_time(self, job: asyncio.Future[Any]) -> Any:
        try:
            if not (await asyncio.wait([job], timeout=self._timeout))[0]:
                raise threads.Alarm.Expired
            return job.result()
        finally:
            job.cancel()

    def _leave_thread(self) -> None:
        if self._thread:
            self._thread.release()
        self._thread = None


class EnvPool:
    """Where particles act. It makes the copies, and notices replies that cannot be read.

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
        self._replies = self._unreadable = 0

    async def open(self) -> Copy:
        """Only its first copy shows what kind of environment a function makes."""
        if not self._threaded:
            return await self._made(None)
        first = None
        try:
            first = await self._made(threads.WorkerThread())
            if _wants_a_thread(first.env):
                return first
        except CopyError as error:
            # signal, asyncio and GUI toolkits say so in words, with no error type of their own.
            if not any(words in str(error.cause) for words in ("main thread", "event loop")):
                raise
        self._threaded = False
        copy = await self._made(None)
        if first:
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

    async def _made(self, thread: threads.WorkerThread | None) -> Copy:
        copy = Copy(self._timeout, thread)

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
