"""A run folder: its files, its lock, and the settings that its contents were made with."""

import contextlib
import json
import os
import re
import shlex
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

from amc_jax import migrations
from amc_jax.errors import InputError, refuse, require
from amc_jax.util import files
from amc_jax.value.settings import LEARNED

VERSION = 1
SOLVER = "solver"  # The stage that marks a folder as a `Solver`'s.
SWEPT = "swept"  # The stage that holds each row's value of each swept key.
_PLAIN_KEY = re.compile(
    r"(collect|env|train|tune|value)\.\w+|seeds?|search\.(max_steps|stop_early)"
    r"|(policy|judge)\.(model|temperature|top_p|max_tokens|reasoning_effort)"
)


class RunFolder:
    """The paths, the lock and the recorded settings of one run."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser().absolute()  # An environment may change directory.
        self.manifest = self.path / "run.json"
        self.trajectories = self.path / "trajectories.jsonl"
        self.replies = self.path / "replies.jsonl"
        self.episodes = self.path / "episodes.jsonl"
        self.requests = self.path / "requests.jsonl"
        self.failures = self.path / "failures.jsonl"
        self.progress = self.path / "progress.log"
        self.summary = self.path / "summary.json"
        self.times = self.path / "times.json"

    @classmethod
    def existing(cls, path: str | os.PathLike[str]) -> "RunFolder":
        require(
            (folder := cls(path)).manifest.exists(),
            f"{folder.path} is not a run folder. Pass --workdir, or make one with `amc-jax demo`.",
        )
        return folder

    def learned(self, row: str, seed: int) -> Path:
        """Where `auto` keeps the models that it fits on the way."""
        return self.path / LEARNED / f"{row}-{seed}"

    @contextlib.contextmanager
    def locked(self, option: str = "--workdir") -> Iterator[None]:
        """Where there is `flock`, the system frees the lock when its process dies."""
        self.path.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(self.path / ".lock", thread_local=False)
        try:
            lock.acquire(blocking=False)
        except filelock.Timeout:
            raise InputError(
                f"Another process is using {self.path}. Wait for it, or pick another {option}. "
                f"If none is, a crash has left the lock {lock.lock_file}: delete it."
            ) from None
        try:
            yield
        finally:
            lock.release()

    @contextlib.contextmanager
    def timed(self, stage: str, writes: bool = True) -> Iterator[None]:
        """Adds the time of a block to the stage's, also if it is interrupted."""
        started = time.monotonic()
        try:
            yield
        finally:
            seconds = self.seconds()
            seconds[stage] = round(seconds.get(stage, 0) + time.monotonic() - started, 2)
            if writes:
                with contextlib.suppress(OSError):  # A full disk has its own error on the way.
                    files.write_json(self.times, {"version": VERSION, "seconds": seconds})

    def seconds(self) -> dict[str, float]:
        """Returns the time that each stage has taken, if it was recorded.

        Earlier releases recorded none.
        """
        return files.read_versioned(self.times, VERSION)["seconds"] if self.times.exists() else {}

    def stages(self) -> dict[str, dict[str, Any]]:
        """Returns the settings that decide each stage's results, such as "collect" or "row:amc"."""
        return migrations.stages(self._read())

    def rows(self) -> dict[str, dict[str, Any]]:
        return {name[4:]: keys for name, keys in self.stages().items() if name.startswith("row:")}

    def claim(
        self, stage: str, settings: dict[str, Any], has_results: bool, option: str = "--workdir"
    ) -> None:
        """Records a stage's settings. They may change only while it has stored nothing."""
        if has_results:
            self.require_same(stage, settings, option)
        stages, settings = self.stages(), json.loads(json.dumps(settings))
        if stages.get(stage) != settings:
            self._write(stages | {stage: settings})

    def require_same(self, stage: str, settings: dict[str, Any], option: str = "--workdir") -> None:
        """Refuses settings that differ from those that a stage recorded. It writes nothing."""
        settings = json.loads(json.dumps(settings))
        # Only stored keys are compared, so that a later release may add keys.
        stored = self.stages().get(stage, {})
        changed = {key: old for key, old in stored.items() if settings.get(key, old) != old}
        flags = _flags(changed) if option == "--workdir" else ""
        refuse(
            f"{self.path} holds results of `{stage}` made with other settings",
            [f"{k} was {old!r:.80}, and is now {settings[k]!r:.80}" for k, old in changed.items()],
            f"Put the old values back to resume{flags}, or pick another {option}.",
        )

    def forget(self, prefix: str) -> None:
        """Drops the stages that were claimed by a command that then stored nothing."""
        self._write(
            {name: keys for name, keys in self.stages().items() if not name.startswith(prefix)}
        )

    def _write(self, stages: dict[str, dict[str, Any]]) -> None:
        files.write_json(self.manifest, self._read() | {"stages": stages})

    def _read(self) -> dict[str, Any]:
        if not self.manifest.exists():
            return {"version": VERSION, "stages": {}}
        return files.read_versioned(self.manifest, VERSION)


def _flags(settings: dict[str, Any]) -> str:
    """Returns the flags that restore those recorded settings which are config keys as they are."""
    flags = [
        shlex.quote(f"--config.{key}={','.join(map(str, old)) if isinstance(old, list) else old}")
        for key, old in settings.items()
        if _PLAIN_KEY.fullmatch(key)
    ]
    return f" ({' '.join(flags)})" if flags else ""
