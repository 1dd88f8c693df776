"""The processes that a copy of an agent starts. They end with it, even if we are killed."""

import contextlib
import contextvars
import functools
import os
import secrets
import subprocess
import sys
import threading
from typing import Any

import psutil

from amc_jax.agents import reaper
from amc_jax.agents.workspace import pushes
from amc_jax.util import concurrency, process

_VARIABLE = "AMC_JAX_COPY"
_ARGUMENTS_BEFORE_ENV = 10  # Of `Popen`.
_SECRET = secrets.token_hex(8)

_parent: contextvars.ContextVar["Children | None"] = contextvars.ContextVar("parent", default=None)
_lock = threading.Lock()
_reaper: subprocess.Popen[bytes] | None = None
_starts = 0


class Children:
    """The processes that one copy of an agent has started.

    Attributes:
      mark: A secret that its processes hold in their environment. It is part of `base_url` too.
    """

    def __init__(self, may_push: bool) -> None:
        self.may_push = may_push
        self.mark = _own_mark() + secrets.token_hex(16)
        self._starts_before = _starts

    def adopting(self) -> contextlib.AbstractContextManager[None]:
        """Marks the processes that the agent's own thread starts while the agent runs."""
        _parent.set(self)
        return process.wrapped(subprocess.Popen, "__init__", _marking)

    async def end(self, even_unseen: bool = False) -> None:
        """Ends its processes. The slow search for them is skipped if `Popen` was not used."""
        if even_unseen or _starts > self._starts_before:
            await concurrency.call(reaper.end_marked, self.mark, psutil.Process().create_time())


def _own_mark() -> str:
    """Begins the mark of each copy in this process. A forked process has another."""
    return f"{_SECRET}{os.getpid():08x}"


def _marking(start: Any) -> Any:
    """A process that outlives its parent can only be known by what it inherited."""

    @functools.wraps(start)
    def marking(self: Any, *args: Any, **options: Any) -> None:
        global _starts
        _starts += 1
        if (parent := _parent.get()) and len(args) <= _ARGUMENTS_BEFORE_ENV:
            contextvars.Context().run(_start_reaper)
            given = options.get("env")
            options["env"] = {**(os.environ if given is None else given), _VARIABLE: parent.mark}
            if not parent.may_push:
                options["env"] = pushes.forbidding(options["env"])
        start(self, *args, **options)

    return marking


def _start_reaper() -> None:
    """Starts the process that ends our agents' children if we die.

    It reads our mark from a pipe, which closes when this process ends in any way.
    """
    global _reaper
    with _lock:
        if _reaper is None and hasattr(os, "fork"):
            _reaper = subprocess.Popen(
                [sys.executable, "-P", reaper.__file__, str(psutil.Process().create_time())],
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                cwd="/",
                start_new_session=True,
            )
            assert _reaper.stdin is not None
            _reaper.stdin.write(_own_mark().encode())
            _reaper.wait()  # It goes on in the background.
