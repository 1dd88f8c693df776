"""Ends the processes that carry a mark. As a program, it does so once its parent has gone.

It imports nothing of ours, so that it starts at once.
"""

import contextlib
import os
import sys
import time

import psutil

_GRACE = 0.3  # Seconds between asking a process to end and making it.


def end_marked(mark: str, born_after: float) -> None:
    """The mark may be in a process's environment or command line, or in an ancestor's."""
    marked = _marked(mark, born_after)
    _signal(marked, "terminate")
    deadline = time.monotonic() + _GRACE
    while any(map(_is_alive, marked)):
        if time.monotonic() > deadline:
            return _signal([*marked, *_marked(mark, born_after)], "kill")
        time.sleep(0.005)


def _marked(mark: str, born_after: float) -> list[psutil.Process]:
    found = []
    for pid in set(psutil.pids()) - {os.getpid()}:
        with contextlib.suppress(psutil.Error, OSError):
            process = psutil.Process(pid)
            if process.create_time() >= born_after and any(
                mark in text for text in (*process.cmdline(), *process.environ().values())
            ):
                found += [process, *process.children(recursive=True)]
    return found


def _signal(processes: list[psutil.Process], how: str) -> None:
    for process in processes:
        with contextlib.suppress(psutil.Error):
            getattr(process, how)()


def _is_alive(process: psutil.Process) -> bool:
    """Waiting for it would take its exit status from the code that started it."""
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


if __name__ == "__main__" and not os.fork():
    end_marked(sys.stdin.read(), float(sys.argv[1]))
