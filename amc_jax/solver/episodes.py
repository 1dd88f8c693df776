"""A solver's run folder. It has the files of any run, so `report` and `train` read it too."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from amc_jax.config.schema import Budget
from amc_jax.errors import require
from amc_jax.store import records
from amc_jax.store.folder import SOLVER, RunFolder
from amc_jax.store.ledger import Ledger
from amc_jax.store.log import Log, index_log, record_at

_ROW = "auto"


class Episodes:
    """Without a folder, it keeps nothing. It locks its folder only while a task is running."""

    def __init__(self, folder: str | os.PathLike[str] | None, settings: dict[str, Any]) -> None:
        self._folder = None if folder is None else RunFolder(Path(folder).resolve())
        self._settings = settings
        self._offsets: dict[str, int] = {}
        self._users = 0
        self._lock = threading.Lock()
        self._held = contextlib.ExitStack()
        self._sizes_left: list[int] = []
        self._max_reward: float | None = None
        self.ledger = Ledger(None, Budget(), ())
        self.models = self._folder.learned(_ROW, 0) if self._folder else None

    @contextlib.contextmanager
    def locked(self) -> Iterator[bool]:
        """Yields whether another process has written to the folder since it was last held."""
        with self._lock:
            changed = False
            if self._folder and not self._users:
                self._held.enter_context(self._folder.locked())
                changed = self._sizes() != self._sizes_left
            self._users += 1
        try:
            yield changed
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._sizes_left = self._sizes()
                    self._held.close()

    def reopen(self) -> list[tuple[dict[str, Any], Callable[[], dict[str, Any]]]]:
        """The `auto` notes of each stored episode, and a way to load all of it."""
        if (folder := self._folder) is None:
            return []
        stages = folder.stages()
        require(
            SOLVER in stages or not stages,
            f"{folder.path} belongs to a run of the commands. Give the solver a folder of its own.",
        )
        stored: list[tuple[dict[str, Any], Callable[[], dict[str, Any]]]] = []
        for offset, record in index_log(folder.episodes, records.EPISODE_VERSION):
            self._offsets[self.episode(record["task"])] = offset
            stored.append((record["auto"], functools.partial(record_at, folder.episodes, offset)))
        folder.claim(SOLVER, self._settings, has_results=bool(stored))
        row = {"method": _ROW, "policy.function": "", "subsets": []}
        row |= {"policy.model": self._settings["policy.model"]}
        folder.claim(f"row:{_ROW}", row | {"search.particles": self._settings["attempts"]}, False)
        self.ledger = Ledger(folder.replies, Budget(), _AllBut(self._offsets))
        self._log = Log(folder.episodes)
        return stored

    def episode(self, name: str) -> str:
        return records.episode_name(_ROW, 0, name)

    def finished(self, name: str) -> dict[str, Any] | None:
        offset = self._offsets.get(self.episode(name))
        return (
            record_at(self._folder.episodes, offset)
            if self._folder and offset is not None
            else None
        )

    async def store(
        self, name: str, outcome: dict[str, Any], max_reward: float | None
    ) -> Callable[[], dict[str, Any]]:
        """Returns a way to load the record again."""
        record = records.episode_record(_ROW, 0, name, outcome)
        load: Callable[[], dict[str, Any]] = record.copy
        if self._folder:
            with self._lock:
                if max_reward != self._max_reward:
                    self._max_reward = max_reward
                    plan = {"tasks": [], "seeds": 1, "max_reward": max_reward}
                    self._folder.claim("evaluate", plan, has_results=False)
            offset = self._offsets[self.episode(name)] = await self._log.append(record)
            load = functools.partial(record_at, self._folder.episodes, offset)
        await self.ledger.close_episode(self.episode(name))
        return load

    def _sizes(self) -> list[int]:
        logs = (self._folder.episodes, self._folder.replies) if self._folder else ()
        return [path.stat().st_size for path in logs if path.exists()]


class _AllBut:
    def __init__(self, names: dict[str, int]) -> None:
        self._names = names

    def __contains__(self, name: object) -> bool:
        return name not in self._names
