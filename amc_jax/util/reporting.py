"""Progress of long work: a bar on a terminal, and a line now and then everywhere else."""

import asyncio
import contextlib
import contextvars
import inspect
import logging
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from tqdm.auto import tqdm

from amc_jax.util import api_keys, process

_SECONDS_BETWEEN_LINES = 30.0
_REMEMBERED_WARNINGS = 256
_warned: dict[Any, Any] = {}
_log_file = contextvars.ContextVar[Path | None]("log file", default=None)
_log = logging.getLogger(__name__)


@contextlib.contextmanager
def progress(name: str, unit: str, total: int, done: int = 0) -> Iterator[Callable[..., None]]:
    """Yields a function to call after each unit of work. It may be given figures to show."""
    first, started = done, time.monotonic()
    due = started

    def advance(figures: str = "") -> None:
        nonlocal done, due
        done += 1
        bar.set_postfix_str(figures, refresh=False)
        bar.update()
        if (now := time.monotonic()) >= due or done == total:
            due = now + _SECONDS_BETWEEN_LINES
            parts = [f"{done:,} of {total:,} {unit}s", figures]
            if first + 1 < done < total:
                left = (now - started) / (done - first) * (total - done)
                parts.append(f"about {tqdm.format_interval(left)} left")
            level = logging.INFO if bar.disable else logging.DEBUG
            _log.log(level, "%s: %s.", name, ", ".join(filter(None, parts)))

    with tqdm(desc=name, unit=unit, initial=done, total=total, disable=None) as bar:
        yield advance


@contextlib.contextmanager
def copied_to(path: Path) -> Iterator[None]:
    """Appends the messages of this block's work to a file. Other handlers notice nothing."""
    token = _log_file.set(path)
    try:
        with _copying():
            yield
    finally:
        _log_file.reset(token)


@process.shared
def _copying() -> Iterator[None]:
    logger = logging.getLogger("amc_jax")
    handler = _FileCopy(logger.getEffectiveLevel(), logger.handlers, logger.propagate)
    level, handlers, propagate = logger.level, logger.handlers, logger.propagate
    logger.handlers, logger.propagate = [handler], False
    logger.setLevel(logging.DEBUG)
    yield
    handlers += [added for added in logger.handlers if added is not handler]
    logger.handlers, logger.propagate = handlers, propagate
    logger.setLevel(level)


class _FileCopy(logging.Handler):
    """A log handler that appends each message to the file of its run, and passes it on."""

    def __init__(self, level: int, handlers: list[logging.Handler], propagate: bool) -> None:
        super().__init__()
        self._onward = logging.Logger("amc_jax", level)
        self._onward.handlers, self._onward.parent = handlers, logging.root if propagate else None

    def emit(self, record: logging.LogRecord) -> None:
        if path := _log_file.get():
            line = f"{time.strftime('%Y-%m-%d %H:%M:%S')} {printable(record.getMessage())}\n"
            with contextlib.suppress(OSError), path.open("a", encoding="utf-8") as file:
                file.write(api_keys.hidden_in(line))
        if record.levelno >= self._onward.level:
            self._onward.handle(record)


class AboveBars(logging.StreamHandler):
    """A handler for standard error, which writes above a progress bar and not through it."""

    def emit(self, record: logging.LogRecord) -> None:
        with tqdm.external_write_mode(self.stream):
            super().emit(record)


def printable(text: str) -> str:
    """Replaces control characters, so that a server's words cannot drive the terminal."""
    return "".join(char if char.isprintable() or char == "\n" else "?" for char in text)


def warn(message: str) -> None:
    """A warning that points at the caller's own line, past our frames and the event loop's."""
    skipped = str(Path(__file__).parent.parent), str(Path(asyncio.__file__).parent)
    frame: Any = inspect.currentframe()
    while frame.f_back and frame.f_code.co_filename.startswith(skipped):
        frame = frame.f_back
    if len(_warned) > _REMEMBERED_WARNINGS:  # Python's own registry would grow without end.
        _warned.clear()
    where = frame.f_code.co_filename, frame.f_lineno, frame.f_globals.get("__name__", "")
    warnings.warn_explicit(message, UserWarning, *where, _warned)
