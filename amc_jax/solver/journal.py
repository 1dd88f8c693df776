"""A solver's run folder. It has the files of any run, so `report` and `train` read it too."""

import contextlib
import functools
import logging
import os
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from amc_jax import migrations
from amc_jax.config.schema import Budget
from amc_jax.errors import InputError, RunStopped, require
from amc_jax.solver.plan import models_in
from amc_jax.solver.progress import LoadEpisode
from amc_jax.store import records, unfinished
from amc_jax.store.folder import SOLVER, RunFolder
from amc_jax.store.ledger import Ledger
from amc_jax.store.log import Log
from amc_jax.store.records import EpisodeRecord
from amc_jax.util.content import digest_of

PLAN = "plan"  # The first note of each episode in the ledger.
ROW = "auto"
_LAST_USED = "solver:last used"
_log = logging.getLogger(__name__)

Stored = Iterator[
    tuple[EpisodeRecord, LoadEpisode | None]
]  # None if it completes an earlier record.


class Journal:
    """A solver's stored results.

    Without a folder, it keeps no result. It locks its folder only while a task is running.

    Attributes:
      settings: A digest of all the settings that change an answer.
      models: The folder of its fits.
      models_in_use: By unfinished episode.
      unfinished: As they were when the folder was read, with the failures since.
    """

    def __init__(
        self,
        folder: str | os.PathLike[str] | None,
        fixed: dict[str, Any],
        acting: dict[str, Any],
        code: dict[str, str],
        on_reading: Callable[[Stored], None],
    ) -> None:
        """A folder refuses other `fixed` settings. Under other `acting` ones, tasks start afresh.

        So they do under other `code`, which holds digests of the user's code and weights.
        `on_reading` gets the stored episodes at first, and again if the files have changed.
        """
        self._folder = None if folder is None else RunFolder(Path(folder).expanduser().resolve())
        self._fixed = fixed
        self._code, self._on_reading = code, on_reading
        acting = {name: digest_of([ascii(value)]) for name, value in acting.items()}
        self._acting = acting | code
        stages = self._folder.stages() if self._folder else {}
        earlier = migrations.earlier_solver_name(stages, fixed, acting, code)
        self.settings = earlier or digest_of([ascii(sorted((fixed | self._acting).items()))])
        self.models = self._folder.learned(ROW, 0) if self._folder else None
        self.models_in_use: dict[str, list[str]] = {}
        self.unfinished: dict[str, unfinished.Unfinished] = {}
        self.ledger = Ledger(None, Budget(), ())
        self._newest: dict[str, tuple[int, int | None]] = {}  # By slot: its number and offset.
        self._named_by_text: dict[str, int] = {}
        self._adopts = False
        self._max_reward: float | None = None
        self._lock = threading.Lock()
        self._users = 0
        self._folder_lock = contextlib.ExitStack()
        self._left_as: object = None
        self._is_stale = False

    @property
    def is_durable(self) -> bool:
        return self._folder is not None

    def shares_folder(self, other: "Journal") -> bool:
        return self.is_durable and self.models == other.models

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                with contextlib.ExitStack() as locking:
                    if self._folder:
                        locking.enter_context(self._folder.locked("folder"))
                    if self._is_stale or self._files() != self._left_as:
                        self._is_stale, self._left_as = False, None
                        self._on_reading(self._read(self._folder) if self._folder else iter(()))
                    self._folder_lock = locking.pop_all()
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._left_as = self._files()
                    self._folder_lock.close()

    def newest(self, slot: str) -> tuple[int, EpisodeRecord | None]:
        """The number of a slot's newest episode, and its record if the folder has one."""
        number, offset = self._newest.get(slot, (0, None))
        if offset is None:
            return number, None
        names = (f"{slot}/{number}", None)
        return number, self._record(offset, lambda found: found.get("episode") in names)

    def adopt(self, text: str, slot: str) -> None:
        """Gives a slot the results and replies that are stored under its task's text, if any."""
        if self._adopts and slot not in self._newest:
            if (offset := self._named_by_text.pop(text, None)) is not None:
                self._record(offset, lambda found: found["task"] == text)
                self._newest[slot] = 0, offset
            self.ledger.rename(records.episode_name(ROW, 0, text), f"{slot}/0")

    def note_request(self, name: str, label: str, failure: str | None = None) -> None:
        """Records that a task was asked for, so that a report counts it before it has a result."""
        if self._folder and (failure or name not in self.unfinished):
            self.unfinished[name] = unfinished.Unfinished(label, failure)
            with contextlib.suppress(RunStopped):  # A full disk stops the run at its next reply.
                self._requests.write(unfinished.request_record(name, label, failure))

    async def store(self, name: str, record: EpisodeRecord) -> LoadEpisode | None:
        """Returns a way to load the record again, unless it only completes an earlier one."""
        if self._folder is None:
            await self.let_go(name)
            return record.copy
        with self._lock:
            if (max_reward := record["auto"]["max_reward"]) != self._max_reward:
                self._max_reward = max_reward
                plan = {"tasks": [], "seeds": 1, "max_reward": max_reward}
                self._folder.claim("evaluate", plan, has_results=False)
            load = self._index(record, self._log.write(record))
        if not record.get("incomplete"):
            self.unfinished.pop(name, None)
            self.models_in_use.pop(name, None)
            await self.ledger.close_episode(name)
        return load

    async def sync(self) -> None:
        if self._folder:
            await self._log.sync()

    async def let_go(self, name: str) -> None:
        """Drops an episode's replies if there is no folder, so that new seeds follow."""
        if self._folder is None:
            slot, _, number = name.rpartition("/")
            self._newest[slot] = int(number) + 1, None
            self.models_in_use.pop(name, None)
            await self.ledger.close_episode(name)

    def _read(self, folder: RunFolder) -> Stored:
        self._claim(folder)
        self._newest, self._named_by_text, self._max_reward = {}, {}, None
        finished = set()
        for offset, record in records.index_episodes(folder.episodes):
            if not record.get("incomplete"):
                finished.add(record.get("episode", records.episode_name(ROW, 0, record["task"])))
            yield record, self._index(record, offset)
        self.ledger = Ledger(folder.replies, Budget(), _AllBut(finished))
        plans = ((r["episode"], r["results"].get(PLAN)) for r in self.ledger.first_records())
        self.models_in_use = {name: models_in(plan["plan"]) for name, plan in plans if plan}
        self.unfinished = unfinished.of_solver(folder, finished)
        self._log, self._requests = Log(folder.episodes), Log(folder.requests)

    def _claim(self, folder: RunFolder) -> None:
        stages = folder.stages()
        require(
            SOLVER in stages or not stages,
            f"{folder.path} belongs to a run of the commands. Give the solver a folder of its own.",
        )
        heirs = migrations.solver_heirs(stages, self._fixed, self.settings, self._code)
        self._adopts = heirs[migrations.NAMED_BY_TEXT]["settings"] == self.settings
        has_results = folder.episodes.exists() and folder.episodes.stat().st_size > 0
        folder.claim(SOLVER, self._fixed, has_results, "folder")
        before = stages.get(_LAST_USED, self._acting)
        changed = {
            "environment" if name == "call" else name: None
            for name in before | self._acting
            if before.get(name) != self._acting.get(name)
        }
        if changed and has_results:
            _log.warning(
                "%s was last used with another %s. Results from then are kept, but not reused. "
                "To keep results while you edit an environment or a policy, give it a `version`.",
                folder.path,
                " and ".join(changed),
            )
        row = {"method": ROW, "policy.function": "", "subsets": []}
        row |= {"policy.model": self._fixed["policy.model"]}
        for stage, heir in heirs.items():
            folder.claim(stage, heir, has_results=False)
        folder.claim(_LAST_USED, self._acting, has_results=False)
        folder.claim(f"row:{ROW}", row | {"search.particles": self._fixed["attempts"]}, False)

    def _index(self, record: EpisodeRecord, offset: int) -> LoadEpisode | None:
        name, task = record.get("episode"), record["task"]
        if name is None:
            self._named_by_text[str(task)] = offset
        else:
            slot, _, number = name.rpartition("/")
            newest, stored_at = self._newest.get(slot, (0, None))
            if int(number) >= newest:
                self._newest[slot] = int(number), offset
            if int(number) == newest and stored_at is not None:
                return None
        return functools.partial(self._record, offset, lambda found: found["task"] == task)

    def _record(self, offset: int, is_right: Callable[[EpisodeRecord], bool]) -> EpisodeRecord:
        assert self._folder
        with contextlib.suppress(OSError, ValueError, TypeError, KeyError, AttributeError):
            if is_right(record := records.episode_at(self._folder.episodes, offset)):
                return record
        self._is_stale = True
        raise InputError(
            f"{self._folder.episodes} was changed while tasks were running. Let them end, or make "
            "a new Solver."
        )

    def _files(self) -> object:
        folder = self._folder
        paths = (folder.episodes, folder.replies) if folder else ()
        stats = (path.stat() for path in paths if path.exists())
        return [(stat.st_ino, stat.st_size, stat.st_mtime_ns) for stat in stats]


class _AllBut:
    """The set of all names but some."""

    def __init__(self, names: set[str]) -> None:
        self._names = names

    def __contains__(self, name: object) -> bool:
        return name not in self._names
