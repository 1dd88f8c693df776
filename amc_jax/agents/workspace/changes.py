"""Changes to a tree's files: taking them from one tree, and making them in another."""

import base64
import os
import stat
import zlib
from collections.abc import Iterable
from typing import Any, NamedTuple

from amc_jax.agents.workspace import trees
from amc_jax.agents.workspace.paths import Move

_LARGEST_SEARCHED = 2**24  # Bytes. A larger file is copied without a look for paths in it.


class Change(NamedTuple):
    """The new state of one file.

    `content` is a file's bytes, a link's target, or else the path of a file that has them.
    """

    mode: int
    mtime_ns: int = 0
    content: bytes | str = b""


Changes = dict[str, Change | None]  # By relative path. None removes it.


def take(
    root: str,
    entries: trees.Listing,
    paths: Iterable[str],
    in_memory: bool,
    lost: set[str] | None = None,
) -> Changes:
    """What makes `paths` as they are under `root`. Unless `in_memory`, it refers to those files."""
    changes: Changes = dict.fromkeys(paths)
    for path in changes.keys() & entries.keys():
        entry, place = entries[path], f"{root}/{path}"
        content: bytes | str = b""
        with trees.reaching(path, lost):
            if stat.S_ISLNK(entry.mode):
                content = os.fsencode(os.readlink(place))
            elif stat.S_ISREG(entry.mode):
                content = _read(place) if in_memory else place
            changes[path] = Change(entry.mode, entry.mtime_ns, content)
    return changes


def make(changes: Changes, root: str, move: Move, lost: set[str] | None = None) -> None:
    """Applies the changes, and writes nothing outside `root`, whatever links are there."""
    modes: dict[str, int] = {}
    for path, change in sorted(changes.items()):
        place = os.path.normpath(f"{root}/{path}")
        folder = os.path.dirname(place)
        if trees.is_inside(folder, root) and os.path.realpath(folder) == folder:
            with trees.reaching(path, lost):
                _make_one(change, place, move, modes)
    for place, mode in sorted(modes.items(), reverse=True):
        os.chmod(place, stat.S_IMODE(mode))


def as_record(changes: Changes) -> dict[str, Any]:
    """Returns changes that were taken `in_memory` as plain data."""
    return {
        path: change and [*change[:2], base64.b64encode(zlib.compress(_bytes(change))).decode()]
        for path, change in changes.items()
    }


def from_record(record: dict[str, Any]) -> Changes:
    return {
        path: kept and Change(kept[0], kept[1], zlib.decompress(base64.b64decode(kept[2])))
        for path, kept in record.items()
    }


def _make_one(change: Change | None, place: str, move: Move, modes: dict[str, int]) -> None:
    """Folders stay writable. `modes` gets the mode that each should have in the end."""
    folder = os.path.dirname(place)
    if change is None and not os.path.isdir(folder):
        return
    os.makedirs(folder, exist_ok=True)
    if not os.access(folder, os.W_OK):
        modes[folder] = modes.get(folder) or os.stat(folder).st_mode
        os.chmod(folder, stat.S_IRWXU)
    if change is None:
        trees.remove(place)
    elif stat.S_ISDIR(change.mode):
        if os.path.islink(place) or not os.path.isdir(place):
            trees.remove(place)
            os.mkdir(place)
        modes[place] = change.mode
    else:
        _write(place, change, move)


def _write(place: str, change: Change, move: Move) -> None:
    """A plain file is written in place, since the agent may hold it open."""
    is_link = stat.S_ISLNK(change.mode)
    if is_link or not _is_own_file(place):
        trees.remove(place)
    if isinstance(change.content, str) and os.path.getsize(change.content) > _LARGEST_SEARCHED:
        with open(change.content, "rb") as old, open(place, "wb") as new:
            trees.copy_content(old.fileno(), new.fileno(), os.path.getsize(change.content))
    elif is_link:
        return os.symlink(move.in_file(_bytes(change)), place)
    else:
        content = move.in_file(_bytes(change))
        with open(place, "wb") as file:
            file.write(content)
    os.chmod(place, stat.S_IMODE(change.mode))
    os.utime(place, ns=(change.mtime_ns, change.mtime_ns))


def _is_own_file(place: str) -> bool:
    try:
        status = os.lstat(place)
    except FileNotFoundError:
        return False
    return stat.S_ISREG(status.st_mode) and status.st_nlink == 1 and os.access(place, os.W_OK)


def _bytes(change: Change) -> bytes:
    return _read(change.content) if isinstance(change.content, str) else change.content


def _read(path: str) -> bytes:
    with open(path, "rb") as file:
        return file.read()
