"""One copy's calls of tools under `once`: each is either recorded, or taken from a recording."""

import asyncio
import collections
import contextlib
import contextvars
import dataclasses
import inspect
import json
import threading
from collections.abc import Callable, Iterator
from typing import Any

from amc_jax.agents.files import AgentFiles
from amc_jax.agents.lineage import Lineage
from amc_jax.agents.recordings import Recording
from amc_jax.agents.runner import Dropped
from amc_jax.protocols import Host, derive_seed
from amc_jax.util import api_keys, plain

MOST_RECORDED_BYTES = 2**20  # Of the files that one call changes.

CURRENT: contextvars.ContextVar["ToolCalls | None"] = contextvars.ContextVar("calls", default=None)


@dataclasses.dataclass
class Call:
    """One call of a tool, whose result may come from a recording."""

    is_recorded: bool = False
    result: Any = None


class ToolCalls:
    """One copy's calls of tools under `once`. Its methods run on the agent's threads.

    Attributes:
      reused: How many calls were taken from recordings.
    """

    def __init__(self, host: Host, lineage: Lineage, agent_files: AgentFiles) -> None:
        self.reused = 0
        self._host = host
        self._lineage = lineage
        self._agent_files = agent_files
        self._loop = asyncio.get_running_loop()
        self._recordings: dict[str, Recording] = host.shared.setdefault("recordings", {})
        self._counts: collections.Counter[int] = collections.Counter()
        self._written: dict[str, int] = {}
        self._lock = threading.Lock()

    @contextlib.contextmanager
    def making(self, tool: Callable[..., Any], args: Any, keywords: Any) -> Iterator[Call]:
        """Unless the call `is_recorded`, run the tool inside, and set its `result`."""
        if self._agent_files.is_dropped:
            raise Dropped
        keys = self._keys(tool, args, keywords)
        if reused := self._reuse(keys):
            yield reused
            return
        workspace, call = self._agent_files.workspace, Call()
        mark = workspace and workspace.mark()
        outer = CURRENT.set(None)  # A tool that this one calls is part of this recording.
        try:
            yield call
        except Exception as error:
            self._record(keys[0], error, True, mark)
            raise
        finally:
            CURRENT.reset(outer)
        if not inspect.isawaitable(call.result):
            self._record(keys[0], call.result, False, mark)

    def _keys(self, tool: Callable[..., Any], args: Any, keywords: Any) -> list[str]:
        """Newest first. Where sub-agents overlap, a replay may make a call some replies later."""
        code = getattr(inspect.unwrap(tool), "__code__", None)
        is_method = code and code.co_varnames[:1] in (("self",), ("cls",))
        given = [
            *args[1 if is_method else 0 :],
            *sorted(keywords),
            *dict(sorted(keywords.items())).values(),
        ]
        described = json.dumps(list(map(_described, given)), ensure_ascii=False)
        text = api_keys.hidden_in(self._agent_files.to_model(described))
        call = derive_seed(getattr(tool, "__qualname__", type(tool).__name__), text)
        with self._lock:
            self._counts[call] += 1
            count = self._counts[call]
        return [f"once-{turn:x}-{call:x}-{count}" for turn in self._lineage.turns[::-1]]

    def _reuse(self, keys: list[str]) -> Call | None:
        if not (recording := next(filter(None, map(self._recall, keys)), None)):
            return None
        agent_files = self._agent_files
        move = agent_files.moved_from(recording.places)
        try:
            outcome = recording.outcome_after(move)
        except plain.NotPlain:
            return None
        with self._lock:
            paths = {p for p in recording.paths if self._written.get(p, 0) < recording.ended}
            if not agent_files.repeat(recording.changes, paths, move):
                return None
            self._written |= dict.fromkeys(paths, recording.ended)
            self.reused += 1
        if recording.is_raised:
            raise outcome
        return Call(True, outcome)

    def _recall(self, key: str) -> Recording | None:
        if key in self._recordings:
            return self._recordings[key]
        note = self._host.notes and self._host.notes.recall(key)
        return Recording.from_note(note) if note else None

    def _record(self, key: str, outcome: Any, is_raised: bool, mark: Any) -> None:
        if self._agent_files.is_dropped:  # Its processes were ended, which spoils the outcome.
            return
        workspace, places = self._agent_files.workspace, self._agent_files.places
        effects = workspace.changes_since(mark, MOST_RECORDED_BYTES) if workspace else (set(), {})
        recording = self._recordings[key] = Recording.of(outcome, is_raised, places, *effects)
        if self._host.notes and (note := recording.as_note()):
            asyncio.run_coroutine_threadsafe(self._host.notes.note(key, note), self._loop).result()


def _described(argument: Any) -> Any:
    """An object such as a framework's context is known by its type alone."""
    try:
        return plain.encode(argument)
    except plain.NotPlain:
        return type(argument).__name__
