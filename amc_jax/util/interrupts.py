"""Makes sure that Ctrl-C and SIGTERM end a command, whatever a user's code is doing."""

import os
import signal
import socket
import sys
import threading
from typing import Any

# A clean stop gets this long before it is interrupted again, and again before the process exits.
_TIMEOUT = 6.0


class Interrupts:
    """The handling of Ctrl-C and SIGTERM during a command.

    A thread hears of each signal, since the main one may be stuck where no handler runs.
    """

    def __init__(self) -> None:
        self.received: list[int] = []
        self._over = threading.Event()

    @property
    def exit_code(self) -> int:
        return 128 + (self.received[0] if self.received else signal.SIGINT)

    def __enter__(self) -> "Interrupts":
        self._listener, self._waker = socket.socketpair()
        self._waker.setblocking(False)
        self._earlier = signal.set_wakeup_fd(self._waker.fileno(), warn_on_full_buffer=False)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        signal.signal(signal.SIGTERM, self._as_ctrl_c)
        self._usual_hook, sys.unraisablehook = sys.unraisablehook, self._on_unraisable
        threading.Thread(target=self._watch, daemon=True).start()
        return self

    def __exit__(self, *error: Any) -> None:
        self._over.set()
        sys.unraisablehook = self._usual_hook
        signal.set_wakeup_fd(self._earlier)
        self._waker.close()

    def _as_ctrl_c(self, number: int, frame: Any) -> None:
        self.received.append(number)
        signal.raise_signal(signal.SIGINT)

    def _on_unraisable(self, unraisable: Any) -> None:
        """Interrupts again if Python dropped the exception, as it does in a garbage collection."""
        if unraisable.exc_type is KeyboardInterrupt:
            threading.Thread(target=self._interrupt_after, args=(0.01,), daemon=True).start()
        else:
            self._usual_hook(unraisable)

    def _interrupt_after(self, seconds: float) -> None:
        if not self._over.wait(seconds):
            os.kill(os.getpid(), signal.SIGINT)

    def _watch(self) -> None:
        with self._listener:
            while (heard := self._listener.recv(1)) and heard[0] not in (
                signal.SIGINT,
                signal.SIGTERM,
            ):
                pass
            self.received += heard
            self._interrupt_after(_TIMEOUT)
            if not self._over.wait(_TIMEOUT):
                os.write(
                    2,
                    b"amc-jax: interrupted, and could not stop cleanly. What was stored is kept.\n",
                )
                os._exit(self.exit_code)
