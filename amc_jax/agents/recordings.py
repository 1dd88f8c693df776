"""What one call of a tool gave and did, in memory and as a note of its episode."""

import copy
import dataclasses
import time
from typing import Any

from amc_jax.agents.workspace import changes
from amc_jax.agents.workspace.changes import Changes
from amc_jax.agents.workspace.paths import Move
from amc_jax.util import api_keys, plain


@dataclasses.dataclass(frozen=True)
class Recording:
    """The outcome of one call of a tool under `once`.

    Attributes:
      outcome: The result or exception, encoded. If that cannot be done, it is the object itself.
      places: The address and the folder of the copy that made the call. Its outcome may name them.
      paths: What it changed in the workspace.
      changes: Those changes, or None if they are too large to hold.
      ended: Orders calls that ran side by side.
    """

    outcome: Any
    is_encoded: bool
    is_raised: bool
    places: list[str]
    paths: set[str]
    changes: Changes | None
    ended: int = dataclasses.field(default_factory=time.time_ns)

    @classmethod
    def of(cls, outcome: Any, *rest: Any) -> "Recording":
        try:
            plain.decode(encoded := plain.encode(outcome))
        except plain.NotPlain:
            return cls(_copied(outcome), False, *rest)
        return cls(encoded, True, *rest)

    @classmethod
    def from_note(cls, note: dict[str, Any]) -> "Recording":
        made = changes.from_record(note["changes"])
        outcome = plain.with_texts(note["outcome"], api_keys.unsealed)
        return cls(outcome, True, note["raised"], note["places"], set(made), made, note["ended"])

    def as_note(self) -> dict[str, Any] | None:
        """Returns the call as plain data, or None if it cannot be stored.

        A resumed run then makes the call again.
        """
        if not self.is_encoded or self.changes is None:
            return None
        contents = (change.content for change in self.changes.values() if change)
        if any(isinstance(content, bytes) and api_keys.are_in(content) for content in contents):
            return None
        return {
            "outcome": plain.with_texts(self.outcome, api_keys.sealed),
            "raised": self.is_raised,
            "places": self.places,
            "changes": changes.as_record(self.changes),
            "ended": self.ended,
        }

    def outcome_after(self, move: Move) -> Any:
        if self.is_encoded:
            return plain.decode(plain.with_texts(self.outcome, move))
        return _copied(self.outcome)


def _copied(outcome: Any) -> Any:
    """Copies an outcome, so that no copy of the agent sees what another does to it."""
    if isinstance(outcome, BaseException):
        return outcome
    try:
        return copy.deepcopy(outcome)
    except Exception:
        return outcome
