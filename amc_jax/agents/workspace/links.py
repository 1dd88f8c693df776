"""Links in a copy of a folder: none may lead to the original, or into another repository."""

import os
import shutil
import stat
from pathlib import Path

from amc_jax.agents.workspace import git, trees
from amc_jax.errors import require

_MOST_SEARCHED = 20_000  # Entries behind links. A data set may hold millions.


def cut(original: str, copy: str) -> None:
    entries = trees.listing(copy)
    links = [path for path, entry in entries.items() if stat.S_ISLNK(entry.mode)]
    git_data = [f"{copy}/{folder}" for folder in git.data_folders(entries)]
    searched: set[str] = set()

    def relink(path: str) -> None:
        link, real = f"{copy}/{path}", os.path.realpath(f"{original}/{path}")
        if trees.is_inside(real, original):
            _point(link, os.path.relpath(real, os.path.dirname(f"{original}/{path}")))
        elif _is_versioned_file(link, real) or any(trees.is_inside(link, f) for f in git_data):
            _replace_with_content(link, real)
        else:
            danger = None if os.path.isfile(real) else _danger_behind(real, original, searched)
            require(
                danger is None,
                f"Through the link {original}/{path}, an agent could change {danger}. Replace the "
                "link with a copy of its target, or name a workspace that holds both.",
            )
            if os.path.realpath(link) != real:
                _point(link, real)

    outward = {path for path in links if _names_outside(copy, path)}
    for path in sorted(outward):
        relink(path)
    # A `..` after another link can lead out too.
    for path in links:
        if path not in outward and not trees.is_inside(os.path.realpath(f"{copy}/{path}"), copy):
            relink(path)


def _names_outside(root: str, path: str) -> bool:
    target = os.path.join(os.path.dirname(path), os.readlink(f"{root}/{path}"))
    return os.path.isabs(target) or trees.is_inside(os.path.normpath(target), "..")


def _is_versioned_file(link: str, real: str) -> bool:
    """But for a virtual environment's Python, which finds its library by the link."""
    is_interpreter = (Path(link).parents[1] / "pyvenv.cfg").exists()
    return os.path.isfile(real) and not is_interpreter and git.repository_around(real) is not None


def _danger_behind(folder: str, original: str, searched: set[str]) -> str | Path | None:
    """The original or a repository, if a path through `folder` reaches one."""
    targets = [folder]
    for target in targets:
        if trees.is_inside(target, original) or trees.is_inside(original, target):
            return original
        if not os.path.isfile(target) and (repository := git.repository_around(target)):
            return repository
        for parent, folders, files in os.walk(target):
            if parent in searched or len(searched) > _MOST_SEARCHED:
                break
            if git.is_repository(Path(parent)):
                return parent
            searched.update([parent, *(f"{parent}/{name}" for name in files)])
            paths = (f"{parent}/{name}" for name in folders + files)
            targets += map(os.path.realpath, filter(os.path.islink, paths))
    return None


def _point(link: str, target: str) -> None:
    os.unlink(link)
    os.symlink(target, link)


def _replace_with_content(link: str, real: str) -> None:
    os.unlink(link)
    if os.path.isdir(real):
        shutil.copytree(real, link, ignore_dangling_symlinks=True)
    elif os.path.isfile(real):
        shutil.copy2(real, link)
