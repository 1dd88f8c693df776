"""Which episode a request means, and which episodes are running or have been answered.

The nth time that a process asks for a task is that task's nth slot, so a program that is run again
gets each of its results back. A batch counts by itself, so one that is repeated gets them back too.
A slot's episodes are numbered, and the newest finished one counts.
"""

import asyncio
import collections
import contextlib
import dataclasses
import threading
import time
import uuid
import weakref
from collections.abc import AsyncIterator
from typing import Any

from amc_jax.agents.files import WORKSPACE, has_changed
from amc_jax.errors import require
from amc_jax.protocols import derive_seed
from amc_jax.solver.identity import is_told_by_its_text, label_of
from amc_jax.solver.journal import Journal
from amc_jax.store.records import EpisodeRecord
from amc_jax.util.content import Content, Snapshot, digest_of

_WINDING_DOWN_TIMEOUT = 10.0
_ALL: "weakref.WeakSet[Episodes]" = weakref.WeakSet()  # Of this process.
_ALL_LOCK = threading.Lock()


@dataclasses.dataclass
class Episode:
    """One request to a solver, under the name that the folder knows it by.

    Attributes:
      name: As `identity/slot/number`. Its replies and its record are stored under it.
      label: The task in words.
      stream: Seeds its samples.
      others: How many other episodes were running when it began.
      earlier: An outcome of it in the folder, in which attempts were lost or the budget ran out.
      record: Its outcome, once it has one. It is there at once if the folder has it.
    """

    name: str
    label: str
    stream: int
    others: int = 0
    earlier: EpisodeRecord | None = None
    record: EpisodeRecord | None = None


class Episodes:
    """The episodes of one solver. Threads and event loops may share it."""

    def __init__(self, journal: Journal, seed: int) -> None:
        self._journal = journal
        self._seed = seed
        self._lock = threading.Lock()
        self._asked: collections.Counter[str] = collections.Counter()
        self._unanswered: dict[str, set[int]] = {}
        self._running: dict[str, asyncio.Task[Any]] = {}
        self._holders: weakref.WeakSet[asyncio.Task[Any]] = weakref.WeakSet()
        self._secret = uuid.uuid4().hex
        with _ALL_LOCK:
            _ALL.add(self)
        if not self._is_winding_down(""):
            with journal.held():  # Refuses a wrong folder now, and not at the first task.
                pass

    @contextlib.asynccontextmanager
    async def open(
        self, task: Snapshot, key: Any, fresh: bool, batch: collections.Counter[str] | None = None
    ) -> AsyncIterator[Episode]:
        """Holds the folder. If the episode ends without a whole record, its slot is asked again.

        `batch` counts how often the same call has asked for each task.
        """
        label = label_of(task)
        known_by = task.content.digest if key is None else _digest_of_key(key)
        identity = digest_of([self._journal.settings, known_by or self._secret + label])
        deadline = time.monotonic() + _WINDING_DOWN_TIMEOUT
        while self._is_winding_down(identity) and time.monotonic() < deadline:
            await asyncio.sleep(0.01)
        # A task that cannot be recognised gets a new slot each time, and never resumes another's.
        is_counted = key is None and not (fresh and known_by)
        with self._journal.held():
            with self._lock:
                if batch is not None and key is None and known_by and self._journal.is_durable:
                    batch[identity] += 1
                    slot = self._take(identity, batch[identity])
                else:
                    slot = self._take(identity, self._next_slot(identity)) if is_counted else 1
            episode = None
            try:
                with self._lock:
                    episode = self._episode(identity, slot, label, task, key, fresh)
                yield episode
            finally:
                with self._lock:
                    is_whole = episode and episode.record and not episode.record.get("incomplete")
                    if episode:
                        self._running.pop(episode.name, None)
                    if is_counted and known_by and not is_whole:
                        self._unanswered.setdefault(identity, set()).add(slot)

    def _next_slot(self, identity: str) -> int:
        return min(self._unanswered.get(identity, ()), default=self._asked[identity] + 1)

    def _take(self, identity: str, slot: int) -> int:
        self._asked[identity] = max(self._asked[identity], slot)
        if others := self._unanswered.pop(identity, set()) - {slot}:
            self._unanswered[identity] = others
        return slot

    def _episode(
        self, identity: str, slot: int, label: str, task: Snapshot, key: Any, fresh: bool
    ) -> Episode:
        journal, slot_name = self._journal, f"{identity}/{slot}"
        title = label + (f" (time {slot})" if slot > 1 else "")
        if key is None and is_told_by_its_text(task):
            journal.adopt(title, slot_name)
        number, record = journal.newest(slot_name)
        fresh = fresh or bool(record and has_changed(record.get(WORKSPACE)))
        is_rerun = bool(record and record.get("incomplete") and not fresh)
        if record and not (fresh or is_rerun):
            return Episode("", label, 0, record=record)
        number += bool(record and fresh)
        while (name := f"{slot_name}/{number}") in self._running or has_changed(
            journal.ledger.noted(name, WORKSPACE)
        ):
            number += 1
        running = asyncio.current_task()
        assert running
        self._running[name] = running
        self._holders.add(running)
        more = () if key is None and not number else (key is not None and identity, number)
        stream = derive_seed("evaluate", self._seed, title, *more)
        return Episode(name, label, stream, len(self._running) - 1, record if is_rerun else None)

    def _is_winding_down(self, identity: str) -> bool:
        """Whether a cancelled episode still holds this task or, in another solver, the folder."""
        with _ALL_LOCK:
            sharing = [e for e in _ALL if e is self or self._journal.shares_folder(e._journal)]
        # A batch holds thousands of episodes in one task, so look at the tasks first.
        if not any(task.cancelling() for other in sharing for task in list(other._holders)):
            return False
        return any(
            task.cancelling() and (other is not self or name.startswith(identity))
            for other in sharing
            for name, task in list(other._running.items())
        )


def _digest_of_key(key: Any) -> str:
    digest = Content(("key", key)).digest
    require(digest, f"A key must be plain data, such as a text or a number, not {key!r:.80}.")
    return str(digest)
