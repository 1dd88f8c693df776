"""The immutable records that every other part speaks."""

import dataclasses
import json
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from amc_jax.chat.messages import Message, Reply
from amc_jax.chat.replies import spoken

_GAP = " [...] "


class _Said:
    """A slot for a step's reply as spoken.

    Every later prompt needs a step's reply as spoken. A shared cache would outlive the step.
    """

    __slots__ = ("_said",)
    _said: str


@dataclasses.dataclass(frozen=True, slots=True)
class Step(_Said):
    """One turn.

    Attributes:
      reply: All that the policy wrote. Empty if the environment forced the action.
      action: What went to the environment. Empty if the reply held no action.
      observation: The environment's answer.
      reward: This step's own reward.
      details: JSON, for a reply that is more than text: its whole `message`, and the `results`
        of its tool calls if the environment gave them one by one.
    """

    reply: str
    action: str
    observation: str
    reward: float = 0.0
    details: str = dataclasses.field(default="", repr=False)

    @property
    def whole_reply(self) -> str:
        return Reply.of(json.loads(self.details)["message"]) if self.details else self.reply

    def messages(self, verbatim: bool = False) -> list[Message]:
        """What this turn adds to a chat."""
        if not hasattr(self, "_said"):
            object.__setattr__(self, "_said", spoken(self.reply))
        said = self.reply if verbatim else self._said
        details = json.loads(self.details) if self.details else {}
        if "results" not in details:
            return [
                {"role": "assistant", "content": said},
                {"role": "user", "content": self.observation},
            ]
        pairs = zip(details["message"]["tool_calls"], details["results"], strict=True)
        results = [
            {"role": "tool", "tool_call_id": call["id"], "content": text} for call, text in pairs
        ]
        return [details["message"] | {"content": said or None}, *results]


@dataclasses.dataclass(frozen=True, slots=True)
class Trajectory:
    """An episode so far.

    Attributes:
      task: What was passed to the environment's `reset`.
      instruction: What `reset` returned.
      steps: The turns taken.
      done: Whether the environment ended the episode. False at the step limit.
      proposal: An action under consideration that has not been executed.
      output: What an agent returned beside its reward, such as a patch.
    """

    task: Any
    instruction: str
    steps: tuple[Step, ...] = ()
    done: bool = False
    proposal: str | None = None
    output: Any = dataclasses.field(default=None, compare=False, repr=False)

    @property
    def actions(self) -> list[str]:
        return [step.action for step in self.steps]

    @property
    def observations(self) -> list[str]:
        """The first observation, then one for each action."""
        return [self.instruction, *(step.observation for step in self.steps)]

    @property
    def rewards(self) -> list[float]:
        return [step.reward for step in self.steps]

    @property
    def total_reward(self) -> float:
        return math.fsum(self.rewards)

    def hit_limit(self, max_steps: int) -> bool:
        return ran_into_limit(len(self.steps), self.done, max_steps)

    def then(self, step: Step, done: bool = False) -> "Trajectory":
        return Trajectory(self.task, self.instruction, (*self.steps, step), done)

    def until(self, step: int) -> "Trajectory":
        """The episode as it stood after `step` actions."""
        if step >= len(self.steps):
            return self
        return Trajectory(self.task, self.instruction, self.steps[:step])

    def proposing(self, action: str) -> "Trajectory":
        return Trajectory(self.task, self.instruction, self.steps, proposal=action)

    def messages(self, system_prompt: str = "", *, verbatim: bool = False) -> list[Message]:
        """The chat that a policy sees. It ends on the newest observation.

        Thinking and invented observations are left out, unless `verbatim`.
        """
        chat: list[Message] = (
            [{"role": "system", "content": system_prompt}] if system_prompt else []
        )
        chat.append({"role": "user", "content": self.instruction})
        for step in self.steps:
            chat += step.messages(verbatim)
        return chat


class Rollout(NamedTuple):
    """A stored trajectory. A continuation shares its first `branch_at` steps with its siblings."""

    trajectory: Trajectory
    branch_at: int | None = None


def without_middle(text: str, most: int) -> str:
    """Returns at most `most` characters, from both ends."""
    if len(text) <= most:
        return text
    kept = max(1, (most - len(_GAP)) // 2)
    return text[:kept] + _GAP + text[-kept:]


class Scoring(NamedTuple):
    """How an environment's trajectories compare.

    Attributes:
      max_reward: The total reward of a solved task, if it is known.
      at_end: Whether the reward comes only at the end, as an agent's does.
    """

    max_reward: float | None = None
    at_end: bool = False

    def solves(self, trajectory: Trajectory) -> bool:
        return reaches(trajectory.total_reward, self.max_reward, trajectory.done)

    def is_scored(self, trajectory: Trajectory) -> bool:
        """Returns whether the environment gave this trajectory a reward."""
        return not self.at_end or trajectory.done or any(trajectory.rewards)

    def rank(self, trajectory: Trajectory) -> tuple[bool, bool, float]:
        return self.solves(trajectory), self.is_scored(trajectory), trajectory.total_reward

    def best(self, trajectories: Iterable[Trajectory]) -> Trajectory:
        """The highest reward, and the shortest of equals."""
        return max(trajectories, key=lambda t: (self.rank(t), -len(t.steps)))


def ran_into_limit(steps: int, done: bool, max_steps: int) -> bool:
    """Whether the step limit, and not the agent, ended an episode."""
    if done:  # Only actions that the environment forced at the limit come after it.
        return steps > max_steps
    return steps >= max_steps


def reaches(reward: float, top: float | None, done: bool = True) -> bool:
    """Whether `reward` is a full score. If doing nothing would earn it, only an end counts."""
    return top is not None and (done or top > 0) and reward >= top - _rounding(top)


def exceeds(reward: float, top: float | None) -> bool:
    return top is not None and reward > top + max(_rounding(top), 1e-4 * abs(top))


def _rounding(top: float) -> float:
    """How far a sum of step rewards may miss it."""
    return 1e-6 * min(abs(top), 1) + 1e-12 * max(abs(top), 1)
