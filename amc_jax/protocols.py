"""What the filter needs from an environment, a policy and a value."""

import abc
import contextlib
import dataclasses
import hashlib
import json
from collections.abc import Awaitable, Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

from amc_jax.chat import noise
from amc_jax.chat.messages import Reply, bare, message_of
from amc_jax.trajectory import Message, Scoring, Trajectory
from amc_jax.util import files

ASSUMED_MAX_REWARD = 1.0  # For an agent that states none.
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
      tools: In the OpenAI format. `step` then gets each call as a `ToolCall`.
      max_reward: The total reward of a solved task.
      replayable: False if its actions have real effects. None is then ever executed again.
        True lets a solver fork it by replaying.
      blocking: False to run on the thread of the search. Otherwise each copy has its own.
    """

    def reset(self, task: Any) -> str: ...

    def step(self, action: str) -> tuple[str, float, bool]: ...


@dataclasses.dataclass(frozen=True, slots=True)
class Request:
    """A request for one independent reply to `messages` for each seed.

    A seed names one sample of one episode, so it also serves as the key of a stored reply.

    Attributes:
      verbatim: Stands for `messages` in that key: what no reader of replies and no clock changes.
      options: More fields of the request, such as `tools`.
      name: Of a request that an agent wrote. It is the same in every run, whatever the noise.
      noise: The time stamps and random names in such a request, in order.
      role: Who asks, for the bill: the "agent", the "judge", or the agent in a "side" call.
    """

    messages: list[Message]
    seeds: tuple[int, ...]
    task: Any = None
    verbatim: list[Message] | None = None
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    name: str = ""
    noise: Sequence[str] = ()
    role: str = "agent"

    @property
    def is_own(self) -> bool:
        """Whether an agent wrote it, and so has made all the choices that it wants to."""
        return bool(self.name)

    def marked(self, reply: str) -> str:
        """Adds what a replay needs: the request that a reply answers, and the noise in it."""
        if not self.is_own:
            return reply
        message = message_of(reply)
        said = set(noise.split(json.dumps(bare(message), ensure_ascii=False))[1])
        echoes = {name: index for index, name in enumerate(self.noise) if name in said}
        return Reply.of(message | {"asked": self.name} | ({"echoes": echoes} if echoes else {}))


class Sampler(abc.ABC):
    """A policy that can draw several replies at once. A reply may be a `Reply`."""

    model = ""
    weights = ""  # A digest, if they are on this machine.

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

    def digest(self) -> str:
        """Returns a digest of its weights."""
        return ""


class SlowToStart(abc.ABC):
    """An environment that can start copies ahead of need."""

    @abc.abstractmethod
    def expect_copies(self, task: Any, count: int) -> None:
        """Announces that about so many will soon be reset on `task`. It must not block."""


class Notes(Protocol):
    """Plain data that an episode keeps, so that it can be resumed."""

    def recall(self, key: str) -> Any: ...

    async def note(self, key: str, value: Any) -> None: ...


@dataclasses.dataclass
class Host:
    """What a search offers the copies of an agent.

    Attributes:
      ask: Answers a call that is no step.
      model: The policy's.
      shared: For the copies' own use.
      cleanup: Unwound after the last copy is closed.
    """

    ask: Callable[[Request], Awaitable[str]] | None = None
    model: str = ""
    notes: Notes | None = None
    shared: dict[str, Any] = dataclasses.field(default_factory=dict)
    cleanup: contextlib.AsyncExitStack = dataclasses.field(
        default_factory=contextlib.AsyncExitStack
    )


class OwnLoop(abc.ABC):
    """An environment that writes its own requests. `step` gets each reply whole, and its seed.

    Attributes:
      output: What the agent returned beside its reward.
    """

    output: Any = None

    @property
    @abc.abstractmethod
    def asking(self) -> str:
        """The name of the request that waits for a reply."""

    @property
    @abc.abstractmethod
    def reused_calls(self) -> int:
        """How many calls of its tools were taken from recordings."""

    @abc.abstractmethod
    def steady(self, text: str) -> str:
        """Returns the text without what may differ between equal runs."""

    @abc.abstractmethod
    def attach(self, host: Host, attempt: int, script: Sequence[str], files: Any) -> None:
        """Joins it to a search, before `reset`.

        Args:
          attempt: Differs between fresh starts. A fork has its parent's.
          script: The names of the requests that a replay should make, "" where one is unknown.
          files: From the parent's `snapshot`.
        """

    @abc.abstractmethod
    def request(self, seeds: tuple[int, ...]) -> Request:
        """The one that waits for a reply."""

    @abc.abstractmethod
    async def snapshot(self) -> Any:
        """Returns its files as they are now, for one fork."""

    @abc.abstractmethod
    async def hold_files(self) -> Callable[[], Path] | None:
        """A function that saves its files, if the user wants the winner's. It outlives `close`."""


def top_reward(env: Any, otherwise: Any = None) -> float | None:
    """Returns the environment's full score, or `otherwise` if it states none."""
    top = getattr(env, "max_reward", None)
    if otherwise is not None and (top is None or is_top_assumed(env)):
        top = otherwise
    return None if top is None else files.number(top, "max_reward")


def is_top_assumed(env: Any) -> bool:
    return getattr(env, "assumes_max_reward", False) and env.max_reward == ASSUMED_MAX_REWARD


def scoring_of(env: Any, max_reward: float | None) -> Scoring:
    top = top_reward(env, max_reward)
    return Scoring(top, isinstance(env, OwnLoop) or (top is not None and top <= 0))


def is_replayable(env: Any) -> bool:
    """Returns False if the environment forbids executing an action again."""
    stated = getattr(env, "replayable", None)
    return stated is None or bool(stated)


def invites_forks(env: Any) -> bool:
    """Returns whether the environment says that it may be forked, or has a way to copy itself."""
    stated = getattr(env, "replayable", None)
    return hasattr(env, "fork") if stated is None else bool(stated)


def derive_seed(*parts: object) -> int:
    """Returns a 63-bit seed that is the same on every machine. Near inputs give unrelated seeds."""
    text = "\x1f".join(map(str, parts))
    digest = hashlib.blake2b(text.encode(errors="replace"), digest_size=8).digest()
    return int.from_bytes(digest) >> 1
