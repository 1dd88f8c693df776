"""One trajectory together with its own copy of the environment."""

import dataclasses
import json
import math
import numbers
from typing import Any

import numpy as np

from amc_jax.chat import noise, react, replies
from amc_jax.chat.messages import Reply, ToolCall, calls_in, message_of
from amc_jax.envs.hosting import HostedEnv
from amc_jax.errors import CopyError, InputError, require
from amc_jax.protocols import OwnLoop, Request, is_replayable
from amc_jax.search.setup import SearchContext
from amc_jax.trajectory import Step, Trajectory

CANNOT_FORK = (
    "The environment sets replayable = False, so it cannot be forked. Use a Solver, "
    "steer_without_forking, or the methods retry, best_of_n or no_fork."
)


class Particle:
    """Holds no environment while it is finished, or is a copy that has yet to be replayed."""

    def __init__(self, context: SearchContext, trajectory: Trajectory, attempt: int = 0) -> None:
        """`attempt` tells this start from every other of its episode."""
        self.trajectory = trajectory
        self.lost = False
        self.is_cut = False
        self._context = context
        self._copy: HostedEnv | None = None
        self._attempt = attempt
        # For an agent: the name of each request that was answered, with the seed of its reply.
        self._answered: list[tuple[str, int]] = []
        self._parents_request = ""
        self._parents_files: Any = None

    @property
    def env(self) -> Any:
        return self._copy and self._copy.env

    @property
    def has_stopped(self) -> bool:
        return self.trajectory.done or self.is_cut

    async def copy(self) -> "Particle":
        """Forks now if the environment can. Otherwise the copy replays before it next acts."""
        twin = Particle(self._context, self.trajectory, self._attempt)
        twin.is_cut = self.is_cut
        if self._copy and hasattr(self.env, "fork"):
            twin._copy = await self._copy.fork()
        elif isinstance(self.env, OwnLoop):
            twin._answered, twin._parents_request = list(self._answered), self.env.asking
            twin._parents_files = await self._call("snapshot")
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
            answered = self._answered or [(_request_of(step), 0) for step in expected.steps]
            script = [*(name for name, _ in answered), self._parents_request]
            self.env.attach(self._context.host, self._attempt, script, self._parents_files)
        instruction = await self._call("reset", setup.task.copy())
        if not isinstance(instruction, str):
            raise _broken(
                f"reset(task) must return text, not {type(instruction).__name__}. "
                "Wrap a Gymnasium environment in amc_jax.GymnasiumEnv."
            )
        self.trajectory = Trajectory(expected.task, str(instruction))
        if isinstance(self.env, OwnLoop):
            return await self._replay_agent(expected, script)
        for step in expected.steps:
            if not self.trajectory.done:
                await self.execute(step.whole_reply, step.action)
        return self.trajectory == expected

    async def _replay_agent(self, expected: Trajectory, script: list[str]) -> bool:
        """It stops at the first request that differs, which the recorded reply does not answer."""
        seeds, self._answered = (seed for _, seed in self._answered), []
        for number, (name, seen) in enumerate(zip(script, expected.observations, strict=True)):
            if self.trajectory.done:
                return expected.done and self.trajectory.rewards == expected.rewards
            again = self.trajectory.observations[-1]
            if self.env.asking != name if name else noise.steady(again) != noise.steady(seen):
                return False
            for step in expected.steps[number : number + 1]:
                await self.execute(step.whole_reply, step.action, next(seeds, 0))
        return not expected.done

    def request(self, seeds: tuple[int, ...], system_prompt: str) -> Request:
        if isinstance(self.env, OwnLoop):
            return self.env.request(seeds)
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
        details: dict[str, Any] = {"message": reply.message} if isinstance(reply, Reply) else {}
        if isinstance(self.env, OwnLoop):
            self._answered.append((self.env.asking, seed))
            observation, reward, done = _checked(await self._call("step", reply, seed))
        elif details and (calls := calls_in(details["message"])):
            details["results"], reward, done = await self._execute_calls(calls)
            observation = "\n".join(details["results"])
        else:
            outcome = await self._call("step", action) if action else (react.NO_ACTION, 0.0, False)
            observation, reward, done = _checked(outcome)
        step = Step(str(reply), action, observation, reward, json.dumps(details) if details else "")
        self.trajectory = self.trajectory.then(step, done)
        if done and isinstance(self.env, OwnLoop):
            self.trajectory = dataclasses.replace(self.trajectory, output=self.env.output)
            if self._context.setup.keeps_files and (save := await self._call("hold_files")):
                self._context.finished.append((self.trajectory, save))

    async def _execute_calls(self, calls: list[ToolCall]) -> tuple[list[str], float, bool]:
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


def _request_of(step: Step) -> str:
    return message_of(step.whole_reply).get("asked", "")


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
