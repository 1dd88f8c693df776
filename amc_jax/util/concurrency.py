"""Running users' plain and async callbacks from one event loop."""

import asyncio
import contextvars
import functools
import inspect
import threading
from collections.abc import Callable, Coroutine, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ParamSpec, TypeVar

from amc_jax.util import threads

P = ParamSpec("P")
T = TypeVar("T")

# Threads start on demand. asyncio's own pool has so few that particles would queue for them.
_THREADS = threads.ThreadPool(512)
_CANCEL_TIMEOUT = 3.0
_CANCEL_GRACE = 0.1  # Enough for a clean-up that waits for nothing.
_winding_down: set[asyncio.Task[Any]] = set()  # A loop holds its tasks only weakly.


async def call(function: Callable[..., Any], *args: Any, waits_if_cancelled: bool = True) -> Any:
    """Calls a plain or async function. A plain one gets a thread.

    A thread cannot be stopped. With `waits_if_cancelled`, a cancelled call gives it time to end,
    since the caller may go on to close what it is using.
    """
    if not is_async(function):
        job = asyncio.wrap_future(running := _THREADS.submit(function, *args))
        try:
            result = await asyncio.shield(job)
        except asyncio.CancelledError:
            _THREADS.abandon(running)
            if waits_if_cancelled:
                await asyncio.wait([job], timeout=_CANCEL_TIMEOUT)
            job.cancel()
            raise
    else:
        result = function(*args)
    return await result if inspect.isawaitable(result) else result


def is_async(function: Callable[..., Any]) -> bool:
    while isinstance(function, functools.partial):
        function = function.func
    return any(map(inspect.iscoroutinefunction, (function, type(function).__call__)))


async def gather(coroutines: Iterable[Coroutine[Any, Any, T]]) -> list[T]:
    """Runs all at once. The first failure cancels the rest and is raised as itself.

    A `TaskGroup` would swallow a cancellation that comes together with a failure.
    """
    tasks = [asyncio.create_task(coroutine) for coroutine in coroutines]
    if not tasks:
        return []
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_EXCEPTION)
    finally:
        await _ended(tasks)
    failed = (task for task in tasks if task in done and not task.cancelled() and task.exception())
    return [task.result() for task in [*failed, *tasks]]


async def _ended(tasks: list[asyncio.Task[Any]]) -> None:
    """Cancels them, and waits for their clean-up even if it is cancelled itself."""
    running, cancellation = {task for task in tasks if task.cancel()}, None
    while running:
        try:
            _, running = await asyncio.wait(running)
        except asyncio.CancelledError as error:
            cancellation = error
    for task in tasks:
        retrieve(task)
    if cancellation:
        raise cancellation


def retrieve(task: asyncio.Future[Any]) -> None:
    """Marks a task's error as seen, for one that nobody may await."""
    _ = task.cancelled() or task.exception()


def run(coroutine: Coroutine[Any, Any, T]) -> T:
    """`asyncio.run` that also works where a loop is already running, as in a notebook."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        return _run_in_thread(coroutine)
    # With a factory, the thread's own event loop stays set.
    with threads.ALARM.armed(), asyncio.Runner(loop_factory=asyncio.new_event_loop) as runner:
        return runner.run(coroutine)


def cancelled_at_once(
    function: Callable[P, Coroutine[Any, Any, T]],
) -> Callable[P, Coroutine[Any, Any, T]]:
    """Wraps a coroutine so that its cancelled caller does not wait for a slow clean-up."""

    @functools.wraps(function)
    async def detached(*args: P.args, **kwargs: P.kwargs) -> T:
        task = asyncio.create_task(function(*args, **kwargs))
        try:
            return await asyncio.shield(task)
        except asyncio.CancelledError:
            task.cancel()
            _winding_down.add(task)
            task.add_done_callback(_winding_down.discard)
            await asyncio.wait([task], timeout=_CANCEL_GRACE)
            raise

    return detached


def sync_form(function: Callable[P, Coroutine[Any, Any, T]], name: str) -> Callable[P, T]:
    """Returns a plain function with the signature and docstring of an async one."""
    function = inspect.unwrap(function)  # After Ctrl-C, no loop is left for a later clean-up.

    @functools.wraps(function)
    def plain(*args: P.args, **kwargs: P.kwargs) -> T:
        return run(function(*args, **kwargs))

    plain.__name__ = plain.__qualname__ = name
    return plain


def _run_in_thread(coroutine: Coroutine[Any, Any, T]) -> T:
    started = threading.Event()
    tasks: list[Any] = []

    async def main() -> T:
        tasks.append(asyncio.current_task())
        started.set()
        return await coroutine

    with ThreadPoolExecutor(max_workers=1) as thread:
        job = thread.submit(contextvars.copy_context().run, lambda: asyncio.run(main()))
        try:
            return job.result()
        except KeyboardInterrupt:
            started.wait()
            tasks[0].get_loop().call_soon_threadsafe(tasks[0].cancel)
            raise
