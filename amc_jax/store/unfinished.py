"""The episodes of a run folder that have no final result, and what they have cost so far."""

import collections
import dataclasses
from collections.abc import Container
from typing import Any

from amc_jax.policies.paid import Usage
from amc_jax.store import ledger
from amc_jax.store.budget import add_usage
from amc_jax.store.folder import RunFolder
from amc_jax.store.log import read_log

VERSION = 1


@dataclasses.dataclass
class Unfinished:
    """An episode that has failed or is pending. Only a solver records its `task` and `failure`."""

    task: str = ""
    failure: str | None = None
    usage: Usage = dataclasses.field(default_factory=lambda: collections.defaultdict(int))


def request_record(episode: str, task: str, failure: str | None) -> dict[str, Any]:
    """Returns the record that a solver was asked for a task, or that the task failed."""
    return {"version": VERSION, "episode": episode, "task": task, "failure": failure}


def read(folder: RunFolder, finished: Container[str]) -> dict[str, Unfinished]:
    found: dict[str, Unfinished] = collections.defaultdict(Unfinished)
    for record in read_log(folder.requests, VERSION):
        if record["episode"] not in finished:
            found[record["episode"]] = Unfinished(record["task"], record["failure"])
    for record in read_log(folder.replies, ledger.VERSION):
        if record["episode"] not in finished:
            add_usage(found[record["episode"]].usage, record["usage"])
    return dict(found)


def of_solver(folder: RunFolder, finished: Container[str]) -> dict[str, Unfinished]:
    """Returns a solver's unfinished episodes, but for those that go on under other names."""
    return {k: v for k, v in read(folder, finished).items() if not k.startswith("auto/")}
