"""The agent behind a meter that bills every call, as a provider would."""

import functools
import re
from collections.abc import Iterable

from amc_jax.protocols import Request
from benchmarks.quality.suite.chain import Chain, Node
from benchmarks.quality.suite.variants import Variant, reworded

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

    __slots__ = ("_history", "_longer", "_variant", "cached", "node", "steps", "tokens")

    def __init__(
        self, node: Node, variant: Variant, history: int, tokens: int, cached: int
    ) -> None:
        self.node, self.tokens, self.cached = node, tokens, cached
        self.steps = 0
        self._variant, self._history = variant, history
        self._longer: dict[str, Chat] = {}

    def then(self, reply: str) -> "Chat":
        if reply not in self._longer:
            observation, node = self.node.after(self.node.replies.index(reply))
            action, history = reply.rpartition("Action: ")[2], self._history
            if self._variant.is_reworded:
                observation, history = reworded(observation, history, action)
            added = tokens_in(reply) + self._variant.thought_tokens + tokens_in(observation)
            longer = Chat(node, self._variant, history, self.tokens + added, self.tokens)
            longer.steps = self.steps + 1
            self._longer[reply] = longer
        return self._longer[reply]


class Meter:
    """The bill of one task. Its cache starts with the system prompt, and never expires.

    Attributes:
      tokens: Each call's whole prompt and its reply, each token at the variant's price.
    """

    def __init__(self, chain: Chain, task: int) -> None:
        instruction, node = chain.start(task)
        system = tokens_in(chain.game.system_prompt("react"))
        self.task, self._variant = task, chain.variant
        self.opening = Chat(node, chain.variant, task, system + tokens_in(instruction), system)
        self.calls, self.tokens = 0, 0.0

    def chat(self, replies: Iterable[str]) -> Chat:
        return functools.reduce(Chat.then, replies, self.opening)

    def reply(self, chat: Chat, seed: int) -> str:
        reply, prices = chat.node.replies[chat.node.choose(seed % 2**53 / 2**53)], self._variant
        self.calls += 1
        self.tokens += chat.tokens - (1 - prices.cached_price) * chat.cached
        self.tokens += prices.reply_price * (tokens_in(reply) + prices.thought_tokens)
        chat.cached = chat.tokens
        return reply

    def replies(self, request: Request) -> list[str]:
        chat = self.chat([m["content"] for m in request.messages if m["role"] == "assistant"])
        return [self.reply(chat, seed) for seed in request.seeds]
