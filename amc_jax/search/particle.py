"""One trajectory together with its own copy of the environment."""

import dataclasses
import json
import math
import numbers
from typing import Any, Self

import numpy as np

from amc_jax.chat import react, replies
from amc_jax.chat.messages import Reply, ToolCall, calls_in, message_of
from amc_jax.envs.hosting import HostedEnv
from amc_jax.errors import CopyError, InputError, require
from amc_jax.protocols import Request, is_replayable
from amc_jax.search.setup import SearchContext
from amc_jax.trajectory import Step, Trajectory

CANNOT_FORK = (
    "The environment sets replayable = False, so it cannot be forked. Use a Solver, "
    "steer_without_forking, or the methods retry, best_of_n or no_fork."
)


class Particle:
    """A trajectory with its own copy of the environment.

    It holds no environment while it is finished, or is a fork that has yet to be replayed.

    Attributes:
      has_own_loop: Whether its environment is an agent, which writes its own requests.
      lost: Whether its environment has failed.
      is_cut: Whether it was given up.
    """

    has_own_loop = False

    def __init__(
        self,
        context: SearchContext,
        trajectory: Trajectory,
        attempt: int = 0,
        hosted: HostedEnv | None = None,
    ) -> None:
        """`attempt` tells this start from every other of its episode. `hosted` is not yet reset."""
        self.trajectory = trajectory
        self.lost = False
        self.is_cut = False
        self._context = context
        self._hosted = hosted
        self._attempt = attempt

    @property
    def env(self) -> Any:
        return self._hosted and self._hosted.env

    @property
    def has_stopped(self) -> bool:
        return self.trajectory.done or self.is_cut

    def comparable(self, text: str) -> str:
        """What a replay has to repeat of an observation."""
        return text

    async def copy(self) -> Self:
        """Forks now if the environment can. Otherwise the copy replays before it next acts."""
        twin = type(self)(self._context, self.trajectory, self._attempt)
        twin.is_cut = self.is_cut
        if self._hosted and hasattr(self.env, "fork"):
            twin._hosted = await self._hosted.fork()
        return twin

    async def replay(self) -> bool:
        """Repeats the history in a new environment, and says whether it came out the same.

        The trajectory becomes what really happened, so it always matches the environment.
        """
        expected = self.trajectory
        await self._open()
        await self._reset()
        for step in expected.steps:
            if not self.trajectory.done:
                await self.execute(step.whole_reply, step.action)
        return self.trajectory == expected

    async def _open(self) -> None:
        setup = self._context.setup
        self._hosted = self._hosted or await setup.envs.open()
        if not is_replayable(self.env):
            require(not self.trajectory.steps, CANNOT_FORK)
            if setup.before_real_effects:
                await setup.before_real_effects()

    async def _reset(self) -> None:
        instruction = await self._call("reset", self._context.setup.task.copy())
        if not isinstance(instruction, str):
            raise _broken(
                f"reset(task) must return text, not {type(instruction).__name__}. "
                "Wrap a Gymnasium environment in amc_jax.GymnasiumEnv."
            )
        self.trajectory = Trajectory(self.trajectory.task, str(instruction))

    def request(self, seeds: tuple[int, ...], system_prompt: str) -> Request:
        state, options = self.trajectory, tools_of(self.env)
        verbatim = state.messages(system_prompt, verbatim=True)
        return Request(state.messages(system_prompt), seeds, state.task, verbatim, options)

    def parse(self, reply: str) -> str:
        if error := message_of(reply).get("error"):
            return f"(the provider answered {error[0]})"
        action = "; ".join(calls_in(message_of(reply)))
        try:
            parse = getattr(self.env, "parse_action", replies.parse_action)
            action = action or parse(replies.spoken(str(reply))) or ""
        except (Exception, SystemExit) as error:
            raise CopyError("parse_action", error) from error
        self._context.setup.envs.note(reply, action)
        return action

    async def execute(self, reply: str, action: str, seed: int = 0) -> None:
        """Takes one turn. A reply with no action uses up the turn and gets a reminder."""
        if isinstance(reply, Reply) and (calls := calls_in(reply.message)):
            results, reward, done = await self._execute_calls(calls)
            self._append(reply, action, ("\n".join(results), reward, done), results=results)
        elif action:
            self._append(reply, action, await self._step(action))
        else:
            self._append(reply, action, (react.NO_ACTION, 0.0, False))

    async def _step(self, *arguments: Any) -> tuple[str, float, bool]:
        return _checked(await self._call("step", *arguments))

    def _append(
        self, reply: str, action: str, outcome: tuple[str, float, bool], **more: Any
    ) -> None:
        observation, reward, done = outcome
        details = json.dumps({"message": reply.message, **more}) if isinstance(reply, Reply) else ""
        step = Step(str(reply), action, observation, reward, details)
        self.trajectory = self.trajectory.then(step, done)

    async def _execute_calls(self, calls: list[ToolCall]) -> tuple[list[str], float, bool]:
        """Executes tool calls in order, up to the end of the episode."""
        results, total, done = [], 0.0, False
        for call in calls:
            text, reward, done = ("", 0.0, True) if done else await self._step(call)
            results.append(text)
            total += reward
        return results, total, done

    async def finish(self) -> None:
        """Applies any actions that the environment forces at the step limit, and closes it."""
        if hasattr(self.env, "final_actions") and not self.trajectory.done:
            for action in await self._call("final_actions"):
                if not self.trajectory.done:
                    await self.execute("", action)
        await self.close()

    async def lose(self) -> None:
        """Marks its copy as failed. It acts no more, and has no weight."""
        self.lost, self.trajectory = True, dataclasses.replace(self.trajectory, done=True)
        await self.close()

    async def close(self) -> None:
        hosted, self._hosted = self._hosted, None
        if hosted:
            await hosted.close()

    async def _call(self, method: str, *args: Any) -> Any:
        assert self._hosted is not None
        return await self._hosted.call(method, *args)


def tools_of(env: Any) -> dict[str, Any]:
    """Returns an environment's tools as fields of a request.

    An environment may have `tools` of another kind for its own use.
    """
    tools: Any = getattr(env, "tools", None)
    are_declarations = isinstance(tools, (list, tuple)) and all(
        isinstance(tool, dict) and "function" in tool and "type" in tool for tool in tools
    )
    return {"tools": tools} if are_declarations and tools else {}


def _checked(outcome: Any) -> tuple[str, float, bool]:
    try:
        observation, reward, done = outcome
    except (TypeError, ValueError):
        raise _broken(
            f"step(action) must return (text, reward, done), not {outcome!r:.200}."
        ) from None
    if not isinstance(observation, str):
        raise _broken(
            f"step(action) must return its observation as text, not {observation!r:.200}."
        )
    try:
        is_number = np.ndim(reward) == 0 and math.isfinite(reward)
    except (TypeError, ValueError, OverflowError):
        is_number = False
    if not is_number:
        raise _broken(f"step(action) must return a finite reward, not {reward!r:.200}.")
    flag = done.item() if getattr(done, "shape", None) == () else done
    if not (flag is None or (isinstance(flag, numbers.Real) and flag in (0, 1))):
        raise _broken(f"step(action) must return True or False as `done`, not {done!r:.200}.")
    return str(observation), float(reward), bool(flag)


def _broken(contract: str) -> CopyError:
    return CopyError("", InputError(f"The environment's {contract}"))
