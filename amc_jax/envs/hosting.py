"""Hosts the copies of a user's environment, each on the thread that it needs, with a timeout."""

import asyncio
import dataclasses
import gc
import inspect
import logging
import sqlite3
import threading
import time
import types
from collections.abc import Awaitable, Callable
from typing import Any

from amc_jax.errors import AmcError, CopyError, EnvTimeout, require
from amc_jax.protocols import DEFAULT_TIMEOUT, Env
from amc_jax.util import concurrency, threads

_CLOSE_TIMEOUT = 3.0  # For a copy that is still busy with a call.
_INSPECTED_OBJECTS = 1000
_log = logging.getLogger(__name__)
_REPLIES_TO_JUDGE = 10
# What signal, asyncio and GUI toolkits raise off the main thread, or where no event loop runs.
_WRONG_THREAD = (ValueError, RuntimeError)


@dataclasses.dataclass
class ForkThreads:
    """Whether what `fork` makes works on another thread than the one that made it, if known.

    A fork's first call shows it. That call is never tried twice, since it may have had effects.
    """

    can_move: bool | None = None


class HostedEnv:
    """One copy of a user's environment, whose calls have a timeout.

    Without a thread of its own, it lives on that of the search.
    """

    def __init__(
        self, timeout: float, thread: threads.WorkerThread | None, forks: ForkThreads
    ) -> None:
        self.env: Any = None
        self._timeout = timeout
        self._thread = thread
        self._forks = forks
        self._has_just_moved = False
        self._last_job: Any = None

    async def call(self, method: str, *args: Any) -> Any:
        is_trial, self._has_just_moved = self._has_just_moved, False
        try:
            result = await self.run(method, getattr(self.env, method), *args)
        except CopyError as error:
            if is_trial and not isinstance(error.cause, EnvTimeout):
                self._forks.can_move = bool(self._forks.can_move)
            raise
        if is_trial and method == "step":
            self._forks.can_move = True
        return result

    async def fork(self) -> "HostedEnv":
        env = await self.call("fork")
        require(
            env is not self.env,
            "The environment's fork() returned the environment itself. Return a copy.",
        )
        twin = HostedEnv(self._timeout, None, self._forks)
        twin.env = env
        if self._thread and (self._forks.can_move is False or _is_tied_to_a_thread(env)):
            twin._thread = self._thread.hold()
        elif self._thread:
            twin._thread, twin._has_just_moved = threads.WorkerThread(self._thread.directory), True
        return twin

    async def close(self) -> None:
        """Closes the copy. A failure is only logged, since its work is done."""
        try:
            if self._last_job and not self._last_job.done():
                self._timeout = min(self._timeout, _CLOSE_TIMEOUT)
            if hasattr(self.env, "close"):
                await self.call("close")
        except CopyError as error:
            _log.warning("%s", error)
        finally:
            thread, self._thread = self._thread, None
            if thread:
                thread.release()

    async def run(self, name: str, function: Callable[..., Any], *args: Any) -> Any:
        try:
            if self._thread is None or concurrency.is_async(function):
                result = self._here(name, function, args)
            else:
                self._last_job = self._thread.submit(_guarded, name, function, args)
                job = asyncio.wrap_future(self._last_job)
                # A copy is closed in its turn, even if nobody waits for that any more.
                result = await self._in_time(asyncio.shield(job) if name == "close" else job)
            if inspect.isawaitable(result):
                result = await self._in_time(asyncio.ensure_future(_guarded_async(name, result)))
            return result
        except threads.Alarm.Expired as hang:
            cause = EnvTimeout(
                f"The environment's {name} did not return within {self._timeout:g} s. If it needs "
                "longer, raise env.timeout (in Python, env_timeout)."
            )
            raise CopyError(name, cause.with_traceback(hang.__traceback__)) from None

    def _here(self, name: str, function: Callable[..., Any], args: tuple[Any, ...]) -> Any:
        if threading.current_thread() is not threading.main_thread():
            return _guarded(name, function, args)
        threads.ALARM.deadline = time.monotonic() + self._timeout
        try:
            return _guarded(name, function, args)
        finally:
            threads.ALARM.deadline = None

    async def _in_time(self, job: asyncio.Future[Any]) -> Any:
        try:
            if not (await asyncio.wait([job], timeout=self._timeout))[0]:
                raise threads.Alarm.Expired
            return job.result()
        finally:
            job.cancel()


def _guarded(name: str, function: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    try:
        return function(*args)
    except BaseException as error:
        if _is_ours(error):
            raise
        raise CopyError(name, error) from error


async def _guarded_async(name: str, result: Awaitable[Any]) -> Any:
    """A SystemExit that left its task would end the event loop."""
    try:
        return await result
    except BaseException as error:
        task = asyncio.current_task()
        if _is_ours(error) or (isinstance(error, asyncio.CancelledError) and task.cancelling()):  # type: ignore[union-attr]
            raise
        raise CopyError(name, error) from error


def _is_ours(error: BaseException) -> bool:
    """Ctrl-C reaches only the main thread."""
    if isinstance(error, KeyboardInterrupt):
        return threading.current_thread() is threading.main_thread()
    return isinstance(error, (AmcError, threads.Alarm.Expired))


def _is_tied_to_a_thread(env: Any) -> bool:
    found = [env]
    for thing in found:
        if isinstance(thing, threading.local):
            return True
        if isinstance(thing, sqlite3.Connection):
            try:
                thing.cursor().close()
            except sqlite3.ProgrammingError:
                return True
        elif not isinstance(thing, (type, types.ModuleType, types.FunctionType)):
            found += gc.get_referents(thing)[: _INSPECTED_OBJECTS - len(found)]
    return False


class EnvFactory:
    """A maker of environments, each on the thread that it needs.

    Attributes:
      drops_failed: Whether a search goes on without a copy that failed.
      has_exceeded_top: Whether an attempt has earned more than a full score that we assumed.
    """

    def __init__(
        self,
        make_env: Callable[[], Env],
        timeout: float = DEFAULT_TIMEOUT,
        drops_failed: bool = False,
    ) -> None:
        require(timeout > 0, f"env_timeout must be above 0 seconds, not {timeout!r}.")
        self.drops_failed = drops_failed
        self.has_exceeded_top = False
        self._make_env = make_env
        self._timeout = timeout
        self._threaded = _wants_a_thread(make_env) and not concurrency.is_async(make_env)
        self._was_made_on_a_thread = False
        self._forks = ForkThreads()
        self._replies = self._unreadable = 0
        self._has_warned = False

    async def open(self) -> HostedEnv:
        """Makes a copy. The first one shows what kind of environment it is."""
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
        """Counts a reply, and warns once if most of them hold no action."""
        self._replies += 1
        if action or self._has_warned:
            return
        self._unreadable += 1
        if self._replies >= _REPLIES_TO_JUDGE and 2 * self._unreadable > self._replies:
            message = (
                f"{self._unreadable} of {self._replies} replies so far held no action, such as "
                f"{reply!r:.300}. Check the prompt, and that max_tokens leaves room to answer."
            )
            _log.warning("%s", message)
            self._has_warned = True

    async def _made_where_it_works(self) -> HostedEnv:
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

    async def _made(self, thread: threads.WorkerThread | None) -> HostedEnv:
        copy = HostedEnv(self._timeout, thread, self._forks)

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
