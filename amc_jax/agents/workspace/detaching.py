"""Cuts the ties that lead from a copy of a folder back to the user's files."""

import os
import re
import stat

from amc_jax.agents.workspace import git, links, pushes, repositories, trees
from amc_jax.errors import require

# With one of these set, git ignores the folder that it is run in.
_GIT_PLACES = [
    "GIT_DIR",
    "GIT_COMMON_DIR",
    "GIT_WORK_TREE",
    "GIT_INDEX_FILE",
    "GIT_OBJECT_DIRECTORY",
]
_PYTHON_SETTINGS = re.compile(
    r"(?:^|/)(?:pyvenv\.cfg|[^/]+\.(?:pth|egg-link)|__editable__[^/]+\.py)$"
)


def detach(original: str, copy: str, entries: trees.Listing, left_out: set[str]) -> None:
    """Afterwards nothing can be written through a link, or by git, but to the copy itself."""
    for name in _GIT_PLACES:
        require(
            not os.environ.get(name),
            f"{name} is set, so git would leave an agent's copy of the workspace. Unset it.",
        )
    users = repositories.bring_in(original, copy, entries)
    links.cut(original, copy)
    for folder in git.data_folders(trees.listing(copy)):
        repositories.untie(original, copy, folder, users)
    now = trees.listing(copy)
    changed = trees.differences(entries, now) | left_out
    folders = (path for path, entry in now.items() if stat.S_ISDIR(entry.mode))
    were_links = [p for p in folders if p in entries and stat.S_ISLNK(entries[p].mode)]
    for tree in git.work_trees(now):
        _require_inside(original, copy, tree)
        _hide_from_git(copy, tree, changed)
        _exclude(
            copy, tree, [path for path in were_links if trees.is_inside(f"/{path}", f"/{tree}")]
        )
    repositories.start_own(original, copy, now)
    for folder in git.data_folders(trees.listing(copy)):
        pushes.forbid(original, copy, folder)


def files_with_paths(entries: trees.Listing) -> list[str]:
    """Returns the files that may name their folder: git's settings, and a virtual environment's."""
    homes = (path.removesuffix("pyvenv.cfg") for path in entries if path.endswith("pyvenv.cfg"))
    scripts = tuple(f"{home}bin/" for home in homes)
    git_settings = {
        os.path.join(folder, name)
        for folder in git.data_folders(entries)
        for name in ("config", "config.worktree", "gitdir")
    }
    return [
        path
        for path, entry in entries.items()
        if stat.S_ISREG(entry.mode)
        and (path.startswith(scripts) or path in git_settings or _PYTHON_SETTINGS.search(path))
    ]


def _require_inside(original: str, copy: str, tree: str) -> None:
    """Git has the last word, since it knows layouts that we may not."""
    folder = f"{copy}/{tree}"
    places = git.run(folder, "rev-parse", "--git-dir", "--git-common-dir", "--show-toplevel")
    for place in places.splitlines():
        require(
            trees.is_inside(os.path.realpath(os.path.join(folder, place)), copy),
            f"In a copy of {os.path.join(original, tree)}, git would still use {place}. Use a "
            "plain clone in its place.",
        )


def _hide_from_git(copy: str, tree: str, changed: set[str]) -> None:
    """Or what we changed would be part of the agent's patch."""
    folder = f"{copy}/{tree}"
    if changed and (ours := [p for p in git.listed(folder) if os.path.join(tree, p) in changed]):
        git.run(folder, "update-index", "--skip-worktree", "-z", "--stdin", paths=ours)


def _exclude(copy: str, tree: str, folders: list[str]) -> None:
    """Keeps the folders that have replaced links out of the agent's patch."""
    root = f"{copy}/{tree}"
    if folders and (named := git.run(root, "rev-parse", "--git-path", "info/exclude")):
        os.makedirs(os.path.dirname(file := os.path.join(root, named)), exist_ok=True)
        patterns = (git.pattern_for(os.path.relpath(path, tree or ".")) for path in folders)
        with open(file, "ab") as excluded:
            excluded.write(os.fsencode("".join(f"\n{pattern}\n" for pattern in patterns)))
