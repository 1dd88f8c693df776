"""Changes to the whole process that last only as long as the work that needs them."""

import contextlib
import functools
import gc
import logging
import os
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import Any

Change = Callable[..., contextlib.AbstractContextManager[None]]

_OBJECTS_PER_COLLECTION = 50_000


def shared(generator: Callable[..., Iterator[None]]) -> Change:
    """Makes a context manager for blocks that overlap in any order, on any threads.

    Of the blocks with equal arguments, the first makes the change and the last undoes it.
    """
    lock = threading.RLock()
    users: dict[Any, int] = {}
    undo: dict[Any, contextlib.ExitStack] = {}

    @contextlib.contextmanager
    @functools.wraps(generator)
    def change(*arguments: Any) -> Iterator[None]:
        with lock:
            if arguments not in users:
                stack = contextlib.ExitStack()
                stack.enter_context(contextlib.contextmanager(generator)(*arguments))
                undo[arguments], users[arguments] = stack, 0
            users[arguments] += 1
        try:
            yield
        finally:
            with lock:
                users[arguments] -= 1
                if not users[arguments]:
                    del users[arguments]
                    undo.pop(arguments).close()

    return change


@shared
def wrapped(owner: Any, name: str, wrap: Callable[[Any], Any]) -> Iterator[None]:
    """Replaces an attribute with `wrap` of it. A patch that others put on top of ours stays."""
    original = getattr(owner, name)
    setattr(owner, name, ours := wrap(original))
    yield
    if getattr(owner, name) is ours:
        setattr(owner, name, original)


@shared
def quieted(logger_name: str, level: int) -> Iterator[None]:
    logger = logging.getLogger(logger_name)
    before = logger.level
    logger.setLevel(level)
    yield
    logger.setLevel(before)


@shared
def rare_collections() -> Iterator[None]:
    """Collects garbage less often. Python's own rate stalls a busy run for a fifth of its time."""
    thresholds = gc.get_threshold()
    gc.set_threshold(thresholds[0] and max(thresholds[0], _OBJECTS_PER_COLLECTION))
    yield
    gc.set_threshold(*thresholds)


@contextlib.contextmanager
def with_variables(defaults: Mapping[str, str]) -> Iterator[None]:
    """Sets those environment variables that the user has not."""
    with contextlib.ExitStack() as stack:
        for name, setting in defaults.items():
            stack.enter_context(_with_variable(name, setting))
        yield


@shared
def _with_variable(name: str, setting: str) -> Iterator[None]:
    is_ours = name not in os.environ
    os.environ.setdefault(name, setting)
    yield
    if is_ours:
        os.environ.pop(name, None)
