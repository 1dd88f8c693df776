"""The method `auto` for one task or a batch, in place of a retry loop."""

import collections
import contextlib
import numbers
import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from amc_jax.errors import InputError, RunStopped, require
from amc_jax.logs.reading import Paths, read_logs
from amc_jax.policies.function import FunctionPolicy
from amc_jax.protocols import DEFAULT_TIMEOUT, Env, Policy, Sampler, Value, top_reward
from amc_jax.search.result import Result
from amc_jax.search.settings import MAX_PARTICLES, Settings
from amc_jax.search.setup import Setup
from amc_jax.search.steer import own_errors, warn_of_faults
from amc_jax.solver.batch import solve_together
from amc_jax.solver.episodes import Episodes
from amc_jax.solver.fingerprint import fingerprint
from amc_jax.solver.forks import Forks
from amc_jax.solver.journal import Journal, Stored
from amc_jax.solver.learner import Learner
from amc_jax.solver.model import Fits, groups_from
from amc_jax.solver.running import EpisodeRun, Shared
from amc_jax.solver.schedule import Schedule
from amc_jax.solver.status import FAILED, PENDING, Status
from amc_jax.solver.values import GivenValue
from amc_jax.store import records
from amc_jax.store.budget import Cap
from amc_jax.trajectory import Rollout, Trajectory
from amc_jax.util import concurrency, reporting
from amc_jax.util.content import digest_of


