"""The files of winning attempts, in a folder that the user has named."""

import logging
import os
import re
import secrets
import tempfile
from pathlib import Path

from amc_jax.agents.workspace import changes, trees
from amc_jax.agents.workspace.base import Base, cannot_copy
from amc_jax.agents.workspace.paths import Move
from amc_jax.agents.workspace.workspace import FilesSnapshot
from amc_jax.errors import InputError, require

_log = logging.getLogger(__name__)


def require_usable(folder: Path, base: Base) -> None:
    real = Path(os.path.realpath(folder))
    require(
        not real.is_relative_to(base.originals[1]),
        "keep_files lies inside the workspace, which is never changed. Name another folder.",
    )
    try:
        os.rmdir(tempfile.mkdtemp(dir=next(filter(os.path.lexists, [real, *real.parents]))))
    except OSError as error:
        raise InputError(
            f"Cannot write to keep_files, {folder}: {error.strerror}. Name another folder."
        ) from None


def save(base: Base, snapshot: FilesSnapshot, folder: Path) -> Path:
    """Writes the whole tree to a new folder inside `folder`."""
    kept = str(folder.resolve() / f"attempt-{secrets.token_hex(6)}")
    lost = set(snapshot.lost)
    try:
        base.copy_to(kept)
        changes.make(snapshot.changes, kept, Move({f"{snapshot.owner}/{base.name}": kept}), lost)
    except OSError as error:
        trees.remove(kept)
        raise cannot_copy(error) from None
    if lost:
        _log.warning(
            "%s lacks %d files that could not be read or whose paths are too long, such as %.200r.",
            kept,
            len(lost),
            min(lost),
        )
    return Path(kept)


def discard(kept: Path) -> None:
    """The path may come from a stored record, so nothing is removed that we did not name."""
    if re.fullmatch("attempt-[0-9a-f]{12}", kept.name):
        trees.remove(str(kept))
