"""What is a copy's own: its address, and its folder with the paths that lead there."""

import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, Final, NamedTuple

from amc_jax.agents.workspace import digest, kept_files
from amc_jax.agents.workspace.base import Base, cannot_copy
from amc_jax.agents.workspace.changes import Changes
from amc_jax.agents.workspace.paths import Move
from amc_jax.agents.workspace.workspace import FilesSnapshot, Workspace
from amc_jax.protocols import Host
from amc_jax.util import concurrency, plain

WORKSPACE: Final = "workspace"  # The note of an episode that says which files it began with.


def has_changed(noted: dict[str, str] | None) -> bool:
    """Returns whether the workspace of an episode's note now holds other files."""
    if not noted or not os.path.isdir(noted["folder"]):  # A temporary folder is made anew.
        return False
    return digest.of_folder(noted["folder"]) != noted["digest"]


class ParentFiles(NamedTuple):
    """A parent's files, and the `places` that they may name."""

    snapshot: FilesSnapshot
    places: list[str]


class AgentFiles:
    """The workspace of one copy of an agent, and the paths that lead there.

    Without a workspace, it changes no text and has no files.

    Attributes:
      places: The secret of its address, and the place of its folder.
      is_dropped: Whether its agent is being stopped before its end.
    """

    def __init__(self, secret: str, parent_files: ParentFiles | None) -> None:
        self.workspace: Workspace | None = None
        self.places = [secret]
        self.is_dropped = False
        self._parent_files = parent_files

    async def open(self, host: Host, folder: Any, task: Any, keep_files: Path | None) -> Path:
        """Makes its workspace. The first copy of a search reads the user's folder for all."""
        if "base" not in host.shared:
            named = await concurrency.call(folder, task) if callable(folder) else folder
            host.shared["base"] = await concurrency.call(Base, named)
            host.cleanup.callback(host.shared.pop, "base", None)
            host.cleanup.push_async_callback(concurrency.call, host.shared["base"].remove)
            if host.notes and host.notes.recall(WORKSPACE) is None:
                original = host.shared["base"].originals[0]
                files = await _copying(digest.of_folder, original)
                await host.notes.note(WORKSPACE, {"folder": original, "digest": files})
        self._base, self._keep_files = host.shared["base"], keep_files
        if keep_files:
            kept_files.require_usable(keep_files, self._base)
        self.workspace = workspace = await _copying(Workspace, self._base)
        self.places.append(workspace.place)
        return Path(workspace.folder)

    def to_model(self, text: str) -> str:
        return self.workspace.to_model(text) if self.workspace else text

    def from_model(self, text: str) -> str:
        return self.workspace.from_model(text) if self.workspace else text

    def for_user(self, output: Any) -> Any:
        """The copy will be gone, so its paths become the original's."""
        if not self.workspace:
            return output
        try:
            encoded = plain.encode(output)
            moved = plain.with_texts(encoded, self.workspace.to_original)
            return output if moved == encoded else plain.decode(moved)
        except plain.NotPlain:
            return output

    def moved_from(self, places: list[str]) -> Move:
        return Move(dict(zip(places, self.places, strict=False)))

    def repeat(self, made: Changes | None, paths: set[str], move: Move) -> bool:
        """Makes a recorded call's changes, if it can. Large ones come from the parent's files."""
        if self.workspace and made is not None:
            self.workspace.make({path: made[path] for path in paths}, move)
        elif self.workspace and self._parent_files:
            snapshot, places = self._parent_files
            self.workspace.restore(snapshot, self.moved_from(places), paths)
        else:
            return not paths
        return True

    async def snapshot_for_fork(self) -> ParentFiles | None:
        if not self.workspace:
            return None
        return ParentFiles(await _copying(self.workspace.snapshot), self.places)

    async def end_replay(self, has_caught_up: bool) -> None:
        """Ends a replay. A fork that has caught up gets exactly its parent's files."""
        parent_files, self._parent_files = self._parent_files, None
        if parent_files and self.workspace and has_caught_up:
            move = self.moved_from(parent_files.places)
            await _copying(self.workspace.restore, parent_files.snapshot, move)
        if parent_files:
            await concurrency.call(parent_files.snapshot.remove)

    async def hold_files(self) -> Callable[[], Path] | None:
        if not (self.workspace and self._keep_files):
            return None
        snapshot = await _copying(self.workspace.snapshot)
        return functools.partial(kept_files.save, self._base, snapshot, self._keep_files)

    async def close(self) -> None:
        await self.end_replay(has_caught_up=False)
        if self.workspace:
            await concurrency.call(self.workspace.remove, self.is_dropped)


async def _copying(function: Callable[..., Any], *args: Any) -> Any:
    try:
        return await concurrency.call(function, *args)
    except PermissionError:  # The agent's own doing, so that only its copy is lost.
        raise
    except OSError as error:
        raise cannot_copy(error) from None
