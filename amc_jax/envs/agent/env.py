"""An agent's own loop as an environment. A step answers one of its requests."""

import asyncio
import contextlib
import functools
import time
from collections.abc import Callable, Sequence
from typing import Any

from amc_jax.defaults import default
from amc_jax.envs.agent import completions
from amc_jax.envs.agent.endpoint import Endpoint, Refusal
from amc_jax.envs.agent.inbox import Inbox, Question
from amc_jax.envs.agent.observer import Observer
from amc_jax.envs.agent.responses import Responses
from amc_jax.envs.agent.runner import Runner
from amc_jax.errors import CopyError, InputError, require
from amc_jax.protocols import Ask, OwnLoop, Request, is_replayable

# Seconds to wait for more requests, so that those sent together are answered in a fixed order.
_SETTLING, _SETTLING_IF_PARALLEL = 0.01, 0.25
_REPLAY_PATIENCE = 2.0  # For the request that the first run made, once another has come.

_parallel_agents: set[Any] = set()  # The code of those that have had two steps in flight.


class AgentEnv(OwnLoop):
    """Steers an agent as it is: pass `lambda: AgentEnv(agent)` wherever `make_env` is asked for.

    A fork runs the agent again on the recorded replies, **and so runs its tools again**. Give each
    run its own copy of whatever they change. If they have real effects, set
    `agent.replayable = False`, and no step is ever repeated.

    Args:
      agent: `agent(task, base_url)` returns the reward; plain or async. It sends its model requests
        to `base_url`, with any API key. Calls to a simulated user or a judge go to
        `base_url + "/side"`, or name another model: those are not steps.
      max_reward: The reward of a solved task.
    """

    def __init__(
        self, agent: Callable[[Any, str], Any], max_reward: float | None = default(1.0)
    ) -> None:
        require(callable(agent), "AgentEnv takes a function agent(task, base_url) -> reward.")
        self.max_reward = max_reward
        self.replayable = all(map(is_replayable, (self, agent, getattr(agent, "func", None))))
        self.order: list[str] = []
        self._agent = agent
        self._code = getattr(getattr(agent, "func", agent), "__code__", type(agent))
        self._ask: Ask | None = None
        self._model = ""
        self._script: Sequence[str] = ()
        self._cleanup = contextlib.AsyncExitStack()

    def attach(self, ask: Ask, model: str, order: Sequence[str]) -> None:
        self._ask, self._model, self._script = ask, model, order

    async def reset(self, task: Any) -> str:
        await self.close()
        self.order, self._task = [], task
        self._inbox, self._observe, self._responses = Inbox(self._model), Observer(), Responses()
        self._waiting: list[Question] = []
        self._asides: set[asyncio.Task[None]] = set()
        endpoint, secret = Endpoint.join(self._serve)
        self._cleanup.push_async_callback(endpoint.leave, secret)
        self._runner = Runner(functools.partial(self._agent, task, await endpoint.url(secret)))
        self._runner.ended.add_done_callback(lambda _: self._inbox.changed.set())
        self._cleanup.push_async_callback(self._stop)
        if (observation := await self._next_step()) is None:
            self._runner.reward()
            raise _misuse(
                "The agent returned without a request to base_url. Point its client there."
            )
        return observation

    async def step(self, reply: str) -> tuple[str, float, bool]:
        self._inbox.answer(self._current, reply)
        if (observation := await self._next_step()) is not None:
            return observation, 0.0, False
        reward = self._runner.reward()
        if isinstance(reward, str) or not hasattr(reward, "__float__"):
            raise _misuse(f"The agent must return its reward as a number, not {reward!r:.200}.")
        return "", reward, True

    def request(self, seeds: tuple[int, ...]) -> Request:
        return self._inbox.request(self._current, seeds, self._task)

    async def close(self) -> None:
        await self._cleanup.aclose()

    async def _stop(self) -> None:
        self._inbox.close()
        for aside in self._asides:
            aside.cancel()
        await self._runner.stop()

    async def _serve(self, route: str, body: Any, is_retry: bool) -> Any:
        is_aside, route = route.startswith("side/"), route.removeprefix("side/")
        if route == "models" and body is None:
            model = {"id": self._model or "policy", "object": "model", "created": 1, "owned_by": ""}
            return {"object": "list", "data": [model]}
        if route not in ("chat/completions", "responses") or body is None:
            raise Refusal(404, "Only chat/completions, responses and models are served here.")
        try:
            chat = self._responses.as_chat(body) if route == "responses" else body
            message, name = await self._inbox.wait_for_answer(chat, is_aside, is_retry)
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise Refusal(400, f"The request is malformed: {error!r}") from None
        api = self._responses if route == "responses" else completions
        return api.answer(body, message, name)

    async def _next_step(self) -> str | None:
        """The observation of the request to answer next. None if the agent has ended."""
        await self._until(lambda: bool(self._waiting))
        if len(self.order) < len(self._script):
            wanted = self._script[len(self.order)]
            if await self._until(
                lambda: any(q.name == wanted for q in self._waiting), _REPLAY_PATIENCE
            ):
                self._waiting.sort(key=lambda question: question.name != wanted)
            else:
                self._script = ()  # Its requests differ from the first run's, so waiting is no use.
        else:
            await self._until(lambda: False, _SETTLING)
            if self._code in _parallel_agents:
                await self._until(lambda: False, _SETTLING_IF_PARALLEL)
            # A longer history comes later, so that no sub-agent runs far ahead of another.
            self._waiting.sort(key=lambda question: (len(question.chat["messages"]), question.name))
        if self._runner.ended.done():
            return None
        self._current = self._waiting.pop(0)
        self.order.append(self._current.name)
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
        if self._ask is None:
            raise InputError("Only a search can answer an agent's side calls. Use steer or Solver.")
        request = self._inbox.request(question, (int(question.name, 16),), self._task)
        self._inbox.answer(question, await self._ask(request))


def _misuse(message: str) -> CopyError:
    return CopyError("", InputError(message))
