"""Repositories in a copy of a folder: each keeps all its data inside the copy."""

import os
import re
import shutil
from pathlib import Path

from amc_jax.agents.workspace import git, trees
from amc_jax.errors import require

# What worktrees have in common, by gitrepository-layout(5). A submodule is adopted by itself.
_COMMON = [
    "config",
    "hooks",
    "info",
    "lfs",
    "logs",
    "objects",
    "packed-refs",
    "refs",
    "rr-cache",
    "shallow",
]
_NOT_COMMON = ("info/sparse-checkout", "logs/HEAD", "refs/bisect", "refs/worktree")
_TIES = ("commondir", "gitdir", "locked", "modules", "worktrees")
# With these, equal files give equal commits, so a resumed run sees the same hashes.
_FIRST_COMMIT = {
    f"GIT_{role}_{field}": text
    for role in ("AUTHOR", "COMMITTER")
    for field, text in {"NAME": "amc-jax", "EMAIL": "", "DATE": "2000-01-01T00:00:00Z"}.items()
}


def bring_in(original: str, copy: str, entries: trees.Listing) -> dict[str, str]:
    """Mends each `.git` that is a file or a link, as in a linked worktree or a submodule.

    Returns the work tree of each data folder that was in the original already.
    """
    users = {}
    for tree in git.work_trees(entries):
        marker, own = Path(original, tree, ".git"), Path(copy, tree, ".git")
        is_file = marker.is_file()
        data = _named_in(marker) if is_file else marker.resolve()
        if not os.path.lexists(data / "HEAD"):
            continue
        common = _named_in(data / "commondir") if (data / "commondir").exists() else data
        if not (data.is_relative_to(original) and common.is_relative_to(original)):
            trees.remove(str(own))
            _adopt(data, common, own)
            continue
        users[os.path.relpath(data, original)] = tree
        if is_file:
            _replace(own, f"gitdir: {os.path.relpath(data, marker.parent)}\n")
        if common != data:
            pointer = Path(copy, data.relative_to(original), "commondir")
            _replace(pointer, f"{os.path.relpath(common, data)}\n")
    return users


def untie(original: str, copy: str, folder: str, users: dict[str, str]) -> None:
    """Cuts what else leads out of one data folder. No link may do so any more."""
    source, data = Path(original, folder), Path(copy, folder)
    if (data / "gitdir").exists() and folder in users:
        _replace(data / "gitdir", f"{Path(original, users[folder], '.git')}\n")
    elif data.parent.name == "worktrees":  # Or `git worktree remove` would delete the real one.
        return trees.remove(str(data))
    for settings in (data / "config", data / "config.worktree"):
        if settings.is_file() and b"worktree" in settings.read_bytes().lower():
            _keep_work_tree_inside(original, source, str(settings))
    if (data / "objects").is_dir():
        _copy_borrowed_objects((source / "objects").resolve(), data / "objects")


def start_own(original: str, copy: str, entries: trees.Listing) -> None:
    """Gives a subfolder of a repository one of its own, with the tracked files as they are."""
    around = git.repository_around(original)
    if around in (None, Path(original)) or not (tracked := git.listed(original)):
        return
    git.run(copy, "-c", "init.defaultBranch=main", "init", "--template=")
    for key in ("user.name", "user.email"):
        if setting := git.run(original, "config", "--local", key):
            git.run(copy, "config", key, setting)
    # Patterns with no folder in them hold at any depth.
    above = [p / ".gitignore" for p in Path(original).parents if p.is_relative_to(str(around))]
    lines = [x for p in reversed(above) if p.is_file() for x in _text(p).splitlines()]
    ignored = [line for line in lines if "/" not in line.removeprefix("**/").rstrip("/")]
    others = git.listed(original, "--others", "--ignored", "--exclude-standard", "--directory")
    ignored += map(git.pattern_for, others)
    Path(copy, ".git/info").mkdir()
    _replace(Path(copy, ".git/info/exclude"), "\n".join(ignored) + "\n")
    present = [path for path in tracked if path in entries]
    files = [p for p in present if entries[p].ctime_ns or f"{p}/.git" in entries]
    git.run(copy, "update-index", "--add", "-z", "--stdin", paths=files)
    commit = ["commit-tree", "--no-gpg-sign", "-m", "The workspace", git.run(copy, "write-tree")]
    git.run(copy, "update-ref", "HEAD", git.run(copy, *commit, **_FIRST_COMMIT), **_FIRST_COMMIT)


def _adopt(data: Path, common: Path, own: Path) -> None:
    require(
        data == common or not (common / "reftable").exists(),
        f"The workspace holds a linked worktree of {common}, whose reftable format cannot be "
        "copied. Use a clone in its place.",
    )
    _merge(data, own, left_out=_TIES)
    if common != data:
        _merge(common, own, left_out=(*{*os.listdir(common)} - {*_COMMON}, *_NOT_COMMON))
    _copy_borrowed_objects((common / "objects").resolve(), own / "objects")
    for settings in own.glob("config*"):
        _replace(settings, re.sub(r"(?im)^\s*(?:worktree|bare)\s*=.*\n", "", _text(settings)))


def _keep_work_tree_inside(original: str, source: Path, settings: str) -> None:
    config = ("/", "config", "--file", settings)
    if named := git.run(*config, "core.worktree"):
        if not (tree := (source / named).resolve()).is_relative_to(original):
            git.run(*config, "--unset-all", "core.worktree")
        elif named != (relative := os.path.relpath(tree, source)):
            git.run(*config, "--replace-all", "core.worktree", relative)


def _copy_borrowed_objects(source: Path, objects: Path) -> None:
    """Git renews the time of an object that it finds among its alternates."""
    (objects / "info/alternates").unlink(missing_ok=True)
    stores = [source]
    for store in stores:
        if (alternates := store / "info/alternates").is_file():
            lenders = {(store / line).resolve() for line in _text(alternates).splitlines()}
            stores += filter(Path.is_dir, lenders - {*stores})
    for store in stores[1:]:
        _merge(store, objects, left_out=("info", "pack/multi-pack-index"))


def _merge(source: Path, target: Path, left_out: tuple[str, ...]) -> None:
    """Copies what `target` lacks, with files in place of links."""
    skipped = {source / path for path in left_out}

    def ignored(folder: str, names: list[str]) -> list[str]:
        return [
            name
            for name in names
            if (path := Path(folder, name)) in skipped
            or not (path.is_dir() or path.is_file())
            or (target / path.relative_to(source)).is_file()
        ]

    shutil.copytree(source, target, ignore=ignored, dirs_exist_ok=True)


def _named_in(file: Path) -> Path:
    return (file.parent / _text(file).removeprefix("gitdir:").strip()).resolve()


def _text(file: Path) -> str:
    return os.fsdecode(file.read_bytes())


def _replace(file: Path, text: str) -> None:
    """Replaces a file's text, and never writes through a link."""
    if file.is_symlink() or not file.exists() or _text(file) != text:
        file.unlink(missing_ok=True)
        file.write_bytes(os.fsencode(text))
