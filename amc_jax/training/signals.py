"""Lets all hosts of a training stop at the same update, whichever of them gets a signal."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils


class HeldSignals:
    """Ctrl-C and SIGTERM, held back while several hosts train. One host alone holds none."""

    def __init__(self) -> None:
        self._number = 0

    @contextlib.contextmanager
    def holding(self) -> Iterator[None]:
        """Holds them within the block, and then passes one on to its usual handler."""
        holds = jax.process_count() > 1 and threading.current_thread() is threading.main_thread()
        numbers = (signal.SIGINT, signal.SIGTERM) if holds else ()
        usual = {number: signal.signal(number, self._note) for number in numbers}
        try:
            yield
        finally:
            for number, handler in usual.items():
                signal.signal(number, handler)
            if self._number:
                signal.raise_signal(self._number)

    def has_any_host_one(self) -> bool:
        """Returns whether any host got a signal. All must call it at the same point."""
        if jax.process_count() == 1:
            return False
        with jax.set_mesh(None):
            number = int(multihost_utils.process_allgather(np.int32(self._number)).max())
        self._number = number or self._number
        return bool(number)

    def _note(self, number: int, frame: Any) -> None:
        self._number = self._number or number
