"""Links in a copy of a folder. What one leads to outside is copied in, or else it is refused."""

import os
import re
import shutil
import stat
import subprocess
from pathlib import Path

from amc_jax.agents.workspace import git, trees
from amc_jax.errors import InputError, require

# Of all that lies in folders behind links. Every copy gets its own, and a data set may be huge.
_MOST_ENTRIES, _MOST_BYTES = 20_000, 2**30
_NOWHERE = "/dev/null/a-link-to-a-missing-file"


def cut(original: str, copy: str) -> None:
    _Links(original, copy).cut()


class _Links:
    """The links of one copy, and the outside folders that have been copied in for them."""

    def __init__(self, original: str, copy: str) -> None:
        self._original, self._copy = original, copy
        self._places = {original: copy}  # Where each real file or folder is in the copy.
        self._entries = self._bytes = 0

    def cut(self) -> None:
        original, copy = self._original, self._copy
        entries = trees.listing(copy)
        links = [path for path, entry in entries.items() if stat.S_ISLNK(entry.mode)]
        self._git_data = [f"{copy}/{folder}" for folder in git.data_folders(entries)]
        outward = {path for path in links if _names_outside(copy, path)}
        for path in sorted(outward):
            self._mend(f"{copy}/{path}", f"{original}/{path}", path)
        # A `..` after another link can lead out too.
        for path in sorted({*links} - outward):
            if not trees.is_inside(os.path.realpath(f"{copy}/{path}"), copy):
                self._mend(f"{copy}/{path}", f"{original}/{path}", path)

    def _mend(self, link: str, source: str, named: str) -> None:
        """`link` is the copy of the link `source`, which is reached through the user's `named`."""
        real = os.path.realpath(source)
        root = next((root for root in self._places if trees.is_inside(real, root)), None)
        os.unlink(link)
        if root is not None:
            place = self._places[root] + real.removeprefix(root)
            os.symlink(os.path.relpath(place, os.path.dirname(link)), link)
        elif not os.path.exists(real):
            os.symlink(_NOWHERE, link)
        elif _may_be_shared(real):
            os.symlink(real, link)
        elif os.path.isfile(real):
            shutil.copy2(real, link)
            _require_python_starts(link, f"{self._original}/{named}")
            self._places[real] = link
        elif any(trees.is_inside(link, data) for data in self._git_data):
            shutil.copytree(real, link, ignore_dangling_symlinks=True)
        else:
            self._require_plain_data(real, named)
            entries = trees.copy(real, link, trees.listing(real))
            self._places[real] = link
            for path in [path for path, entry in entries.items() if stat.S_ISLNK(entry.mode)]:
                self._mend(f"{link}/{path}", f"{real}/{path}", named)

    def _require_plain_data(self, folder: str, named: str) -> None:
        def refusal(what: str) -> InputError:
            return InputError(
                f"Through the link {self._original}/{named}, an agent could change {what}. Replace "
                "the link with a copy of its target, mount that read-only, or remove the link."
            )

        if trees.is_inside(self._original, folder) or trees.is_inside(self._copy, folder):
            raise refusal(f"{folder}, which holds the workspace or its copies")
        if repository := git.repository_around(folder):
            raise refusal(f"the repository {repository}")
        for parent, folders, files in os.walk(folder):
            if git.is_repository(Path(parent)):
                raise refusal(f"the repository {parent}")
            self._entries += len(folders) + len(files)
            self._bytes += sum(os.lstat(f"{parent}/{name}").st_size for name in files)
            if self._entries > _MOST_ENTRIES or self._bytes > _MOST_BYTES:
                raise refusal(f"{folder}, which is too large to copy for each attempt")


def _names_outside(root: str, path: str) -> bool:
    target = os.path.join(os.path.dirname(path), os.readlink(f"{root}/{path}"))
    return os.path.isabs(target) or trees.is_inside(os.path.normpath(target), "..")


def _may_be_shared(real: str) -> bool:
    """Returns whether it is a device, or is mounted read-only."""
    is_device = not (os.path.isfile(real) or os.path.isdir(real))
    return is_device or bool(os.statvfs(real).f_flag & os.ST_RDONLY)


def _require_python_starts(file: str, named: str) -> None:
    """Refuses a copy of a virtual environment's Python that does not find its libraries."""
    is_python = re.fullmatch(r"(python|pypy)[\d.t]*", os.path.basename(file))
    if is_python and (Path(file).parents[1] / "pyvenv.cfg").exists():
        require(
            not subprocess.run([file, "-ISBc", "import os"], capture_output=True).returncode,
            f"A copy of {named} does not start, and through the link an agent could overwrite "
            "your Python. Keep that virtual environment outside the workspace.",
        )
