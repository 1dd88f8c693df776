"""An agent's own loop as an environment. A step answers one of its requests."""

import asyncio
import contextlib
import inspect
import os
import re
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, Literal

from amc_jax.agents import tool_calls
from amc_jax.agents.children import Children
from amc_jax.agents.files import AgentFiles
from amc_jax.agents.lineage import Lineage
from amc_jax.agents.observer import Observer
from amc_jax.agents.proxy.apis import Apis
from amc_jax.agents.proxy.endpoint import Endpoint
from amc_jax.agents.proxy.inbox import Inbox, Question
from amc_jax.agents.runner import Runner
from amc_jax.chat import noise
from amc_jax.errors import CopyError, InputError, require
from amc_jax.protocols import ASSUMED_MAX_REWARD, Host, OwnLoop, Request, is_replayable

Folder = str | os.PathLike[str]

# Seconds to wait for more requests, so that those sent together are answered in a fixed order.
_SETTLING, _SETTLING_IF_PARALLEL = 0.01, 0.25
_REPLAY_TIMEOUT = 2.0  # For the request that the first run made, once another has come.
_NO_REQUEST = (
    "The agent returned without a request to base_url. Point its client there. If it caches "
    "replies, as DSPy does by default, turn the cache off."
)

_parallel_agents: set[Any] = set()  # The code of those that have had two steps in flight.


