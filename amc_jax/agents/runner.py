"""Runs an agent's function on a thread of its own, and stops it."""

import asyncio
import contextlib
import contextvars
import ctypes
import inspect
import logging
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from typing import Any

from amc_jax.agents.children import Children
from amc_jax.util import parsing, threads

_TIMEOUT = 1.0  # For an agent to give up by itself, and again after it has been made to.
_log = logging.getLogger(__name__)


class Dropped(BaseException):
    """The exception that ends an agent that swallows our refusals, or never asks again."""


class Runner:
    """One run of an agent's function, on a thread of its own.

    An async agent gets a loop of its own too, so that a blocking call in it stalls no other.
    """

    def __init__(self, function: Callable[[], Any], children: Children) -> None:
        self._children = children
        self._future: Future[tuple[Any, BaseException | None]] = Future()
        self._future.set_running_or_notify_cancel()
        self._task: asyncio.Task[Any] | None = None
        self._stopping = False
        self.ended = asyncio.wrap_future(self._future)
        self._thread = threading.Thread(
            target=contextvars.copy_context().run,
            args=[self._run, function],
            name="amc-jax-agent",
            daemon=True,
        )
        self._thread.start()

    def returned(self) -> Any:
        value, error = self.ended.result()
        if isinstance(error, (Exception, SystemExit)):
            raise error
        if error:
            raise RuntimeError(f"The agent was ended by {error!r}.") from error
        return value

    async def stop(self, refuse_requests: Callable[[], None]) -> None:
        """Stops the agent.

        Its processes go first, so that those of the agent's own clean-up can finish.
        """
        self._stopping = True
        try:
            await self._children.end()
        finally:
            refuse_requests()
        if self._task and not self.ended.done():
            with contextlib.suppress(RuntimeError):  # Its loop has just closed.
                self._task.get_loop().call_soon_threadsafe(self._task.cancel)
        await asyncio.wait([self.ended], timeout=_TIMEOUT)
        if not self._future.done():
            thread, error = ctypes.c_ulong(self._thread.ident or 0), ctypes.py_object(Dropped)
            ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, error)
            await self._children.end(even_unseen=True)
            await asyncio.wait([self.ended], timeout=_TIMEOUT)
        await self._children.end()
        if self.ended.done():
            self._thread.join(_TIMEOUT)
        else:
            _log.warning(
                "A dropped copy of the agent is blocked in a call. It ends when that returns."
            )

    def _run(self, function: Callable[[], Any]) -> None:
        outcome: tuple[Any, BaseException | None]
        threads.keep_own_directory()
        try:
            with self._children.adopting(), parsing.surviving_other_threads():
                result = function()
                if inspect.isawaitable(result):
                    result = asyncio.run(self._await(result))
            outcome = result, None
        except BaseException as error:
            outcome = None, error
        self._future.set_result(outcome)

    async def _await(self, result: Awaitable[Any]) -> Any:
        self._task = asyncio.current_task()
        if self._stopping and self._task:
            self._task.cancel()
        return await result
