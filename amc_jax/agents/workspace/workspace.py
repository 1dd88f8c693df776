"""One copy's folder: what has changed in it, and how a fork gets the same."""

import threading
import time
from collections.abc import Iterable
from typing import NamedTuple

from amc_jax.agents.workspace import changes, trees
from amc_jax.agents.workspace.base import Base
from amc_jax.agents.workspace.changes import Changes
from amc_jax.agents.workspace.paths import SHOWN_PLACE, Move

_CLOCK_TICK_NS = 20_000_000  # A file that is written twice within it may keep its time stamps.


class Mark(NamedTuple):
    """A workspace's listing at one moment, from which later changes are found."""

    entries: trees.Listing
    just_written: set[str]


class FilesSnapshot(NamedTuple):
    """How a copy differed from the base, with those files set aside.

    Attributes:
      owner: The place of the copy, which its files may name.
      lost: The paths that could not be read, or were too long.
    """

    place: str
    owner: str
    changes: Changes
    lost: set[str]

    def remove(self) -> None:
        trees.remove(self.place)


class Workspace:
    """The folder of one copy of an agent.

    Attributes:
      place: The folder around `folder`. No other copy uses it.
      to_model, from_model, to_original: Each rewrites the paths in a text.
    """

    def __init__(self, base: Base) -> None:
        self.place = base.new_place()
        self.folder = f"{self.place}/{base.name}"
        self.to_model = Move({self.place: SHOWN_PLACE})
        self.from_model = Move(
            {SHOWN_PLACE: self.place} | dict.fromkeys(base.originals, self.folder)
        )
        self.to_original = Move({self.folder: base.originals[0]})
        self._base = base
        self._first = base.copy_to(self.folder)
        self._lock = threading.Lock()  # Tools may run side by side.

    def mark(self) -> Mark:
        recently, entries = time.time_ns() - _CLOCK_TICK_NS, trees.listing(self.folder, lost=set())
        return Mark(entries, {path for path, entry in entries.items() if entry.mtime_ns > recently})

    def changes_since(self, mark: Mark, most_bytes: int) -> tuple[set[str], Changes | None]:
        """The paths that changed, and the changes themselves if they are small enough."""
        now = trees.listing(self.folder, lost=set())
        paths = trees.differences(mark.entries, now) | mark.just_written
        if sum(now[path].size for path in paths & now.keys()) > most_bytes:
            return paths, None
        return paths, changes.take(self.folder, now, paths, in_memory=True, lost=set())

    def make(self, made: Changes, move: Move) -> None:
        with self._lock:
            changes.make(made, self.folder, move, lost=set())

    def snapshot(self) -> FilesSnapshot:
        lost: set[str] = set()
        now, place = trees.listing(self.folder, lost), self._base.new_place()
        taken = changes.take(self.folder, now, trees.differences(self._first, now), False, lost)
        for number, (path, change) in enumerate(taken.items()):
            if change and isinstance(change.content, str):
                taken[path] = None
                with trees.reaching(path, lost):
                    trees.copy_file(change.content, f"{place}/{number}", now[path])
                    taken[path] = change._replace(content=f"{place}/{number}")
        return FilesSnapshot(place, self.place, taken, lost)

    def restore(
        self, snapshot: FilesSnapshot, move: Move, paths: Iterable[str] | None = None
    ) -> None:
        """Makes `paths`, or else the whole folder, as the snapshot's owner had them."""
        if paths is None:
            own = trees.differences(self._first, trees.listing(self.folder, lost=set()))
            paths = own | snapshot.changes.keys()
        base, wanted = self._base, set(paths)
        undone = changes.take(base.folder, base.entries, wanted - snapshot.changes.keys(), False)
        self.make(undone, base.moved_to(self.folder))
        self.make({path: snapshot.changes[path] for path in wanted - undone.keys()}, move)

    def remove(self, is_dropped: bool = False) -> None:
        if is_dropped:
            self._base.take_back(self.folder, self._first)
        trees.remove(self.place)
