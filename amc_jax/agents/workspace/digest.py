"""A digest of a user's folder, by which a stored result is known to be for the same files."""

import functools
import hashlib
import os
import stat

from amc_jax.agents.workspace import trees
from amc_jax.agents.workspace.base import in_run_folders
from amc_jax.util.content import digest_of

_CACHES = {".git", "__pycache__", ".pytest_cache", ".mypy_cache", ".ruff_cache"}


def of_folder(folder: str, seen: tuple[str, ...] = ()) -> str:
    """Covers the names and contents of its files, also behind links. Git's data is left out."""
    seen = (*seen, root := os.path.realpath(folder))
    entries = trees.listing(root, lost=set())
    left_out = in_run_folders(root, entries)
    parts: list[str] = []
    for path, entry in sorted(entries.items()):
        if path in left_out or stat.S_ISDIR(entry.mode) or _CACHES & {*path.split("/")}:
            continue
        real = os.path.realpath(f"{root}/{path}") if stat.S_ISLNK(entry.mode) else f"{root}/{path}"
        if os.path.isfile(real):
            status = os.stat(real)
            stamp = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
            parts += path, str(status.st_mode & stat.S_IXUSR), _of_file(real, stamp)
        elif any(trees.is_inside(real, one) for one in seen) or not _was_copied(real):
            parts += path, os.readlink(f"{root}/{path}")
        else:
            parts += path, of_folder(real, seen)
    return digest_of(parts)


def _was_copied(folder: str) -> bool:
    return os.path.isdir(folder) and not os.statvfs(folder).f_flag & os.ST_RDONLY


@functools.lru_cache(2**16)
def _of_file(path: str, stamp: tuple[int, ...]) -> str:
    """A file is read again only if its `stamp` has changed."""
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "blake2b").hexdigest()
