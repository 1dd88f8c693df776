"""What the filter needs from an environment, a policy and a value."""

import abc
import dataclasses
import functools
import hashlib
import inspect
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Any, Protocol

from amc_jax import chats
from amc_jax.defaults import is_default
from amc_jax.errors import require
from amc_jax.plumbing import concurrency, files
from amc_jax.trajectory import Message, Scoring, Trajectory

DEFAULT_TIMEOUT = 600.0  # Seconds for one call of an environment.

Policy = Callable[..., Any]  # Messages to a reply: text, or a message with tool calls.
Value = Callable[[Sequence[Trajectory]], Any]


class Env(Protocol):
    """A replayable environment. Its methods may be plain or async.

    Optional members:
      fork(): An independent copy. Without it, a fork is a reset and a checked replay.
      close(): Called once, when the copy is no longer needed.
      parse_action(reply): The action in a reply, or "" if there is none.
      final_actions(): Actions to force on an episode that reaches the step limit.
      system_prompt: Opens every chat.
      tools: In the OpenAI format. `step` then gets each call as a `chats.ToolCall`.
      max_reward: The total reward of a solved task.
      replayable: False if its actions have real effects. None is then ever executed again.
      blocking: False to run on the thread of the search. Otherwise each copy has its own.
    """

    def reset(self, task: Any) -> str: ...

    def step(self, action: str) -> tuple[str, float, bool]: ...


@dataclasses.dataclass(frozen=True, slots=True)
class Request:
    """Asks for one independent reply to `messages` for each seed.

    A seed names one sample of one episode, so it also serves as the key of a stored reply.

    Attributes:
      verbatim: Stands for `messages` in that key: what no reader of replies and no clock changes.
      options: More fields of the request, such as `tools`.
      is_own: Whether an agent wrote it, and so has made all the choices that it wants to.
    """

    messages: list[Message]
    seeds: tuple[int, ...]
    task: Any = None
    verbatim: list[Message] | None = None
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    is_own: bool = False


class Sampler(abc.ABC):
    """A policy that can draw several replies at once. A reply may be a `chats.Reply`."""

    model = ""

    @property
    def is_priced(self) -> bool:
        """Whether its replies come with token counts that can be turned into dollars."""
        return False

    @property
    def settings(self) -> dict[str, Any]:
        """What decides its replies, as far as that is known."""
        return {"model": self.model}

    @abc.abstractmethod
    async def sample(self, request: Request) -> list[str]: ...


class Calibrated(abc.ABC):
    """A value that knows how far to believe itself."""

    @property
    @abc.abstractmethod
    def confidence(self) -> float | None: ...


class SlowToStart(abc.ABC):
    """An environment that can start copies ahead of need."""

    @abc.abstractmethod
    def expect_copies(self, task: Any, count: int) -> None:
        """About this many will soon be reset on `task`. It must not block."""


class OwnLoop(abc.ABC):
    """An environment that writes its own requests. `step` gets each reply whole.

    Attributes:
      order: Names the requests so far. A replay follows it where several are in flight.
    """

    order: list[str]

    @abc.abstractmethod
    def attach(self, ask: "Ask", model: str, order: Sequence[str]) -> None:
        """Before `reset`. `ask` answers calls that are not steps; `model` is the policy's."""

    @abc.abstractmethod
    def request(self, seeds: tuple[int, ...]) -> Request:
        """The one that waits for a reply."""


Ask = Callable[[Request], Awaitable[str]]


class FunctionSampler(Sampler):
    """A `messages -> reply` function. It gets those it declares of `*, seed, tools, options`."""

    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        try:
            parameters = list(inspect.signature(policy).parameters.values())
        except ValueError:  # Some built-in functions have no signature.
            parameters = []
        self._keywords = {p.name for p in parameters if p.kind is p.KEYWORD_ONLY}
        self._keywords |= {p.name for p in parameters[1:] if p.default is p.empty}
        self._optional = {p.name for p in parameters if p.default is not p.empty} - {"seed"}

    @property
    def settings(self) -> dict[str, Any]:
        """A function is a black box, but for the plain values that `partial` has fixed."""
        fixed = self._policy.keywords if isinstance(self._policy, functools.partial) else {}
        return {name: value for name, value in fixed.items() if type(value) in (str, int, float)}

    async def sample(self, request: Request) -> list[str]:
        if len(request.seeds) == 1:
            return [await self._reply(request, request.seeds[0])]
        return await concurrency.gather(self._reply(request, seed) for seed in request.seeds)

    async def _reply(self, request: Request, seed: int) -> str:
        offered = {"seed": seed, "tools": request.options.get("tools"), "options": request.options}
        given = {
            k: v
            for k, v in offered.items()
            if k in self._keywords and (v or k not in self._optional)
        }
        policy = functools.partial(self._policy, **given) if given else self._policy
        reply = await concurrency.call(policy, [dict(m) for m in request.messages], patient=False)
        if isinstance(reply, str):
            return reply
        message = reply.model_dump() if hasattr(reply, "model_dump") else reply
        require(
            isinstance(message, dict) and message.keys() & {"content", "tool_calls"},
            "The policy must return its reply as text or as an assistant message, "
            f"not as {type(reply).__name__}.",
        )
        return chats.as_reply(message, seed)


def as_sampler(policy: Policy | Sampler) -> Sampler:
    return policy if isinstance(policy, Sampler) else FunctionSampler(policy)


def top_reward(env: Any, otherwise: Any = None) -> float | None:
    top = getattr(env, "max_reward", None)
    if otherwise is not None and (top is None or is_default(top)):
        top = otherwise
    return None if top is None else files.number(top, "max_reward")


def scoring_of(env: Any, max_reward: float | None) -> Scoring:
    top = top_reward(env, max_reward)
    return Scoring(top, isinstance(env, OwnLoop) or (top is not None and top <= 0))


def is_replayable(env: Any) -> bool:
    return bool(getattr(env, "replayable", True))


def derive_seed(*parts: object) -> int:
    """A 63-bit seed that is the same on every machine. Near inputs give unrelated seeds."""
    text = "\x1f".join(map(str, parts))
    digest = hashlib.blake2b(text.encode(errors="replace"), digest_size=8).digest()
    return int.from_bytes(digest) >> 1
