"""Cuts the ties that lead from a copy of a folder back into the original."""

import contextlib
import os
import re
import shutil
import stat
import subprocess
from pathlib import Path

from amc_jax.agents.workspace import trees

# Files in which git and Python environments keep absolute paths.
_SETTINGS = re.compile(
    r"(?:^|/)(?:\.git|\.git/(?:.+/)?(?:config|gitdir|config\.worktree)|pyvenv\.cfg"
    r"|[^/]+\.(?:pth|egg-link)|__editable__[^/]+\.py)$"
)


def detach(original: str, copy: str, entries: trees.Listing) -> None:
    """Afterwards no link leads into `original`, and git writes to the copy alone."""
    links = [path for path, entry in entries.items() if stat.S_ISLNK(entry.mode)]
    changed = [path for path in links if _relink(original, copy, path)]
    _adopt_git_folder(original, copy)
    if changed and shutil.which("git") and os.path.isdir(f"{copy}/.git"):
        _hide_from_git(copy, changed)


def files_with_paths(entries: trees.Listing) -> list[str]:
    """Those that may name their own folder: git's settings, and a virtual environment's."""
    homes = (path.removesuffix("pyvenv.cfg") for path in entries if path.endswith("pyvenv.cfg"))
    scripts = tuple(f"{home}bin/" for home in homes)
    return [
        path
        for path, entry in entries.items()
        if stat.S_ISREG(entry.mode) and (path.startswith(scripts) or _SETTINGS.search(path))
    ]


def _relink(original: str, copy: str, path: str) -> bool:
    """A link into the folder becomes relative, and one out of it absolute."""
    target, folder = os.readlink(f"{copy}/{path}"), os.path.dirname(path)
    if not (
        os.path.isabs(target) or trees.is_inside(os.path.normpath(f"./{folder}/{target}"), "..")
    ):
        return False
    real = os.path.realpath(f"{original}/{path}")
    if trees.is_inside(real, original):
        real = os.path.relpath(real, f"{original}/{folder}")
    elif os.path.isabs(target):
        return False
    os.unlink(f"{copy}/{path}")
    os.symlink(real, f"{copy}/{path}")
    return True


def _adopt_git_folder(original: str, copy: str) -> None:
    """A linked worktree or a submodule keeps its repository elsewhere. The copy gets its own."""
    marker, git = Path(original, ".git"), Path(copy, ".git")
    if marker.is_file():
        own = Path(original, marker.read_text().removeprefix("gitdir:").strip()).resolve()
    else:
        own = marker.resolve()
    if trees.is_inside(str(own), original) or not own.is_dir():
        return
    git.unlink()
    folders = [own]
    if (common := own / "commondir").exists():
        folders.insert(0, own / common.read_text().strip())
    ties = shutil.ignore_patterns("worktrees", "commondir", "gitdir", "locked")
    for folder in folders:
        shutil.copytree(folder, git, ignore=ties, dirs_exist_ok=True)
    for settings in git.glob("config*"):
        lines = settings.read_bytes()
        settings.write_bytes(re.sub(rb"(?im)^\s*(?:worktree|bare)\s*=.*\n", b"", lines))


def _hide_from_git(copy: str, paths: list[str]) -> None:
    """Or the links that we changed would be part of the agent's patch."""
    git = ["git", f"--git-dir={copy}/.git", f"--work-tree={copy}", "-C", copy]
    with contextlib.suppress(subprocess.CalledProcessError):  # It is no usable repository.
        listed = subprocess.run([*git, "ls-files", "-z"], capture_output=True, check=True)
        tracked = set(listed.stdout.split(b"\0")) & set(map(os.fsencode, paths))
        hide = [*git, "update-index", "--skip-worktree", "-z", "--stdin"]
        subprocess.run(hide, input=b"\0".join(tracked), capture_output=True, check=True)
