"""The agent behind a meter that bills every call, as a provider would."""

import functools
import re
from collections.abc import Iterable

from amc_jax.protocols import Request
from benchmarks.quality.suite.chain import Chain, Node

CACHED_PRICE = 0.1
_FRAMING = 4  # The tokens that a chat template adds to each message.


@functools.lru_cache(2**16)
def tokens_in(message: str) -> int:
    """A word or a sign is one token."""
    return _FRAMING + len(re.findall(r"\w+|\S", message))


class Chat:
    """A prompt, and the longer prompts that go on from it.

    Attributes:
      tokens: Of the whole prompt.
      cached: Of its longest beginning that has been sent before.
    """

    __slots__ = ("_longer", "cached", "node", "steps", "tokens")

    def __init__(self, node: Node, steps: int, tokens: int, cached: int) -> None:
        self.node, self.steps, self.tokens, self.cached = node, steps, tokens, cached
        self._longer: dict[str, Chat] = {}

    def then(self, reply: str) -> "Chat":
        if reply not in self._longer:
            observation, node = self.node.after(self.node.replies.index(reply))
            tokens = self.tokens + tokens_in(reply) + tokens_in(observation)
            self._longer[reply] = Chat(node, self.steps + 1, tokens, self.tokens)
        return self._longer[reply]


class Meter:
    """Bills one task. Its cache starts with the system prompt, and never expires.

    Attributes:
      tokens: Each call's whole prompt, and its reply.
      discounted: The same, with cached tokens at a tenth.
    """

    def __init__(self, chain: Chain, task: int) -> None:
        instruction, node = chain.start(task)
        system = tokens_in(chain.game.system_prompt("react"))
        self.task = task
        self.opening = Chat(node, 0, system + tokens_in(instruction), system)
        self.calls, self.tokens, self.discounted = 0, 0, 0.0

    def chat(self, replies: Iterable[str]) -> Chat:
        return functools.reduce(Chat.then, replies, self.opening)

    def reply(self, chat: Chat, seed: int) -> str:
        reply = chat.node.replies[chat.node.choose(seed % 2**53 / 2**53)]
        tokens = chat.tokens + tokens_in(reply)
        self.calls += 1
        self.tokens += tokens
        self.discounted += tokens - (1 - CACHED_PRICE) * chat.cached
        chat.cached = chat.tokens
        return reply

    def replies(self, request: Request) -> list[str]:
        chat = self.chat([m["content"] for m in request.messages if m["role"] == "assistant"])
        return [self.reply(chat, seed) for seed in request.seeds]
