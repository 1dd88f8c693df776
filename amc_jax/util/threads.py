"""Threads for users' code. They are daemons, so that one that hangs cannot keep a process alive."""

import contextlib
import contextvars
import ctypes
import os
import queue
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any

from amc_jax.errors import require

_IDLE_SECONDS = 5.0
_CLONE_FS = 0x200
_LIBC = ctypes.CDLL(None) if sys.platform == "linux" else None
_searching_processes: set[int] = set()

_Job = tuple[Future[Any], Callable[..., Any], tuple[Any, ...]]


def claim_process() -> None:
    """Refuses a forked child, which would wait for ever on threads that did not survive."""
    _searching_processes.add(os.getpid())
    require(
        len(_searching_processes) == 1,
        "This process was forked from one that had already run a search, and JAX does not work "
        'after that. Start it with multiprocessing.get_context("spawn"), or use threads.',
    )


def keep_own_directory() -> bool:
    """Makes `os.chdir` move this thread alone. Only Linux can, and a sandbox may forbid it."""
    return _LIBC is not None and _LIBC.unshare(_CLONE_FS) == 0


def _do(future: Future[Any], function: Callable[..., Any], args: tuple[Any, ...]) -> None:
    if future.set_running_or_notify_cancel():
        try:
            future.set_result(function(*args))
        except StopIteration as error:  # asyncio cannot pass it on, and would wait for ever.
            failure = RuntimeError("The function raised StopIteration.")
            failure.__cause__ = error
            future.set_exception(failure)
        except BaseException as error:
            future.set_exception(error)


class WorkerThread:
    """One thread that takes jobs in turn. It ends once all who hold it have let go.

    It starts with its maker's context variables.

    Attributes:
      directory: Its working directory after the last job.
    """

    def __init__(self, directory: str | None = None) -> None:
        self.directory = directory
        self._jobs: queue.SimpleQueue[_Job | None] = queue.SimpleQueue()
        self._holders = 1
        run = contextvars.copy_context().run
        threading.Thread(target=run, args=[self._work], name="amc-jax-copy", daemon=True).start()

    def submit(self, function: Callable[..., Any], *args: Any) -> Future[Any]:
        future: Future[Any] = Future()
        self._jobs.put((future, function, args))
        return future

    def hold(self) -> "WorkerThread":
        self._holders += 1
        return self

    def release(self) -> None:
        self._holders -= 1
        if not self._holders:
            self._jobs.put(None)

    def _work(self) -> None:
        if keep_own_directory() and self.directory:
            with contextlib.suppress(OSError):
                os.chdir(self.directory)
        while job := self._jobs.get():
            _do(*job)
            del job
            with contextlib.suppress(OSError):
                self.directory = os.getcwd()


class ThreadPool:
    """As many threads as there are jobs, up to `most`. Idle ones end."""

    def __init__(self, most: int) -> None:
        self._jobs: queue.SimpleQueue[_Job] = queue.SimpleQueue()
        self._lock = threading.Lock()
        self._most = most
        self._threads = self._unfinished = 0

    def submit(self, function: Callable[..., Any], *args: Any) -> Future[Any]:
        future: Future[Any] = Future()
        with self._lock:
            self._jobs.put((future, contextvars.copy_context().run, (function, *args)))
            self._unfinished += 1
            self._grow()
        return future

    def abandon(self, job: Future[Any]) -> None:
        """Gives a job up. If it hangs, another thread may take its place."""
        if not job.cancel():
            self._allow(1)
            job.add_done_callback(lambda _: self._allow(-1))

    def _allow(self, more: int) -> None:
        with self._lock:
            self._most += more
            self._grow()

    def _grow(self) -> None:
        if self._threads < min(self._unfinished, self._most):
            self._threads += 1
            threading.Thread(target=self._work, name="amc-jax", daemon=True).start()

    def _work(self) -> None:
        while True:
            try:
                _do(*self._jobs.get(timeout=_IDLE_SECONDS))
            except queue.Empty:
                with self._lock:
                    if self._unfinished < self._threads:
                        self._threads -= 1
                        return
            else:
                with self._lock:
                    self._unfinished -= 1


class Alarm:
    """A signal that breaks into a call on the main thread once it passes its deadline."""

    class Expired(BaseException):
        """A passed deadline. It is no Exception, so that the call cannot swallow it."""

    def __init__(self) -> None:
        self.deadline: float | None = None

    @contextlib.contextmanager
    def armed(self) -> Iterator[None]:
        """Does nothing off the main thread, or where each signal is missing or in use."""
        main, number = threading.main_thread(), _free_signal()
        if threading.current_thread() is not main or not number:
            yield
            return
        stop = threading.Event()

        def watch() -> None:
            while not stop.wait(0.1):
                if self._is_due():
                    signal.pthread_kill(main.ident or 0, number)

        watcher = threading.Thread(target=watch, daemon=True)
        signal.signal(number, self._ring)
        ours = _handler_of(number)
        watcher.start()
        try:
            yield
        finally:
            stop.set()
            watcher.join()
            if _handler_of(number) == ours:  # The user's code may have taken it meanwhile.
                signal.signal(number, signal.SIG_DFL)

    def _is_due(self) -> bool:
        return (deadline := self.deadline) is not None and time.monotonic() > deadline

    def _ring(self, number: int, frame: Any) -> None:
        if self._is_due():
            self.deadline = None
            raise self.Expired


def _free_signal() -> int | None:
    """Returns a signal that nobody else handles.

    By default SIGURG is ignored, so one that comes late or from elsewhere does no harm.
    """
    numbers = (getattr(signal, name, None) for name in ("SIGURG", "SIGUSR2"))
    return next((n for n in numbers if n and _handler_of(n) == (signal.SIG_DFL, None)), None)


def _handler_of(number: int) -> tuple[Any, int | None]:
    """Python's, and the system's. Only that shows one that C code has set, as faulthandler does."""
    in_system = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
    return signal.getsignal(number), in_system(number)


ALARM = Alarm()
