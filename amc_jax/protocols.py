"""What the filter needs from an environment, a policy and a value."""

import abc
import dataclasses
import functools
import hashlib
import inspect
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, Protocol

from amc_jax import concurrency, files
from amc_jax.errors import require
from amc_jax.trajectory import Message, Trajectory

DEFAULT_TIMEOUT = 600.0  # Seconds for one call of an environment.

Policy = Callable[[list[Message]], str | Awaitable[str]]
Value = Callable[[Sequence[Trajectory]], Any]


class Env(Protocol):
    """A replayable environment. Its methods may be plain or async.

    Optional members:
      fork(): An independent copy. Without it, a fork is a reset and a checked replay.
      close(): Called once, when the copy is no longer needed.
      parse_action(reply): The action in a reply, or "" if there is none.
      final_actions(): Actions to force on an episode that reaches the step limit.
      system_prompt: Opens every chat.
      max_reward: The total reward of a solved task.
      blocking: False to run on the thread of the search. Otherwise each copy has its own.
    """

    def reset(self, task: Any) -> str: ...

    def step(self, action: str) -> tuple[str, float, bool]: ...


@dataclasses.dataclass(frozen=True, slots=True)
class Request:
    """Asks for one independent reply to `messages` for each seed.

    A seed names one sample of one episode, so it also serves as the key of a stored reply.
    So does `verbatim`, the chat with all that was written, which no reader of replies changes.
    """

    messages: list[Message]
    seeds: tuple[int, ...]
    task: Any = None
    verbatim: list[Message] | None = None


class Sampler(abc.ABC):
    """A policy that can draw several replies at once."""

    @abc.abstractmethod
    async def sample(self, request: Request) -> list[str]: ...


class FunctionSampler(Sampler):
    """A `messages -> reply` function as a sampler. It gets a seed if it declares `*, seed`."""

    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        try:
            seed = inspect.signature(policy).parameters.get("seed")
        except ValueError:  # Some built-in functions have no signature.
            seed = None
        self._takes_seed = seed is not None and seed.kind is seed.KEYWORD_ONLY

    async def sample(self, request: Request) -> list[str]:
        if len(request.seeds) == 1:
            return [await self._reply(request, request.seeds[0])]
        return await concurrency.gather(self._reply(request, seed) for seed in request.seeds)

    async def _reply(self, request: Request, seed: int) -> str:
        policy: Any = self._policy
        if self._takes_seed:
            policy = functools.partial(policy, seed=seed)
        reply = await concurrency.call(policy, [dict(m) for m in request.messages])
        require(
            isinstance(reply, str),
            f"The policy must return its reply as text, not as {type(reply).__name__}.",
        )
        return reply


def as_sampler(policy: Policy | Sampler) -> Sampler:
    return policy if isinstance(policy, Sampler) else FunctionSampler(policy)


def top_reward(env: Any, otherwise: Any = None) -> float | None:
    top = getattr(env, "max_reward", None)
    top = otherwise if top is None else top
    return None if top is None else files.number(top, "max_reward")


def derive_seed(*parts: object) -> int:
    """A 63-bit seed that is the same on every machine. Near inputs give unrelated seeds."""
    text = "\x1f".join(map(str, parts))
    digest = hashlib.blake2b(text.encode(errors="replace"), digest_size=8).digest()
    return int.from_bytes(digest) >> 1
