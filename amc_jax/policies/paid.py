"""What every paid policy shares: draw only replies that are not stored, and account for them."""

import abc
import contextlib
import dataclasses
import random
from collections.abc import Awaitable, Callable
from typing import Any

import aiologic

from amc_jax.chat.messages import Message, message_of
from amc_jax.errors import ServiceError
from amc_jax.protocols import Request, Sampler
from amc_jax.util import concurrency

MAX_REPLY_CHARS = 1_000_000

# Counts that add up: calls, input_tokens, cached_tokens, output_tokens, dollars, and faults.
Usage = dict[str, float]


@dataclasses.dataclass(frozen=True)
class Completion:
    """The result of one request. It may hold fewer replies than were asked for.

    Attributes:
      findings: What it cost money to learn about a server. It is stored with the replies.
    """

    replies: list[str]
    usage: Usage
    findings: dict[str, Any] = dataclasses.field(default_factory=dict)


class Account:
    """Where a paid policy stores replies and checks limits. This base class does neither."""

    def stored(self, request: Request) -> dict[int, str]:
        """Replies that were already paid for, by seed."""
        return {}

    async def spend(
        self, request: Request, fetch: Callable[[], Awaitable[Completion]]
    ) -> Completion:
        return await fetch()

    async def findings(self) -> dict[str, Any]:
        """Returns the findings of all stored completions, of any episode."""
        return {}

    async def charge(self, usage: Usage) -> None:
        """Counts what brought no reply."""

    async def pace(self) -> None:
        """Waits until a request may be tried again."""


NO_ACCOUNT = Account()


class PaidSampler(Sampler):
    """A policy whose replies cost money, and so are looked up before they are drawn."""

    def __init__(self, max_requests: int, replies_per_request: int = 1) -> None:
        self.replies_per_request = replies_per_request
        self._limiter = aiologic.Semaphore(max_requests)  # Threads and event loops may share it.

    async def __call__(self, messages: list[Message]) -> str:
        return (await self.sample(Request(messages, (random.SystemRandom().getrandbits(63),))))[0]

    @abc.abstractmethod
    async def complete(self, request: Request, account: Account) -> Completion:
        """Makes one request, with its retries."""

    async def sample(self, request: Request, account: Account = NO_ACCOUNT) -> list[str]:
        replies = account.stored(request)

        async def draw(seeds: list[int]) -> None:
            part = dataclasses.replace(request, seeds=tuple(seeds))
            paid = await self._spend(part, account)
            replies.update(zip(seeds, paid.replies, strict=False))

        while missing := [seed for seed in request.seeds if seed not in replies]:
            size = self._most_replies(request)
            parts = [missing[i : i + size] for i in range(0, len(missing), size)]
            # Most requests have one part, and a task for it would slow a busy event loop.
            await (draw(missing) if len(parts) == 1 else concurrency.gather(map(draw, parts)))
        return [replies[seed] for seed in request.seeds]

    def _most_replies(self, request: Request) -> int:
        return self.replies_per_request

    async def _spend(self, request: Request, account: Account) -> Completion:
        """A request keeps its place until it ends, which may be after its caller was cancelled."""
        await self._limiter.async_acquire()
        with contextlib.ExitStack() as place:
            place.callback(self._limiter.async_release)

            async def fetch() -> Completion:
                with place.pop_all():
                    paid = await self.complete(request, account)
                    return dataclasses.replace(
                        paid, replies=list(map(request.marked, paid.replies))
                    )

            return await account.spend(request, fetch)


def is_too_long(reply: str) -> bool:
    return len(reply) + len(str(message_of(reply).get("tool_calls", ""))) > MAX_REPLY_CHARS


def check_size(replies: list[str]) -> None:
    if any(map(is_too_long, replies)):
        raise ServiceError(f"A reply is longer than {MAX_REPLY_CHARS:,} characters, the limit.")
