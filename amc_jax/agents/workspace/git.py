"""Finding git's data in a tree, and asking git about it."""

import os
import re
import shutil
import subprocess
from collections.abc import Iterable
from pathlib import Path

from amc_jax.agents.workspace import trees


def run(folder: str, *arguments: str, paths: Iterable[str] = (), **variables: str) -> str:
    """What git prints in `folder`, given `paths` as input. Without git, that is nothing."""
    if not shutil.which("git"):
        return ""
    done = subprocess.run(
        ["git", "-C", folder, *arguments],
        input=os.fsencode("".join(f"{path}\0" for path in paths)),
        capture_output=True,
        env=os.environ | variables,
        check=False,  # Callers pass folders that may be no usable repository.
    )
    return os.fsdecode(done.stdout).removesuffix("\n")


def listed(folder: str, *options: str) -> list[str]:
    """The tracked files under `folder`, or those that `options` ask for."""
    return run(folder, "ls-files", "-z", *options).split("\0")[:-1]


def pattern_for(path: str) -> str:
    """Returns the line of an ignore file that matches this path alone."""
    return "/" + re.sub(r"([][*?\\])", r"\\\1", path)


def work_trees(entries: trees.Listing) -> list[str]:
    """The folders that have a `.git`. The root is ""."""
    return [os.path.dirname(path) for path in entries if os.path.basename(path) == ".git"]


def data_folders(entries: trees.Listing) -> list[str]:
    """The folders that hold a repository or a linked worktree's state, whatever their names."""
    with_head = (path[:-4] for path in entries if os.path.basename(path) == "HEAD")
    return [
        prefix.removesuffix("/")
        for prefix in with_head
        if f"{prefix}commondir" in entries
        or {f"{prefix}objects", f"{prefix}refs"} <= entries.keys()
    ]


def repository_around(path: str) -> Path | None:
    """The nearest work tree or bare repository that holds `path`, or is `path`."""
    return next(filter(is_repository, [Path(path), *Path(path).parents]), None)


def is_repository(folder: Path) -> bool:
    is_bare = all(os.path.exists(folder / name) for name in ("HEAD", "objects", "refs"))
    return is_bare or os.path.exists(folder / ".git")
