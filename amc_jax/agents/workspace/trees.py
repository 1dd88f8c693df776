"""Listing, copying and removing folder trees. Paths are strings, since `Path` doubles the cost."""

import contextlib
import os
import shutil
import stat
from collections.abc import Iterator
from typing import NamedTuple

_ONE_READ = 2**17
_NEW_FILE = os.O_WRONLY | os.O_CREAT | os.O_EXCL


class FileStat(NamedTuple):
    """What shows that a file has changed. A folder has only its mode."""

    mode: int
    size: int = 0
    mtime_ns: int = 0
    ctime_ns: int = 0


Listing = dict[str, FileStat]  # By relative path. A folder comes before what it holds.


class Spare(NamedTuple):
    """A copy that is no longer needed, with its listing from when it was made."""

    root: str
    first: Listing

    def gives_up(self, path: str, target: str) -> bool:
        """Moves the file, if it is untouched. No folder moves: a process may still be in it."""
        try:
            if _entry(os.lstat(old := f"{self.root}/{path}")) != self.first.get(path):
                return False
            os.rename(old, target)
        except OSError:
            return False
        return True


def listing(root: str) -> Listing:
    """Links are not followed. Sockets, pipes and what vanishes meanwhile are left out."""
    found: Listing = {}
    folders = [""]
    for folder in folders:
        with contextlib.suppress(FileNotFoundError), os.scandir(f"{root}/{folder}") as items:
            for item in items:
                try:
                    status = item.stat(follow_symlinks=False)
                except FileNotFoundError:
                    continue
                if stat.S_ISDIR(status.st_mode):
                    found[folder + item.name] = FileStat(status.st_mode)
                    folders.append(f"{folder}{item.name}/")
                elif stat.S_ISREG(status.st_mode) or stat.S_ISLNK(status.st_mode):
                    found[folder + item.name] = _entry(status)
    return found


def differences(old: Listing, new: Listing) -> set[str]:
    return {path for path, entry in new.items() if old.get(path) != entry} | (old.keys() - new)


def copy(source: str, target: str, entries: Listing, spare: Spare | None = None) -> Listing:
    """Returns the listing of `target`. Moving a file from `spare` is quicker than making one."""
    made: Listing = {}
    os.makedirs(target, exist_ok=True)
    for path, entry in entries.items():
        old, new = f"{source}/{path}", f"{target}/{path}"
        if stat.S_ISDIR(entry.mode):
            os.mkdir(new)
            made[path] = entry
        elif stat.S_ISLNK(entry.mode):
            os.symlink(os.readlink(old), new)
            made[path] = _entry(os.lstat(new))
        elif spare and spare.gives_up(path, new):
            made[path] = _entry(os.lstat(new))
        else:
            with contextlib.suppress(FileNotFoundError):
                made[path] = copy_file(old, new, entry)
    for path, entry in reversed(made.items()):
        if stat.S_ISDIR(entry.mode):
            os.chmod(f"{target}/{path}", stat.S_IMODE(entry.mode))
    return made


def copy_file(source: str, target: str, entry: FileStat) -> FileStat:
    """Keeps the mode, and the time by which `make` and Python judge what they built from it."""
    old = os.open(source, os.O_RDONLY)
    try:
        new = os.open(target, _NEW_FILE, entry.mode & 0o777)
        try:
            _copy_content(old, new, entry.size)
            os.utime(new, ns=(entry.mtime_ns, entry.mtime_ns))
            if (status := os.fstat(new)).st_mode != entry.mode:  # The umask has changed it.
                os.fchmod(new, stat.S_IMODE(entry.mode))
                status = os.fstat(new)
            return _entry(status)
        finally:
            os.close(new)
    finally:
        os.close(old)


def remove(path: str) -> None:
    """A file, a link or a whole tree, even one with read-only folders."""
    if os.path.islink(path) or not os.path.isdir(path):
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            os.unlink(path)
        return
    shutil.rmtree(path, ignore_errors=True)
    if os.path.exists(path):
        for folder in _folders_in(path):
            with contextlib.suppress(OSError):
                os.chmod(folder, stat.S_IRWXU)
        shutil.rmtree(path, ignore_errors=True)


def is_inside(path: str, folder: str) -> bool:
    return f"{path}/".startswith(f"{folder.rstrip('/')}/")


def _entry(status: os.stat_result) -> FileStat:
    return FileStat(status.st_mode, status.st_size, status.st_mtime_ns, status.st_ctime_ns)


def _copy_content(old: int, new: int, size: int) -> None:
    if size > _ONE_READ and hasattr(os, "copy_file_range"):
        with contextlib.suppress(OSError):  # On Btrfs and XFS this shares the blocks.
            while os.copy_file_range(old, new, size):
                pass
            return
    while size > 0 and (data := os.read(old, _ONE_READ)):
        size -= len(data)
        while data:
            data = data[os.write(new, data) :]


def _folders_in(root: str) -> Iterator[str]:
    yield root
    for parent, names, _ in os.walk(root):
        yield from (f"{parent}/{name}" for name in names if not os.path.islink(f"{parent}/{name}"))
