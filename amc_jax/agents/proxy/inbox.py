"""One copy's requests: which are new, which are steps, and in what order they are answered."""

import asyncio
import collections
import dataclasses
import json
from collections.abc import Callable
from typing import Any

from amc_jax.agents.files import AgentFiles
from amc_jax.agents.proxy.endpoint import Refusal
from amc_jax.chat import noise
from amc_jax.chat.messages import FOR_AGENTS, Message, bare, calls_in, message_of
from amc_jax.protocols import Request, derive_seed
from amc_jax.util import api_keys, plain

_OURS_TO_SET = ("model", "messages", "seed", "stream", "stream_options", "n")
# These change no reply, and often hold a random id.
_LABELS = ("seed", "user", "metadata", "prompt_cache_key", "safety_identifier")
_BETWEEN_MESSAGES = "}, {"


@dataclasses.dataclass(eq=False)
class Question:
    """One request of the agent, however often its client sends it.

    Attributes:
      chat: As the model gets it. It is emptied once answered, as each holds the whole history.
      name: The same in every run, whatever the noise, but for how often its like came before.
      exact_name: The same only for the same text.
      noise: Its time stamps and random names, in order.
      listeners: How many connections wait for the answer.
    """

    chat: dict[str, Any]
    name: str
    exact_name: str
    noise: list[str]
    is_step: bool
    answer: asyncio.Future[Message | None]
    listeners: int = 0
    delivered: bool = False


class Inbox:
    """The requests of one copy of an agent.

    Steps name the policy's model. Failing that, the first one given tools, or the first.
    """

    def __init__(
        self,
        policy_model: str,
        agent_files: AgentFiles,
        is_side_call: Callable[[Any], Any] | None,
        ignored: noise.Ignored,
    ) -> None:
        self.arrived: list[Question] = []
        self.changed = asyncio.Event()
        self._policy_model = policy_model
        self._agent_files = agent_files
        self._is_side_call = is_side_call
        self._ignored = ignored
        self._split: dict[str, tuple[str, list[str]]] = {}  # A step repeats the one before.
        self._step_model: Any = None
        self._best_claim = False, False, False
        self._latest: dict[int, Question] = {}
        self._counts: collections.Counter[int] = collections.Counter()
        self._exact_counts: collections.Counter[int] = collections.Counter()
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
            # It is the one status on which every client gives up.
            raise Refusal(404, "This copy of the agent has been dropped.")
        question.delivered = True
        return message, question.name

    def request(
        self, question: Question, seeds: tuple[int, ...], task: Any, name: str = ""
    ) -> Request:
        chat, name = question.chat, name or question.name
        options = {field: value for field, value in chat.items() if field not in _OURS_TO_SET}
        if not question.is_step and chat.get("model") not in (None, self._step_model):
            options["model"] = chat["model"]
        messages = [self._restored(message) for message in chat["messages"]]
        verbatim, role = [{"content": name}], "agent" if question.is_step else "side"
        return Request(messages, seeds, task, verbatim, options, name, question.noise, role)

    def answer(self, question: Question, reply: str) -> None:
        message = message_of(reply)
        names = {
            old: question.noise[index]
            for old, index in message.get("echoes", {}).items()
            if question.noise[index : index + 1] not in ([], [old])
        }
        if names or self._agent_files.workspace:
            own = self._agent_files.from_model
            message = _rewritten(message, lambda text: own(noise.renamed(text, names)))
        if message.get("tool_calls"):
            said = self._for_model(bare(message))
            self._said |= {(call.id, call): said for call in calls_in(said)[:1]}
        self._unanswered.discard(question)
        question.chat, question.noise = {}, []
        if not question.answer.done():
            question.answer.set_result(message)

    def close(self) -> None:
        self._closed = True
        while self._unanswered:
            self._unanswered.pop().answer.set_result(None)

    def _question(self, chat: dict[str, Any], is_aside: bool, is_retry: bool) -> Question:
        _check(chat)
        chat = self._for_model(chat)
        is_aside = is_aside or bool(self._is_side_call and self._is_side_call(chat))
        asked = {field: value for field, value in chat.items() if field not in _LABELS}
        text = _as_text(asked)
        exact = derive_seed(text, is_aside)
        earlier = self._latest.get(exact)
        # A client that says nothing of retrying has still given up on its first connection.
        if earlier and (is_retry or not (earlier.delivered or earlier.listeners)):
            return earlier
        model = chat.get("model", "")
        claim = model == self._policy_model, bool(chat.get("tools")), True
        if not is_aside and claim > self._best_claim:
            self._step_model, self._best_claim = model, claim
        if self._ignored.patterns:
            text = _as_text(plain.with_texts(asked, self._ignored.masked))
        texts = text.split(_BETWEEN_MESSAGES)
        pieces = [self._split.get(piece) or noise.split(piece) for piece in texts]
        self._split = self._split if is_aside else dict(zip(texts, pieces, strict=True))
        steady = derive_seed(_BETWEEN_MESSAGES.join(masked for masked, _ in pieces), is_aside)
        self._counts[steady] += 1
        self._exact_counts[exact] += 1
        question = self._latest[exact] = Question(
            chat,
            f"{derive_seed(steady, self._counts[steady]):016x}",
            f"{derive_seed(exact, self._exact_counts[exact]):016x}",
            [name for _, names in pieces for name in names],
            not is_aside and model == self._step_model,
            asyncio.get_running_loop().create_future(),
        )
        self._unanswered.add(question)
        self.arrived.append(question)
        self.changed.set()
        return question

    def _for_model(self, data: dict[str, Any]) -> dict[str, Any]:
        workspace = self._agent_files.workspace
        return plain.with_texts(data, workspace.to_model) if workspace else data

    def _restored(self, message: Message) -> Message:
        """Frameworks drop what they do not know, such as a signature that the provider needs."""
        calls = calls_in(message) if message.get("tool_calls") else []
        if not calls or not (said := self._said.get((calls[0].id, calls[0]))):
            return message
        by_id = {call["id"]: call for call in said["tool_calls"]}
        restored = [by_id.get(call.get("id"), {}) | call for call in message["tool_calls"]]
        dropped = {k: v for k, v in said.items() if k not in FOR_AGENTS}
        return dropped | message | {"tool_calls": restored}


def _as_text(chat: dict[str, Any]) -> str:
    return api_keys.hidden_in(json.dumps(chat, sort_keys=True, ensure_ascii=False))


def _rewritten(message: Message, change: Callable[[str], str]) -> Message:
    """Returns the message with its text and its calls' arguments changed.

    Thinking stays as it is, since it may be signed.
    """
    changed = {"content": message.get("content") and change(message["content"])}
    if calls := message.get("tool_calls"):
        changed["tool_calls"] = [_rewritten_call(call, change) for call in calls]
    return message | changed


def _rewritten_call(call: dict[str, Any], change: Callable[[str], str]) -> dict[str, Any]:
    if "custom" in call:
        return call | {"custom": call["custom"] | {"input": change(call["custom"]["input"])}}
    text = call["function"]["arguments"]
    try:  # JSON may spell a path with escapes.
        new = plain.with_texts(old := json.loads(text), change)
        text = text if new == old else json.dumps(new, ensure_ascii=False)
    except (ValueError, RecursionError):
        text = change(text)
    return call | {"function": call["function"] | {"arguments": text}}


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
        calls_in(message)
