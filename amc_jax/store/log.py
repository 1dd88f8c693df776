"""An append-only JSON Lines file that a crash or a full disk cannot spoil."""

import asyncio
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from amc_jax import concurrency, files
from amc_jax.errors import InputError, RunStopped


def read_log(path: Path, newest_version: int) -> Iterator[dict[str, Any]]:
    """Every whole record. One that was being written when its process died is passed over."""
    if not path.exists():
        return
    with path.open("rb") as stream:
        for number, line in enumerate(stream, 1):
            if not line.strip():
                continue
            try:
                record = json.loads(line)
            except ValueError:
                if not line.endswith(b"\n"):
                    return
                raise InputError(
                    f"{path}, line {number} is damaged. Delete that line, and it will be redone."
                ) from None
            files.check_version(record, newest_version, f"{path}, line {number}")
            yield record


class Log:
    """Only the holder of the run folder's lock may open one."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._file = path.open("a+b", buffering=0)
        self._mend_tail()
        self._sync_lock = asyncio.Lock()
        self._written = self._synced = 0

    async def append(self, *records: dict[str, Any]) -> None:
        """Returns once the records are on disk. Concurrent appends share one fsync."""
        size = self._file.seek(0, os.SEEK_END)
        lines = (json.dumps(record, separators=(",", ":")) + "\n" for record in records)
        data = memoryview("".join(lines).encode())
        try:
            while data:
                data = data[self._file.write(data) :]
        except OSError as error:
            self._file.truncate(size)
            raise self._stopped(error) from None
        self._written += 1
        mine = self._written
        async with self._sync_lock:
            if self._synced < mine:
                written = self._written
                try:
                    await concurrency.call(os.fsync, self._file.fileno())
                except OSError as error:
                    raise self._stopped(error) from None
                self._synced = written

    def close(self) -> None:
        self._file.close()

    def _stopped(self, error: OSError) -> RunStopped:
        return RunStopped(f"Cannot write {self._path}: {error.strerror}. Free some space.")

    def _mend_tail(self) -> None:
        """Ends a last record that lacks only its newline, and cuts off one that is torn."""
        start, tail = self._file.seek(0, os.SEEK_END), b""
        while start and b"\n" not in tail:
            size = min(start, 2**20)
            start = self._file.seek(start - size)
            tail = self._file.read(size) + tail
        if last := tail.rpartition(b"\n")[2]:
            try:
                json.loads(last)
            except ValueError:
                self._file.truncate(start + len(tail) - len(last))
            else:
                self._file.write(b"\n")
