"""An append-only JSON Lines file that a crash or a full disk cannot spoil."""

import asyncio
import json
import os
import threading
import weakref
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from amc_jax.errors import InputError, RunStopped
from amc_jax.util import api_keys, concurrency, files


def read_log(path: Path, newest_version: int) -> Iterator[dict[str, Any]]:
    """Yields every whole record. One that a crash cut off is passed over."""
    return (record for _, record in index_log(path, newest_version))


def record_at(path: Path, offset: int) -> dict[str, Any]:
    with path.open("rb") as stream:
        stream.seek(offset)
        return json.loads(stream.readline())


def index_log(path: Path, newest_version: int) -> Iterator[tuple[int, dict[str, Any]]]:
    """Yields every whole record, with its offset."""
    if not path.exists():
        return
    end = 0
    with path.open("rb") as stream:
        for number, line in enumerate(stream, 1):
            end += len(line)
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
            yield end - len(line), record


class Log:
    """An append-only file of JSON records.

    Only the holder of the run folder's lock may write to one. Threads may share it.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._file = path.open("a+b", buffering=0)
        weakref.finalize(self, self._file.close)
        self._mend_tail()
        self._write_lock = threading.Lock()
        self._syncing: dict[asyncio.AbstractEventLoop, asyncio.Task[None]] = {}
        self._written = self._synced = 0

    async def append(self, *records: Mapping[str, Any]) -> int:
        """Returns their offset once they are on disk."""
        offset = self.write(*records)
        await self.sync()
        return offset

    def write(self, *records: Mapping[str, Any]) -> int:
        """Returns their offset. They outlive the process now, and a power cut after `sync`."""
        lines = (json.dumps(record, separators=(",", ":")) + "\n" for record in records)
        data = memoryview(api_keys.hidden_in("".join(lines)).encode())
        with self._write_lock:
            offset = self._file.seek(0, os.SEEK_END)
            try:
                while data:
                    data = data[self._file.write(data) :]
            except OSError as error:
                self._file.truncate(offset)
                raise self._stopped(error) from None
            self._written += 1
        return offset

    async def sync(self) -> None:
        """The calls on one event loop share each fsync, and go on together."""
        mine, loop = self._written, asyncio.get_running_loop()
        while self._synced < mine:
            task = self._syncing.get(loop)
            if task is None or task.done():
                task = self._syncing[loop] = loop.create_task(concurrency.call(self._sync))
                task.add_done_callback(self._forget)
            await asyncio.shield(task)

    def _forget(self, task: asyncio.Task[None]) -> None:
        concurrency.retrieve(task)  # Its callers may all have been cancelled.
        if self._syncing.get(task.get_loop()) is task:
            del self._syncing[task.get_loop()]

    def _sync(self) -> None:
        written = self._written
        try:
            os.fsync(self._file.fileno())
        except OSError as error:
            raise self._stopped(error) from None
        self._synced = max(self._synced, written)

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
