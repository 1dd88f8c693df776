"""The path by which a copy of an agent got where it is. Only its own forks share it."""

import json

from amc_jax.agents.proxy.inbox import Question
from amc_jax.chat.messages import bare, message_of
from amc_jax.protocols import Host, derive_seed


class Lineage:
    """The replies that have led one copy of an agent to where it is.

    Attributes:
      turns: A digest of the path at its start, and after each reply. A resumed run has the same.
    """

    def __init__(self, host: Host, attempt: int) -> None:
        self.turns = [attempt]
        self._notes = host.notes
        self._asides: dict[str, str] = host.shared.setdefault("asides", {})

    def extend(self, question: Question, reply: str, seed: int) -> None:
        said = json.dumps(bare(message_of(reply)), sort_keys=True)
        self.turns.append(derive_seed(self.turns[-1], question.name, said, seed))

    async def name_of_aside(self, question: Question) -> str:
        """Names a side call, for sharing its reply. Noise is ignored only on the same path."""
        if question.name == question.exact_name:
            return question.name
        exact, here = f"aside-{question.exact_name}", f"aside-{self.turns[-1]:x}-{question.name}"
        name = self._recall(exact) or self._recall(here) or question.exact_name
        keys = [here, exact] if name == question.exact_name else [here]
        new = [key for key in keys if not self._recall(key)]
        self._asides |= dict.fromkeys(new, name)
        for key in new if self._notes else ():
            await self._notes.note(key, name)  # type: ignore[union-attr]
        return name

    def _recall(self, key: str) -> str | None:
        return self._asides.get(key) or (self._notes.recall(key) if self._notes else None)
