"""A user's folder as it was when a search began. All its copies start from there."""

import contextlib
import glob
import itertools
import json
import os
import re
import tempfile
import weakref
from pathlib import Path
from typing import Any

import filelock

from amc_jax.agents.workspace import changes, detaching, git, trees
from amc_jax.agents.workspace.paths import PREFIX, Move
from amc_jax.errors import InputError, RunStopped, require

_LOCK, _FIRST = "lock", "000000"


class Base:
    """A copy of the user's folder, from which every workspace starts.

    Its temporary folder also holds the copies, each at a path of the same length.

    Attributes:
      originals: The user's folder as it was named, and with its links resolved.
      name: Of every copy's folder. It needs no quotes in a shell.
      folder, entries: The files to start from.
      remove: Removes it with all its copies.
    """

    def __init__(self, original: Any) -> None:
        require(
            isinstance(original, (str, os.PathLike)) and os.path.isdir(original),
            f"workspace must be a folder that exists, not {original!r:.200}.",
        )
        self.originals = os.path.abspath(original), os.path.realpath(original)
        temporary = os.path.realpath(tempfile.gettempdir())
        require(
            not trees.is_inside(temporary, self.originals[1]),
            f"The workspace holds {temporary}, where its copies would go. Set TMPDIR to a folder "
            "outside it.",
        )
        name = re.sub(r"[^\w.-]", "_", os.path.basename(self.originals[0]), flags=re.ASCII)
        # A temporary folder has another name in each run, and a resumed run must ask the same.
        self.name = "work" if re.fullmatch(r"tmp\w{8}", name) else name
        _sweep(temporary)
        self._root = tempfile.mkdtemp(prefix=PREFIX, dir=temporary)
        lock = filelock.FileLock(f"{self._root}/{_LOCK}", thread_local=False)
        lock.acquire()
        self.remove = weakref.finalize(self, _remove, self._root, lock, os.getpid())
        self._is_in_repository = git.repository_around(temporary) is not None
        self._numbers = itertools.count(1)
        self._spares: list[trees.Spare] = []
        self.folder = f"{self._root}/{_FIRST}/{self.name}"
        try:
            self._fill()
        except BaseException:
            self.remove()
            raise

    def new_place(self) -> str:
        os.mkdir(place := f"{self._root}/{next(self._numbers):06}")
        self._fence(place)
        return place

    def copy_to(self, folder: str) -> trees.Listing:
        spare = None
        with contextlib.suppress(IndexError):
            spare = self._spares.pop()
        made = trees.copy(self.folder, folder, self.entries, spare)
        if spare:
            trees.remove(os.path.dirname(spare.root))
        if not self._with_paths:
            return made
        settings = changes.take(self.folder, self.entries, self._with_paths, in_memory=False)
        changes.make(settings, folder, self.moved_to(folder))
        return trees.listing(folder)

    def take_back(self, folder: str, first: trees.Listing) -> None:
        """Keeps a dropped copy, so that a fork can use its untouched files."""
        with contextlib.suppress(OSError):
            os.rename(folder, spare := f"{self.new_place()}/{self.name}")
            self._spares.append(trees.Spare(spare, first))

    def moved_to(self, folder: str) -> Move:
        return Move(dict.fromkeys(self.originals, folder))

    def _fence(self, place: str) -> None:
        """Git stops at a `.git` that it cannot read, and so never finds one around TMPDIR."""
        if self._is_in_repository:
            Path(place, ".git").touch()

    def _fill(self) -> None:
        original = self.originals[1]
        try:
            found = trees.listing(original)
            left_out = in_run_folders(original, found)
            wanted = {path: entry for path, entry in found.items() if path not in left_out}
            entries = trees.copy(original, self.folder, wanted)
            self._fence(os.path.dirname(self.folder))
            detaching.detach(original, self.folder, entries, left_out)
        except PermissionError as error:
            raise InputError(
                f"Cannot copy {error.filename} from the workspace. Make it readable, or move it."
            ) from None
        except OSError as error:
            raise cannot_copy(error) from None
        self.entries = trees.listing(self.folder)
        candidates = detaching.files_with_paths(self.entries)
        self._with_paths = [
            path
            for path, found in changes.take(self.folder, self.entries, candidates, True).items()
            if found and any(os.fsencode(o) in os.fsencode(found.content) for o in self.originals)
        ]


def cannot_copy(error: OSError) -> RunStopped:
    return RunStopped(f"Cannot copy the workspace: {error}. Free some space, or set TMPDIR.")


def in_run_folders(original: str, entries: trees.Listing) -> set[str]:
    """Returns the paths in our run folders, which would show a copy what other attempts did."""
    runs = [os.path.dirname(path) for path in entries if _is_manifest(original, path)]
    require("" not in runs, f"The workspace {original} is a run folder. Keep runs in another one.")
    return {path for run in runs for path in entries if trees.is_inside(path, run)}


def _is_manifest(root: str, path: str) -> bool:
    if os.path.basename(path) == "run.json":
        with contextlib.suppress(OSError, ValueError, AttributeError):
            return json.loads(Path(root, path).read_bytes()).keys() >= {"version", "stages"}
    return False


def _remove(root: str, lock: filelock.BaseFileLock, owner: int) -> None:
    if os.getpid() == owner:  # A forked child must leave its parent's copies alone.
        trees.remove(root)
        lock.release()


def _sweep(temporary: str) -> None:
    """Removes what killed processes left. A root gets its first folder only once it is locked."""
    for first in glob.glob(f"{glob.escape(temporary)}/{PREFIX}*/{_FIRST}"):
        root = os.path.dirname(first)
        with contextlib.suppress(OSError):  # Its owner lives, and holds the lock.
            if os.lstat(root).st_uid == os.getuid() and not os.path.islink(root):
                with filelock.FileLock(f"{root}/{_LOCK}", blocking=False):
                    trees.remove(root)
