"""Running users' plain and async callbacks from one event loop."""

import asyncio
import contextlib
import functools
import gc
import inspect
import threading
from collections.abc import Callable, Coroutine, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ParamSpec, TypeVar

from amc_jax.plumbing import threads

P = ParamSpec("P")
T = TypeVar("T")

# Threads start on demand. asyncio's own pool has so few that particles would queue for them.
_THREADS = threads.Pool(512)
_CANCEL_PATIENCE = 3.0
_OBJECTS_PER_COLLECTION = 50_000


async def call(function: Callable[..., Any], *args: Any, blocking: bool = True) -> Any:
    """Calls a plain or async function. A plain one that may block gets a thread."""
    if blocking and not is_async(function):
        job = asyncio.wrap_future(_THREADS.submit(function, *args))
        try:
            result = await asyncio.shield(job)
        except asyncio.CancelledError:
            # A thread cannot be stopped, and its caller may go on to close what it is using.
            await asyncio.wait([job], timeout=_CANCEL_PATIENCE)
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
    """Runs all at once. The first failure cancels the rest and is raised as itself."""
    try:
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(coroutine) for coroutine in coroutines]
    except BaseExceptionGroup as failures:
        failure = failures.exceptions[0]
    else:
        return [task.result() for task in tasks]
    raise failure


def run(coroutine: Coroutine[Any, Any, T]) -> T:
    """`asyncio.run` that also works where a loop is already running, as in a notebook."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        return _run_in_thread(coroutine)
    with threads.ALARM.armed():
        return asyncio.run(coroutine)


def sync_form(function: Callable[P, Coroutine[Any, Any, T]], name: str) -> Callable[P, T]:
    """A plain function with the signature and docstring of an async one."""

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
        job = thread.submit(asyncio.run, main())
        try:
            return job.result()
        except KeyboardInterrupt:
            started.wait()
            tasks[0].get_loop().call_soon_threadsafe(tasks[0].cancel)
            raise


@contextlib.contextmanager
def rare_collections() -> Iterator[None]:
    """At Python's default rate, collecting garbage stalls a busy run for a fifth of its time."""
    thresholds = gc.get_threshold()
    gc.set_threshold(thresholds[0] and max(thresholds[0], _OBJECTS_PER_COLLECTION))
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


class Limiter:
    """Calling it gives a semaphore for the running loop. Those of closed loops are dropped."""

    def __init__(self, places: int) -> None:
        self._places = places
        self._by_loop: dict[asyncio.AbstractEventLoop, asyncio.Semaphore] = {}

    def __call__(self) -> asyncio.Semaphore:
        loop = asyncio.get_running_loop()
        if loop not in self._by_loop:
            for closed in [other for other in list(self._by_loop) if other.is_closed()]:
                self._by_loop.pop(closed, None)
            self._by_loop[loop] = asyncio.Semaphore(self._places)
        return self._by_loop[loop]