class Solver:
    """A retry loop that learns from its attempts when to give one up, and when to steer.

    It starts by retrying, and soon gives up attempts for which a fresh one promises more. Once a
    linear model of the attempts shows skill on held-out tasks, it steers with that model, for as
    long as that beats retrying. Threads and coroutines may share one solver, and no task waits for
    another. For tasks that are asked one after another, results depend only on the seed and order.

    Args:
      make_env, policy, max_steps, system_prompt, env_timeout: As for `steer`. Steering forks the
        environment, which executes its actions again. So it steers only if the environment has a
        `fork()` or a workspace or sets `replayable = True`, or if it is given a `value`.
      folder: Keeps every reply, result and model. A solver on the same folder goes on from there,
        and returns the stored result for a task that was solved before with the same settings.
      value: A function of trajectories, a `ValueModel` or a `Judge`. It steers from the first
        task, and is left out once it fails, or solves less than retrying.
      attempts: A task gets about as many tokens as this many failed attempts at it take.
      logs: Earlier attempts to start from: what `read_logs` takes, or what it returns.
      max_reward: The total reward of a solved task, if the environment has no `max_reward`.
    """

    def __init__(
        self,
        make_env: Callable[[], Env],
        policy: Policy | Sampler,
        folder: str | os.PathLike[str] | None = None,
        value: Value | None = None,
        *,
        attempts: int = 15,
        max_steps: int = 20,
        seed: int = 0,
        logs: Paths | Iterable[Trajectory] = (),
        max_reward: float | None = None,
        system_prompt: str | None = None,
        env_timeout: float = DEFAULT_TIMEOUT,
    ) -> None:
        self._setup = Setup.of(
            make_env, policy, system_prompt, max_reward, timeout=env_timeout, drops_failed=True
        )
        self._value = None if value is None else GivenValue(value, env_timeout)
        require(
            isinstance(attempts, numbers.Integral) and 1 <= attempts <= MAX_PARTICLES,
            f"attempts must be a whole number from 1 to {MAX_PARTICLES:,}, not {attempts!r}.",
        )
        Settings(max_steps=max_steps)
        self._attempts, self._max_steps = int(attempts), int(max_steps)
        logged = _trajectories(logs)
        self._logged = groups_from(logged)
        self._logs_digest = digest_of([records.fingerprint([Rollout(t) for t in logged])])
        self._status = Status(self._max_steps)
        sampler = self._setup.sampler
        fixed: dict[str, Any] = {
            "attempts": self._attempts,
            "max_steps": self._max_steps,
            "seed": int(seed),
            "policy.model": sampler.model or "your own",
        }
        acting = {
            "system_prompt": system_prompt,
            "max_reward": None if max_reward is None else top_reward(None, max_reward),
            **{f"policy.{name}": value for name, value in sampler.settings.items()},
        }
        code = {} if folder is None else _code_digests(make_env, sampler)
        self._journal = Journal(folder, fixed, acting, code, self._learn_from)
        self._episodes = Episodes(self._journal, seed)

    @property
    def status(self) -> str:
        """What it does and why, and what is done, spent and left."""
        return str(self._status)

    def solve(
        self,
        task: Any = None,
        key: Any = None,
        fresh: bool = False,
        tokens: float | None = None,
        dollars: float | None = None,
    ) -> Result:
        """The attempts at `task`. `result.best` is the answer.

        Args:
          key: Plain data that names the task in the folder, in place of its content.
          fresh: Solve it again, even if the folder has a result.
          tokens, dollars: No request goes out once the task has spent this much, in this run and
            earlier ones together. The result is then the best so far, marked `out_of_budget`.
        """
        return concurrency.run(self._solve(task, key, fresh, self._cap(tokens, dollars)))

    @concurrency.cancelled_at_once
    async def solve_async(
        self,
        task: Any = None,
        key: Any = None,
        fresh: bool = False,
        tokens: float | None = None,
        dollars: float | None = None,
    ) -> Result:
        """Solves one task inside an event loop.

        If it is cancelled, the replies in flight are stored in the background.
        """
        return await self._solve(task, key, fresh, self._cap(tokens, dollars))

    def solve_all(
        self,
        tasks: Iterable[Any],
        tokens: float | None = None,
        dollars: float | None = None,
        concurrency: int = 8,
        keys: Iterable[Any] | None = None,
        fresh: bool = False,
    ) -> list[Result]:
        """A result for each task, in order. A task that fails has the reason as its `error`.

        Args:
          tokens, dollars: One cap for all the tasks, in this run and earlier ones together. Each
            task gets one attempt, and the rest goes where a win is expected to cost least.
          concurrency: How many tasks make requests at once.
          keys, fresh: As in `solve`, with one key for each task.
        """
        return _run(self._solve_all(tasks, self._cap(tokens, dollars), concurrency, keys, fresh))

    @concurrency.cancelled_at_once
    async def solve_all_async(
        self,
        tasks: Iterable[Any],
        tokens: float | None = None,
        dollars: float | None = None,
        concurrency: int = 8,
        keys: Iterable[Any] | None = None,
        fresh: bool = False,
    ) -> list[Result]:
        """Solves a list of tasks inside an event loop. It may be cancelled as `solve_async` may."""
        return await self._solve_all(tasks, self._cap(tokens, dollars), concurrency, keys, fresh)

    async def _solve(self, task: Any, key: Any, fresh: bool, cap: Cap) -> Result:
        setup = self._setup.on(task)
        async with self._episodes.open(setup.task, key, fresh) as episode:
            run = EpisodeRun(self._shared, episode, setup, cap)
            await run.enrol()
            with own_errors():
                await run.run()
        return self._noted(run, run.result(), key)

    async def _solve_all(
        self, tasks: Iterable[Any], cap: Cap, at_once: int, keys: Iterable[Any] | None, fresh: bool
    ) -> list[Result]:
        require(
            _is_list(tasks),
            f"tasks must be a list of tasks, not {tasks!r:.80}. For one task, use solve.",
        )
        setups = list(map(self._setup.on, tasks))
        named = [None] * len(setups) if keys is None else list(keys) if _is_list(keys) else None
        if named is None or len(named) != len(setups):
            raise InputError(f"keys must list one key for each of the {len(setups):,} tasks.")
        require(
            isinstance(at_once, numbers.Integral) and at_once >= 1,
            f"concurrency must be a whole number of at least 1, not {at_once!r}.",
        )
        async with contextlib.AsyncExitStack() as held:
            asked: collections.Counter[str] = collections.Counter()
            opened = [
                (await held.enter_async_context(self._episodes.open(s.task, key, fresh, asked)), s)
                for s, key in zip(setups, named, strict=True)
            ]
            ended = await solve_together(self._shared, opened, cap, at_once)
        results = [self._noted(*end, key) for end, key in zip(ended, named, strict=True)]
        if errors := [result.error for result in results if result.error]:
            if len(errors) == len(results) and not any(r.policy_calls for r in results):
                raise min(errors, key=lambda error: isinstance(error, RunStopped))
            reporting.warn(
                f"{len(errors):,} of {len(results):,} tasks ended in an error, which each result "
                f"has as `error`. Ask again to go on with them. The first: {errors[0]!r:.300}"
            )
        return results

    def _cap(self, tokens: float | None, dollars: float | None) -> Cap:
        cap = Cap(tokens, dollars)
        paid = {"policy": self._setup.sampler, "judge": self._value and self._value.judge}
        for role, sampler in paid.items():
            require(
                dollars is None or not sampler or sampler.is_priced,
                f"dollars= needs the price of the {role}, which is unknown. Use a ChatPolicy "
                "with an input_price and an output_price, or cap tokens=.",
            )
        return cap

    def _noted(self, run: EpisodeRun, result: Result, key: Any) -> Result:
        if run.record:
            digest = run.setup.task.content.digest
            if run.record.get("content", digest) != digest:
                reporting.warn(
                    f"The key {key!r:.80} was solved for another task. This is its result."
                )
            warn_of_faults(result, run.record["auto"]["max_reward"])
            self._status.add(run.record, is_new=not run.is_stored)
        return result

    def _learn_from(self, stored: Stored) -> None:
        journal, suffix = self._journal, (f"-{self._logs_digest[:8]}" if self._logged else "")
        fits = Fits.kept_in(
            journal.models, suffix, lambda: set().union(*journal.models_in_use.values())
        )
        value = self._value.name if self._value else None
        schedule = Schedule(Learner(fits, self._logged, value))
        self._shared = Shared(
            journal,
            schedule,
            self._status,
            Forks(),
            fits,
            self._value,
            self._attempts,
            self._max_steps,
        )
        self._status.clear()
        recorded = set()
        for record, load in stored:
            recorded.add(record.get("episode"))
            self._status.remember(record.get("episode") or str(record["task"]), record)
            if load:
                schedule.append(record, load)
        for name, episode in journal.unfinished.items():
            if name not in recorded:
                self._status.track(name, FAILED if episode.failure else PENDING, episode.usage)


_run = concurrency.run  # In `solve_all`, an argument has the module's name.


def _code_digests(make_env: Callable[[], Env], sampler: Sampler) -> dict[str, str]:
    call, source = fingerprint(make_env)
    digests = {"call": call, "environment": source, "policy's weights": sampler.weights}
    if isinstance(sampler, FunctionPolicy):
        digests["policy function"] = _digest_of_policy(sampler.function)
    return digests


def _digest_of_policy(function: Policy) -> str:
    return digest_of(fingerprint(function, has_tallies=True))


def _is_list(things: Any) -> bool:
    """Going through a table would give the names of its columns."""
    is_one_thing = isinstance(things, (str, bytes, Mapping)) or hasattr(things, "columns")
    return isinstance(things, Iterable) and not is_one_thing


def _trajectories(logs: Any) -> list[Trajectory]:
    given: Any = [logs] if isinstance(logs, (str, os.PathLike)) else list(logs or ())
    return given if all(isinstance(item, Trajectory) for item in given) else read_logs(given)
