"""One trajectory together with its own copy of the environment."""

import dataclasses
import json
import math
import numbers
from typing import Any

import numpy as np

from amc_jax import chats, react, replies
from amc_jax.errors import CopyError, InputError, require
from amc_jax.protocols import OwnLoop, Request, is_replayable
from amc_jax.search.context import SearchContext
from amc_jax.search.copies import Copy
from amc_jax.trajectory import Step, Trajectory

CANNOT_FORK = (
    "The environment sets replayable = False, so it cannot be forked. Use a Solver, "
    "steer_without_forking, or the methods retry, best_of_n or no_fork."
)


class Particle:
    """Holds no environment while it is finished, or is a copy that has yet to be replayed."""

    def __init__(
        self, context: SearchContext, trajectory: Trajectory, copy: Copy | None = None
    ) -> None:
        self.trajectory = trajectory
        self.lost = False
        self.is_cut = False
        self._context = context
        self._order: list[str] = []
        self._copy = copy

    @property
    def env(self) -> Any:
        return self._copy and self._copy.env

    @property
    def has_stopped(self) -> bool:
        return self.trajectory.done or self.is_cut

    @classmethod
    async def start(cls, context: SearchContext) -> "Particle":
        particle = cls(context, Trajectory(context.setup.task.original, ""))
        try:
            await particle.replay()
        except BaseException:
            await particle.close()
            raise
        return particle

    async def copy(self) -> "Particle":
        """Forks now if the environment can. Otherwise the copy replays before it next acts."""
        twin = Particle(self._context, self.trajectory)
        twin.is_cut = self.is_cut
        if self._copy and hasattr(self.env, "fork"):
            twin._copy = await self._copy.fork()
        elif isinstance(self.env, OwnLoop):
            twin._order = list(self.env.order)
        return twin

    async def replay(self) -> bool:
        """Repeats the history in a new environment, and says whether it came out the same.

        The trajectory becomes what really happened, so it always matches the environment.
        """
        expected, setup = self.trajectory, self._context.setup
        self._copy = await setup.envs.open()
        if not is_replayable(self.env):
            require(not expected.steps, CANNOT_FORK)
            if setup.before_real_effects:
                await setup.before_real_effects()
        if isinstance(self.env, OwnLoop):
            self.env.attach(self._context.ask, setup.sampler.model, self._order)
        instruction = await self._call("reset", setup.task.copy())
        if not isinstance(instruction, str):
            raise _broken(
                f"reset(task) must return text, not {type(instruction).__name__}. "
                "Wrap a Gymnasium environment in amc_jax.GymnasiumEnv."
            )
        self.trajectory = Trajectory(expected.task, str(instruction))
        for step in expected.steps:
            if not self.trajectory.done:
                await self.execute(step.whole_reply, step.action)
        if isinstance(self.env, OwnLoop):
            return _steady(self.trajectory) == _steady(expected)
        return self.trajectory == expected

    def request(self, seeds: tuple[int, ...], system_prompt: str) -> Request:
        if isinstance(self.env, OwnLoop):
            return self.env.request(seeds)
        state, options = self.trajectory, tools_of(self.env)
        verbatim = state.messages(system_prompt, verbatim=True)
        return Request(state.messages(system_prompt), seeds, state.task, verbatim, options)

    def parse(self, reply: str) -> str:
        action = "; ".join(chats.calls_in(chats.message_of(reply)))
        try:
            parse = getattr(self.env, "parse_action", replies.parse_action)
            action = action or parse(replies.spoken(str(reply))) or ""
        except (Exception, SystemExit) as error:
            raise CopyError("parse_action", error) from error
        self._context.setup.envs.note(reply, action)
        return action

    async def execute(self, reply: str, action: str) -> None:
        """Takes one turn. A reply with no action uses up the turn and gets a reminder."""
        details: dict[str, Any] = (
            {"message": reply.message} if isinstance(reply, chats.Reply) else {}
        )
        if isinstance(self.env, OwnLoop):
            observation, reward, done = _checked(await self._call("step", reply))
        elif details and (calls := chats.calls_in(details["message"])):
            details["results"], reward, done = await self._execute_calls(calls)
            observation = "\n".join(details["results"])
        else:
            outcome = await self._call("step", action) if action else (react.NO_ACTION, 0.0, False)
            observation, reward, done = _checked(outcome)
        step = Step(str(reply), action, observation, reward, json.dumps(details) if details else "")
        self.trajectory = self.trajectory.then(step, done)

    async def _execute_calls(self, calls: list[chats.ToolCall]) -> tuple[list[str], float, bool]:
        """Those after the end of the episode are not executed."""
        results, total, done = [], 0.0, False
        for call in calls:
            text, reward, done = (
                ("", 0.0, True) if done else _checked(await self._call("step", call))
            )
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
        """Its copy has failed. It acts no more, and has no weight."""
        self.lost, self.trajectory = True, dataclasses.replace(self.trajectory, done=True)
        await self.close()

    async def close(self) -> None:
        copy, self._copy = self._copy, None
        if copy:
            await copy.close()

    async def _call(self, method: str, *args: Any) -> Any:
        assert self._copy is not None
        return await self._copy.call(method, *args)


def tools_of(env: Any) -> dict[str, Any]:
    """As fields of a request. An environment may have `tools` of another kind for its own use."""
    tools: Any = getattr(env, "tools", None)
    are_declarations = isinstance(tools, (list, tuple)) and all(
        isinstance(tool, dict) and "function" in tool and "type" in tool for tool in tools
    )
    return {"tools": tools} if are_declarations and tools else {}


def _steady(trajectory: Trajectory) -> Any:
    return list(map(chats.steady, trajectory.observations)), trajectory.rewards, trajectory.done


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
