"""What the reader of each format returns, and the tools that they share."""

import collections
import contextlib
import dataclasses
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from amc_jax.chat.messages import Lost, text_of
from amc_jax.config.schema import LogFields
from amc_jax.errors import InputError, require
from amc_jax.trajectory import Trajectory
from amc_jax.util import files

Record = dict[str, Any]

_GRADES = {"c": 1.0, "p": 0.5, "i": 0.0, "n": 0.0, "yes": 1.0, "true": 1.0, "no": 0.0, "false": 0.0}


class Billing(NamedTuple):
    """What a log states of one attempt. Estimates of its tokens must add its `system_prompt`."""

    model: str = ""
    tokens: float | None = None
    dollars: float | None = None
    system_prompt: str = ""


@dataclasses.dataclass(slots=True)
class Entry:
    """One trajectory, before its task has been settled.

    Attributes:
      ids: By field, the values that may name its task.
      task_set: The benchmark or domain, if the log says.
      essence: Equal for all attempts at a task, if the opening is not.
      trusted: Whether the user named the task's field.
    """

    trajectory: Trajectory
    ids: dict[str, int | str]
    task_set: str = ""
    essence: str = ""
    branch_at: int | None = None
    trusted: bool = False
    billing: Billing = Billing()


@dataclasses.dataclass
class Reading:
    """The options for reading a log, and a count of what could not be kept.

    Attributes:
      lost, unread: Counts of what is no text, and of text that no step holds.
      where: The file and line that is being read.
      episode_attempts: Those that have been read from our episodes.
      faults: For each record that could not be read, its place and the cause.
      holders: The record that is being read, and then each part of it that holds the run at hand.
    """

    parse_action: Callable[[str], str] | None = None
    fields: LogFields = LogFields()
    left_out: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    lost: Lost = dataclasses.field(default_factory=collections.Counter)
    unread: Lost = dataclasses.field(default_factory=collections.Counter)
    doubts: dict[str, None] = dataclasses.field(default_factory=dict)
    where: str = ""
    faults: list[str] = dataclasses.field(default_factory=list)
    holders: list[Any] = dataclasses.field(default_factory=list)
    episode_attempts: set[Any] = dataclasses.field(default_factory=set)

    def named(self, path: str) -> Any:
        """The field that the user named, from the innermost record that has it."""
        for holder in reversed(self.holders):
            if _has(holder, path):
                return within(holder, path)
        raise InputError(
            f"`{path}` is missing from {next(filter(None, reversed(self.holders)), None)!r:.80}."
        )

    @contextlib.contextmanager
    def one_record(self, part: str = "", holder: Any = None) -> Iterator[None]:
        """Confines a fault to one record. `part` names it among those of its line."""
        where = f"{self.where}, {part}" if part else self.where
        self.holders.append(holder)
        try:
            yield
        except files.NewerVersion as error:
            raise files.NewerVersion(f"{where}: {error}") from None
        except InputError as error:
            self.faults.append(f"{where}: {error}")
        except RecursionError:
            self.faults.append(f"{where}: JSON inside a string is nested too deeply.")
        except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
            self.faults.append(f"{where}: this is not as its format should be ({error!r:.200}).")
        finally:
            self.holders.pop()


def _has(record: Any, path: str) -> bool:
    """A field that is null is one that was not given, and no mistake in the path."""
    if not isinstance(record, dict):
        return False
    head, _, last = path.rpartition(".")
    holder = within(record, head) if head else record
    return (
        path in record
        or within(record, path) is not None
        or (isinstance(holder, dict) and last in holder)
        or (holder is None and head in record)
    )


def grade(value: Any) -> Any:
    """Returns a reward, which may be one of inspect_ai's letters or a word for yes or no."""
    if isinstance(value, dict) and len(value) == 1:
        (value,) = value.values()
    return None if value != value else _GRADES.get(str(value).lower(), value)  # NaN is no score.


def field(record: Any, name: str) -> Any:
    if not isinstance(record, dict) or name not in record:
        raise InputError(f"`{name}` is missing from {record!r:.80}.")
    return record[name]


def objects(record: Record, name: str) -> list[Record]:
    items = field(record, name)
    require(are_objects(items), f"`{name}` must be a list of objects.")
    return items


def are_objects(items: Any) -> bool:
    return isinstance(items, list) and all(isinstance(item, dict) for item in items)


def within(record: Any, path: str) -> Any:
    """The value at a dotted path, or None."""
    if isinstance(record, dict) and path in record:
        return record[path]
    for name in path.split("."):
        if isinstance(record, list) and name.removeprefix("-").isdigit():
            record = dict(enumerate(record)).get(int(name) % max(len(record), 1))
        else:
            record = record.get(name) if isinstance(record, dict) else None
    return record


def ids_in(record: Record, *names: str) -> dict[str, int | str]:
    return {name: task_name(record[name]) for name in names if record.get(name) not in (None, "")}


def task_name(value: Any) -> int | str:
    name = files.plain_entry(value)
    return int(name) if name.isdecimal() and name == str(int(name)) else name


def text(content: Any, reading: Reading) -> str:
    """Texts repeat across trajectories, so equal ones share their memory."""
    return sys.intern(text_of(content, reading.lost))
