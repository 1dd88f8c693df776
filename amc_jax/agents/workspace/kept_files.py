"""The files of winning attempts, in a folder that the user has named."""

import re
import secrets
from pathlib import Path

from amc_jax.agents.workspace import changes, trees
from amc_jax.agents.workspace.base import Base, cannot_copy
from amc_jax.agents.workspace.paths import Move
from amc_jax.agents.workspace.workspace import FilesSnapshot


def save(base: Base, snapshot: FilesSnapshot, folder: Path) -> Path:
    """Writes the whole tree to a new folder inside `folder`."""
    kept = str(folder.resolve() / f"attempt-{secrets.token_hex(6)}")
    try:
        base.copy_to(kept)
        changes.make(snapshot.changes, kept, Move({f"{snapshot.owner}/{base.name}": kept}))
    except OSError as error:
        trees.remove(kept)
        raise cannot_copy(error) from None
    return Path(kept)


def discard(kept: Path) -> None:
    """The path may come from a stored record, so nothing is removed that we did not name."""
    if re.fullmatch("attempt-[0-9a-f]{12}", kept.name):
        trees.remove(str(kept))