class AgentEnv(OwnLoop):
    """An unmodified agent as an environment. Pass `lambda: AgentEnv(agent)` as `make_env`.

    A fork runs the agent again on the recorded replies, **and so runs its tools again**, but for
    those under `@amc_jax.once`. Give each run its own copy of whatever they change. If they have
    real effects, set `agent.replayable = False`, and no step is ever repeated. A solver forks it
    only if it has a workspace, or sets `agent.replayable = True`.

    Args:
      agent: `agent(task, base_url)` returns the reward, or `(reward, output)`; plain or async. It
        sends its model requests to `base_url`, with any API key. Calls to a simulated user or a
        judge go to `base_url + "/side"`, or name another model: those are not steps.
      max_reward: The reward of a solved task. "auto" is 1 until a run earns more.
      workspace: A folder, or a function from a task to one. Each run then gets its own copy, as
        `agent(task, base_url, workspace)`, and a fork gets its parent's files. It is no sandbox.
      keep_files: A folder in which to keep each winner's copy. `result.files` names it.
      is_side_call: Gets each request as a Chat Completions body, and says whether it is no step.
      ignore: Regular expressions for text in its requests that differs between equal runs, such as
        `r"Chunk ID: \\w+"`. The model still reads that text, but a replay need not repeat it.
    """

    def __init__(
        self,
        agent: Callable[..., Any],
        max_reward: float | Literal["auto"] | None = "auto",
        *,
        workspace: Folder | Callable[[Any], Folder] | None = None,
        keep_files: Folder | None = None,
        is_side_call: Callable[[dict[str, Any]], Any] | None = None,
        ignore: Iterable[str | re.Pattern[str]] = (),
    ) -> None:
        require(callable(agent), "AgentEnv takes a function agent(task, base_url) -> reward.")
        require(
            workspace is None or takes_arguments(agent, 3),
            "With a workspace, the agent is called as agent(task, base_url, workspace).",
        )
        require(workspace is not None or keep_files is None, "keep_files needs a workspace.")
        self.assumes_max_reward = max_reward == "auto"
        self.max_reward = ASSUMED_MAX_REWARD if max_reward == "auto" else max_reward
        homes = self, agent, getattr(agent, "func", None)
        stated = [s for home in homes if (s := getattr(home, "replayable", None)) is not None]
        self.replayable = all(stated) if stated or workspace is not None else None
        self._agent = agent
        self._folder = workspace
        self._keep_files = None if keep_files is None else Path(keep_files)
        self._is_side_call = is_side_call
        self._ignored = noise.Ignored(ignore)
        self._code = getattr(getattr(agent, "func", agent), "__code__", type(agent))
        self._cleanup = contextlib.AsyncExitStack()
        self.attach(Host(cleanup=self._cleanup), 0, (), None)

    @property
    def asking(self) -> str:
        return self._current.name

    @property
    def reused_calls(self) -> int:
        return self._tools.reused

    def steady(self, text: str) -> str:
        return noise.steady(self._ignored.masked(text))

    def attach(self, host: Host, attempt: int, script: Sequence[str], files: Any) -> None:
        self._host, self._attempt, self._script, self._parent_files = host, attempt, script, files

    async def reset(self, task: Any) -> str:
        await self.close()
        self._task, self._observe = task, Observer()
        self._waiting: list[Question] = []
        self._asides: set[asyncio.Task[None]] = set()
        await self._start()
        if (observation := await self._next_step()) is None:
            if refusal := self._apis.refusal:
                raise _misuse(
                    f"The agent ended with no step, as its request was refused. {refusal}"
                )
            self._runner.returned()
            raise _misuse(_NO_REQUEST)
        return observation

    async def step(self, reply: str, seed: int = 0) -> tuple[str, float, bool]:
        self._lineage.extend(self._current, reply, seed)
        self._inbox.answer(self._current, reply)
        if (observation := await self._next_step()) is not None:
            return observation, 0.0, False
        returned = self._runner.returned()
        has_output = isinstance(returned, (tuple, list)) and len(returned) == 2
        reward, output = returned if has_output else (returned, None)
        if isinstance(reward, str) or not hasattr(reward, "__float__"):
            raise _misuse(
                "The agent must return its reward as a number, or as (reward, output), "
                f"not {returned!r:.200}."
            )
        self.output = self._agent_files.for_user(output)
        return "", reward, True

    def request(self, seeds: tuple[int, ...]) -> Request:
        return self._inbox.request(self._current, seeds, self._task)

    async def snapshot(self) -> Any:
        return await self._agent_files.snapshot_for_fork()

    async def hold_files(self) -> Callable[[], Path] | None:
        return await self._agent_files.hold_files()

    async def close(self) -> None:
        await self._cleanup.aclose()

    async def _start(self) -> None:
        host, children = self._host, Children(may_push=self._folder is None)
        self._agent_files = agent_files = AgentFiles(children.mark, self._parent_files)
        self._lineage = Lineage(host, self._attempt)
        self._inbox = Inbox(host.model, agent_files, self._is_side_call, self._ignored)
        self._tools = tools = tool_calls.ToolCalls(host, self._lineage, agent_files)
        self._apis = Apis(self._inbox, host.model)
        endpoint = Endpoint.join(children.mark, self._apis.serve)
        self._cleanup.push_async_callback(endpoint.leave, children.mark)
        self._cleanup.push_async_callback(agent_files.close)
        arguments = [self._task, await endpoint.url(children.mark)]
        if self._folder is not None:
            arguments.append(
                await agent_files.open(host, self._folder, self._task, self._keep_files)
            )

        def run() -> Any:
            tool_calls.CURRENT.set(tools if is_replayable(self) else None)
            return self._agent(*arguments)

        self._runner = Runner(run, children)
        self._runner.ended.add_done_callback(lambda _: self._inbox.changed.set())
        self._cleanup.push_async_callback(self._stop)

    async def _stop(self) -> None:
        self._agent_files.is_dropped = not self._runner.ended.done()
        for aside in self._asides:
            aside.cancel()
        await self._runner.stop(self._inbox.close)

    async def _next_step(self) -> str | None:
        """The observation of the request to answer next. None if the agent has ended."""
        await self._until(lambda: bool(self._waiting))
        steps = len(self._lineage.turns) - 1
        wanted = self._script[steps] if steps < len(self._script) else ""
        if wanted:
            is_parallel = self._code in _parallel_agents
            timeout = _REPLAY_TIMEOUT if is_parallel else _SETTLING_IF_PARALLEL
            await self._until(lambda: any(q.name == wanted for q in self._waiting), timeout)
        else:
            await self._until(lambda: False, _SETTLING)
            if self._code in _parallel_agents:
                await self._until(lambda: False, _SETTLING_IF_PARALLEL)
        if self._runner.ended.done():
            return None
        # A longer history comes later, so that no sub-agent runs far ahead of another.
        self._waiting.sort(key=lambda q: (q.name != wanted, len(q.chat["messages"]), q.name))
        self._current = self._waiting.pop(0)
        if wanted and (self.asking != wanted or steps + 1 == len(self._script)):
            self._script = ()
            await self._agent_files.end_replay(has_caught_up=self.asking == wanted)
        return self._observe(self._current.chat["messages"])

    async def _until(self, condition: Callable[[], bool], seconds: float | None = None) -> bool:
        """Takes in requests, and answers those that are not steps, until `condition` or the end."""
        deadline = None if seconds is None else time.monotonic() + seconds
        while True:
            self._inbox.changed.clear()
            self._take_in()
            if condition() or self._runner.ended.done():
                return True
            try:
                async with asyncio.timeout(deadline and deadline - time.monotonic()):
                    await self._inbox.changed.wait()
            except TimeoutError:
                return False

    def _take_in(self) -> None:
        for aside in [aside for aside in self._asides if aside.done()]:
            self._asides.remove(aside)
            aside.result()
        while self._inbox.arrived:
            if (question := self._inbox.arrived.pop(0)).is_step:
                self._waiting.append(question)
            else:
                self._asides.add(aside := asyncio.create_task(self._answer_aside(question)))
                aside.add_done_callback(lambda _: self._inbox.changed.set())
        if self._inbox.open_steps > 1:
            _parallel_agents.add(self._code)

    async def _answer_aside(self, question: Question) -> None:
        if self._host.ask is None:
            raise InputError("Only a search can answer an agent's side calls. Use steer or Solver.")
        name = await self._lineage.name_of_aside(question)
        request = self._inbox.request(question, (int(name, 16),), self._task, name)
        self._inbox.answer(question, await self._host.ask(request))


def takes_arguments(agent: Callable[..., Any], count: int) -> bool:
    try:
        inspect.signature(agent).bind(*[None] * count)
    except TypeError:
        return False
    except ValueError:  # It has no signature to read.
        pass
    return True


def _misuse(message: str) -> CopyError:
    return CopyError("", InputError(message))
