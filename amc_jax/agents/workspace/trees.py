"""Listing, copying and removing folder trees. Paths are strings, since `Path` doubles the cost."""

import contextlib
import errno
import os
import shutil
import stat
import subprocess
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


@contextlib.contextmanager
def reaching(path: str, lost: set[str] | None) -> Iterator[None]:
    """Skips a file that has vanished. Given `lost`, it notes one there that is out of reach."""
    try:
        yield
    except FileNotFoundError:
        pass
    except OSError as error:
        if lost is None or error.errno not in (errno.EACCES, errno.ENAMETOOLONG):
            raise
        lost.add(path)


def listing(root: str, lost: set[str] | None = None) -> Listing:
    """Links are not followed. Sockets, pipes and what vanishes meanwhile are left out."""
    found: Listing = {}
    folders = [""]
    for folder in folders:
        with reaching(folder, lost), os.scandir(f"{root}/{folder}") as items:
            for item in items:
                try:
                    status = item.stat(follow_symlinks=False)
                except OSError:
                    with reaching(folder + item.name, lost):
                        raise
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
            copy_content(old, new, entry.size)
            os.utime(new, ns=(entry.mtime_ns, entry.mtime_ns))
            if (status := os.fstat(new)).st_mode != entry.mode:  # The umask has changed it.
                os.fchmod(new, stat.S_IMODE(entry.mode))
                status = os.fstat(new)
            return _entry(status)
        finally:
            os.close(new)
    finally:
        os.close(old)


def copy_content(old: int, new: int, size: int) -> None:
    """Copies an open file into an empty one. A sparse file stays sparse."""
    (_copy_between_holes if _is_sparse(old, size) else _copy_bytes)(old, new, size)


def remove(path: str) -> None:
    """Removes a file, a link or a whole tree, even one with read-only folders."""
    if os.path.islink(path) or not os.path.isdir(path):
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            os.unlink(path)
        return
    with contextlib.suppress(RecursionError):
        shutil.rmtree(path, ignore_errors=True)
    if os.path.exists(path):  # These programs reach any depth.
        unlock = ["-type", "d", "!", "-perm", "-700", "-exec", "chmod", "u+rwx", "{}", ";"]
        for command in (["find", path, *unlock], ["rm", "-rf", path]):
            subprocess.run(command, capture_output=True, check=False)


def is_inside(path: str, folder: str) -> bool:
    return f"{path}/".startswith(f"{folder.rstrip('/')}/")


def _entry(status: os.stat_result) -> FileStat:
    return FileStat(status.st_mode, status.st_size, status.st_mtime_ns, status.st_ctime_ns)


def _is_sparse(file: int, size: int) -> bool:
    return size > _ONE_READ and os.fstat(file).st_blocks * 512 < size


def _copy_between_holes(old: int, new: int, size: int) -> None:
    os.ftruncate(new, size)
    end = 0
    while True:
        try:
            start = os.lseek(old, end, os.SEEK_DATA)
        except OSError as error:
            if error.errno == errno.ENXIO:  # Only a hole is left.
                return
            raise
        end = os.lseek(old, start, os.SEEK_HOLE)
        for file in (old, new):
            os.lseek(file, start, os.SEEK_SET)
        _copy_bytes(old, new, end - start)


def _copy_bytes(old: int, new: int, size: int) -> None:
    if size > _ONE_READ and hasattr(os, "copy_file_range"):
        with contextlib.suppress(OSError):  # On Btrfs and XFS this shares the blocks.
            while size > 0 and (copied := os.copy_file_range(old, new, size)):
                size -= copied
    while size > 0 and (data := os.read(old, min(size, _ONE_READ))):
        size -= len(data)
        while data:
            data = data[os.write(new, data) :]
