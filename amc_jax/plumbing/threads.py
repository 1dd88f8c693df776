"""Threads for users' code. They are daemons, so that one that hangs cannot keep a process alive."""

import contextlib
import queue
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any

_IDLE_SECONDS = 5.0

_Job = tuple[Future[Any], Callable[..., Any], tuple[Any, ...]]


def _do(future: Future[Any], function: Callable[..., Any], args: tuple[Any, ...]) -> None:
    if future.set_running_or_notify_cancel():
        try:
            future.set_result(function(*args))
        except BaseException as error:
            future.set_exception(error)


class WorkerThread:
    """One thread that takes jobs in turn. It ends once all who hold it have let go."""

    def __init__(self) -> None:
        self._jobs: queue.SimpleQueue[_Job | None] = queue.SimpleQueue()
        self._holders = 1
        threading.Thread(target=self._work, name="amc-jax-copy", daemon=True).start()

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
        while job := self._jobs.get():
            _do(*job)
            del job


class Pool:
    """As many threads as there are jobs, up to `most`. Idle ones end."""

    def __init__(self, most: int) -> None:
        self._jobs: queue.SimpleQueue[_Job] = queue.SimpleQueue()
        self._lock = threading.Lock()
        self._most = most
        self._threads = self._unfinished = 0

    def submit(self, function: Callable[..., Any], *args: Any) -> Future[Any]:
        future: Future[Any] = Future()
        with self._lock:
            self._jobs.put((future, function, args))
            self._unfinished += 1
            if self._threads < min(self._unfinished, self._most):
                self._threads += 1
                threading.Thread(target=self._work, name="amc-jax", daemon=True).start()
        return future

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
    """Breaks into a call on the main thread that passes its deadline, by a signal."""

    class Expired(BaseException):
        """Not an Exception, so that the call cannot swallow it."""

    def __init__(self) -> None:
        self.deadline: float | None = None

    @contextlib.contextmanager
    def armed(self) -> Iterator[None]:
        """Does nothing off the main thread, or where the signal is missing or in use."""
        main, number = threading.main_thread(), getattr(signal, "SIGUSR2", None)
        if threading.current_thread() is not main or not number or signal.getsignal(number):
            yield
            return
        stop = threading.Event()

        def watch() -> None:
            while not stop.wait(0.1):
                if self._is_due():
                    signal.pthread_kill(main.ident or 0, number)

        watcher = threading.Thread(target=watch, daemon=True)
        signal.signal(number, self._ring)
        watcher.start()
        try:
            yield
        finally:
            stop.set()
            watcher.join()
            signal.signal(number, signal.SIG_DFL)

    def _is_due(self) -> bool:
        return (deadline := self.deadline) is not None and time.monotonic() > deadline

    def _ring(self, number: int, frame: Any) -> None:
        if self._is_due():
            self.deadline = None
            raise self.Expired


ALARM = Alarm()
