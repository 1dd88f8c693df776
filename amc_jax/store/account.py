"""One episode's share of the ledger: the replies that it has stored, and what it has spent."""

import asyncio
import collections
import json
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

from amc_jax.chat.messages import Reply
from amc_jax.errors import RunStopped
from amc_jax.policies.billing import text_tokens
from amc_jax.policies.paid import Account, Completion, PaidSampler, Usage
from amc_jax.protocols import Request, Sampler, derive_seed
from amc_jax.store.budget import Bill, Cap, add_usage
from amc_jax.util import concurrency


class EpisodeAccount(Account):
    """One attempt at one episode. Its replies are never offered to another episode.

    Attributes:
      run: Names the call of `run_charged` that it belongs to.
      replayed: How many stored replies it has handed out.
      costs: Of the replies that it has handed out, by seed. A stored one keeps its first cost.
      is_resumed: Whether an earlier attempt at the episode stored anything.
    """

    def __init__(
        self,
        ledger: Any,
        episode: str,
        records: list[dict[str, Any]],
        run: str = "",
        cap: Cap | None = None,
    ) -> None:
        """`cap` is told of what is spent from now on."""
        self.cap = cap or Cap()
        self.costs: dict[int, float] = {}
        self.is_resumed = bool(records)
        self.run = run
        self.replayed = 0
        self._ledger = ledger
        self._episode = episode
        self._stored: dict[str, Any] = {}
        self._stored_costs: dict[str, float] = {}
        self._unstored: Usage = collections.defaultdict(int)
        self._in_flight: set[asyncio.Task[Any]] = set()
        self._unsent = (
            0  # Calls that have not gone out, though a remote ledger may have admitted them.
        )
        self._closing = False
        self.usage: Usage = collections.defaultdict(int)
        for record in records:
            self._take_in(record)

    def charged(self, sampler: Sampler) -> Sampler:
        return _Charged(sampler, self)

    def stored(self, request: Request) -> dict[int, str]:
        keys = dict(zip(request.seeds, _keys(request), strict=True))
        found = {seed: self._stored[key] for seed, key in keys.items() if key in self._stored}
        replies = {seed: Reply.of(r) if isinstance(r, dict) else r for seed, r in found.items()}
        for seed, reply in replies.items():  # Older runs stored no cost for a function's replies.
            self.costs[seed] = self._stored_costs.get(keys[seed]) or text_tokens(request, [reply])
        self.replayed += len(found)
        return replies

    async def spend(
        self, request: Request, fetch: Callable[[], Awaitable[Completion]]
    ) -> Completion:
        async def fetch_and_store() -> Completion:
            record = None
            try:
                completion = await fetch()
                results = dict(
                    zip(
                        _keys(request),
                        (getattr(r, "message", r) for r in completion.replies),
                        strict=False,
                    )
                )
                usage = completion.usage
                if usage.get("unmetered"):
                    usage = usage | {"text_tokens": text_tokens(request, completion.replies)}
                record = self._take_in({"results": results, "usage": _by_role(request, usage)})
                if completion.findings:
                    record["findings"] = completion.findings
                self._count(request.seeds[: len(results)], usage)
                return completion
            finally:
                await self._ledger.settle(self._episode, len(request.seeds), record)

        self.cap.check()
        # Counted in advance, since a cancellation may reach this request only after `drain`.
        self._unsent += len(request.seeds)
        try:
            await self._ledger.admit(self._episode, len(request.seeds))
        except Exception:
            self._unsent -= len(request.seeds)
            raise
        self._unsent -= len(request.seeds)
        # Once sent, a request is paid for. It is stored even if its episode is cancelled.
        task = asyncio.create_task(fetch_and_store())
        self._in_flight.add(task)
        task.add_done_callback(self._in_flight.discard)
        task.add_done_callback(concurrency.retrieve)
        return await asyncio.shield(task)

    async def findings(self) -> dict[str, Any]:
        return await self._ledger.findings()

    async def pace(self) -> None:
        await self._ledger.pace()
        self.cap.check()
        if self._closing:
            raise RunStopped("The episode has ended, so this request is not tried again.")

    def estimate(self, request: Request, replies: list[str]) -> None:
        """Counts replies that are not stored. Their tokens are stored with the next note."""
        usage = _by_role(request, {"text_tokens": text_tokens(request, replies)})
        add_usage(self.usage, usage)
        add_usage(self._unstored, usage)
        self._count(request.seeds, usage)

    async def charge(self, usage: Usage) -> None:
        self.cap.add(usage)
        await self._ledger.settle(self._episode, 0, self._take_in({"results": {}, "usage": usage}))

    def recall(self, key: str) -> Any:
        return self._stored.get(key)

    async def note(self, key: str, value: Any) -> None:
        """Stores plain data for a later attempt at this episode to `recall`."""
        self._stored[key] = value
        usage, self._unstored = dict(self._unstored), collections.defaultdict(int)
        await self._ledger.settle(self._episode, 0, {"results": {key: value}, "usage": usage})

    async def drain(self, timeout: float | None) -> None:
        """Waits for the requests in flight, then gives up on any that are left."""
        self._closing = True
        try:
            if self._in_flight:
                await asyncio.wait(self._in_flight, timeout=timeout)
        finally:
            for task in self._in_flight:
                task.cancel()
        if self._unsent:
            await self._ledger.settle(self._episode, self._unsent, None)

    def _take_in(self, record: dict[str, Any]) -> dict[str, Any]:
        self._stored.update(record["results"])
        add_usage(self.usage, record["usage"])
        if record["results"] and (cost := Bill.of(record["usage"]).cost):
            self._stored_costs |= dict.fromkeys(record["results"], cost / len(record["results"]))
        return record

    def _count(self, seeds: Sequence[int], usage: Usage) -> None:
        self.cap.add(usage)
        self.costs |= dict.fromkeys(seeds, Bill.of(usage).cost / len(seeds))


class _Charged(Sampler):
    """A policy whose replies go through an episode's account."""

    def __init__(self, sampler: Sampler, account: EpisodeAccount) -> None:
        self._sampler = sampler
        self._account = account
        self.model = sampler.model

    async def sample(self, request: Request) -> list[str]:
        if isinstance(self._sampler, PaidSampler):
            return await self._sampler.sample(request, self._account)
        self._account.cap.check()
        replies = await self._sampler.sample(request)
        self._account.estimate(request, replies)
        return replies


def _by_role(request: Request, usage: Usage) -> Usage:
    """What is not counted for another role is the agent's."""
    if (role := request.role) == "agent":
        return usage
    dollars = usage.get("dollars", 0)
    return usage | {f"{role}_tokens": Bill.of(usage).tokens, f"{role}_dollars": dollars}


def _keys(request: Request) -> list[str]:
    """A stored reply answers one sample, and only the prompt that it was given."""
    chat = request.verbatim or request.messages
    prompt = derive_seed(*(m["content"] if len(m) <= 2 else json.dumps(m) for m in chat))
    return [f"{seed:x}-{prompt:x}" for seed in request.seeds]
