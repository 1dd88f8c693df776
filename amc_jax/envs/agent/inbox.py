"""One copy's requests: which are new, which are steps, and in what order they are answered."""

import asyncio
import collections
import dataclasses
import json
from typing import Any

from amc_jax import chats
from amc_jax.chats import Message
from amc_jax.envs.agent.endpoint import Refusal
from amc_jax.protocols import Request, derive_seed

_OURS_TO_SET = ("model", "messages", "seed", "stream", "stream_options", "n")


@dataclasses.dataclass(eq=False)
class Question:
    """One request of the agent, however often its client sends it.

    Attributes:
      name: The same in every run, but for how often its like came before.
      listeners: How many connections wait for the answer.
    """

    chat: dict[str, Any]
    name: str
    is_step: bool
    answer: asyncio.Future[Message | None]
    listeners: int = 0
    delivered: bool = False


class Inbox:
    """Steps name the policy's model. Failing that, the first one given tools, or the first."""

    def __init__(self, policy_model: str) -> None:
        self.arrived: list[Question] = []
        self.changed = asyncio.Event()
        self._policy_model = policy_model
        self._step_model: Any = None
        self._best_claim = False, False, False
        self._latest: dict[int, Question] = {}
        self._counts: collections.Counter[int] = collections.Counter()
        self._said: dict[tuple[str, str], Message] = {}
        self._unanswered: set[Question] = set()
        self._closed = False

    @property
    def open_steps(self) -> int:
        return sum(question.is_step for question in self._unanswered)

    async def wait_for_answer(
        self, chat: dict[str, Any], is_aside: bool, is_retry: bool
    ) -> tuple[Message, str]:
        """The reply's message, and a name for it."""
        message = None
        if not self._closed:
            question = self._question(chat, is_aside, is_retry)
            question.listeners += 1
            try:
                message = await asyncio.shield(question.answer)
            finally:
                question.listeners -= 1
        if message is None:
            raise Refusal(410, "This copy of the agent has been dropped.")
        question.delivered = True
        return message, question.name

    def request(self, question: Question, seeds: tuple[int, ...], task: Any) -> Request:
        chat = question.chat
        options = {name: value for name, value in chat.items() if name not in _OURS_TO_SET}
        if not question.is_step and chat.get("model") not in (None, self._step_model):
            options["model"] = chat["model"]
        messages = [self._restored(message) for message in chat["messages"]]
        return Request(messages, seeds, task, [{"content": question.name}], options, is_own=True)

    def answer(self, question: Question, reply: str) -> None:
        message = chats.message_of(reply)
        self._said |= {(call.id, call): message for call in chats.calls_in(message)[:1]}
        self._unanswered.discard(question)
        if not question.answer.done():
            question.answer.set_result(message)

    def close(self) -> None:
        self._closed = True
        while self._unanswered:
            self._unanswered.pop().answer.set_result(None)

    def _question(self, chat: dict[str, Any], is_aside: bool, is_retry: bool) -> Question:
        _check(chat)
        text = json.dumps(
            {k: v for k, v in chat.items() if k != "seed"}, sort_keys=True, ensure_ascii=False
        )
        exact = derive_seed(text, is_aside)
        earlier = self._latest.get(exact)
        # A client that says nothing of retrying has still given up on its first connection.
        if earlier and (is_retry or not (earlier.delivered or earlier.listeners)):
            return earlier
        model = chat.get("model", "")
        claim = model == self._policy_model, bool(chat.get("tools")), True
        if not is_aside and claim > self._best_claim:
            self._step_model, self._best_claim = model, claim
        steady = derive_seed(chats.steady(text), is_aside)
        self._counts[steady] += 1
        question = self._latest[exact] = Question(
            chat,
            f"{derive_seed(steady, self._counts[steady]):016x}",
            not is_aside and model == self._step_model,
            asyncio.get_running_loop().create_future(),
        )
        self._unanswered.add(question)
        self.arrived.append(question)
        self.changed.set()
        return question

    def _restored(self, message: Message) -> Message:
        """Frameworks drop what they do not know, such as a signature that the provider needs."""
        calls = chats.calls_in(message) if message.get("tool_calls") else []
        if not calls or not (said := self._said.get((calls[0].id, calls[0]))):
            return message
        by_id = {call["id"]: call for call in said["tool_calls"]}
        restored = [by_id.get(call.get("id"), {}) | call for call in message["tool_calls"]]
        return (
            {k: v for k, v in said.items() if k != "content"} | message | {"tool_calls": restored}
        )


def _check(chat: dict[str, Any]) -> None:
    messages = chat.get("messages")
    if not (
        isinstance(messages, list)
        and messages
        and all(isinstance(m, dict) and "role" in m for m in messages)
    ):
        raise Refusal(400, "`messages` must be a list of objects, each with a role.")
    if chat.get("n") not in (None, 1):
        raise Refusal(400, "A step has one reply, so `n` must be one. Send several requests.")
    for message in messages:
        chats.calls_in(message)
