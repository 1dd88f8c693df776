"""The method `auto` for one task at a time, in place of a retry loop."""

import dataclasses
import numbers
import os
import threading
from collections.abc import Callable, Iterable
from typing import Any

from amc_jax.errors import require
from amc_jax.logs.reading import Paths, read_logs
from amc_jax.plumbing import concurrency, reporting
from amc_jax.plumbing.content import digest_of
from amc_jax.policies.paid import FunctionPolicy
from amc_jax.protocols import DEFAULT_TIMEOUT, Env, Policy, Sampler, top_reward
from amc_jax.search.api import own_errors, warn_of_faults
from amc_jax.search.result import Result
from amc_jax.search.settings import MAX_PARTICLES, Settings
from amc_jax.search.setup import Setup
from amc_jax.search.step_limit import Cuts
from amc_jax.solver.attempts import Attempts
from amc_jax.solver.episodes import Episode, Episodes
from amc_jax.solver.identity import describe_environment
from amc_jax.solver.journal import PLAN, Journal, Stored
from amc_jax.solver.model import Models, groups_from
from amc_jax.solver.plan import Plan
from amc_jax.solver.rounds import solve_in_rounds
from amc_jax.solver.schedule import Schedule
from amc_jax.solver.strategy import Learner
from amc_jax.store import records
from amc_jax.store.ledger import EpisodeAccount, run_charged
from amc_jax.trajectory import Rollout, Trajectory

_MAX_REQUESTS = 256  # Of a policy that is a function.


class Solver:
    """Solves tasks as a retry loop does, and learns from those attempts to steer.

    It starts by retrying. Once a linear model of the attempts shows skill on held-out tasks, it
    steers with that model, for as long as steering beats retrying. Threads and coroutines may share
    one solver, and no task waits for another. For tasks that are asked one after another, results
    depend only on the seed and the order.

    Args:
      make_env, policy, max_steps, system_prompt, env_timeout: As for `steer`. Steering forks the
        environment, so actions are executed again, unless it sets `replayable = False`.
      folder: Keeps every reply, result and model. A solver on the same folder goes on from there,
        and returns the stored result for a task that was solved before with the same settings.
      attempts: A task gets about as many calls as this many failed attempts at it take.
      logs: Earlier attempts to start from: what `read_logs` takes, or what it returns.
      max_reward: The total reward of a solved task, if the environment has no `max_reward`.
    """

    def __init__(
        self,
        make_env: Callable[[], Env],
        policy: Policy | Sampler,
        folder: str | os.PathLike[str] | None = None,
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
        if not isinstance(policy, Sampler):
            self._setup = self._setup.asking(FunctionPolicy(policy, _MAX_REQUESTS))
        require(
            isinstance(attempts, numbers.Integral) and 1 <= attempts <= MAX_PARTICLES,
            f"attempts must be a whole number from 1 to {MAX_PARTICLES:,}, not {attempts!r}.",
        )
        Settings(max_steps=max_steps)
        self._attempts, self._max_steps = int(attempts), int(max_steps)
        logged = _trajectories(logs)
        self._logged = groups_from(logged)
        self._logs_digest = digest_of([records.fingerprint([Rollout(t) for t in logged])])
        self._status = "retrying, since no task has been tried"
        self._lock = threading.Lock()
        self._cuts, self._has_advised = Cuts(), False
        sampler = self._setup.sampler
        fixed: dict[str, Any] = {
            "attempts": self._attempts,
            "max_steps": self._max_steps,
            "seed": int(seed),
            "policy.model": sampler.model or "your own",
        }
        acting = {
            "environment": folder is not None and describe_environment(make_env),
            "system_prompt": system_prompt,
            "max_reward": None if max_reward is None else top_reward(None, max_reward),
            **{f"policy.{name}": value for name, value in sampler.settings.items()},
        }
        self._journal = Journal(folder, fixed, acting, self._learn_from)
        self._episodes = Episodes(self._journal, seed)

    @property
    def status(self) -> str:
        """What it did on the latest task, and why; and whether the step limit holds it back."""
        return ". ".join(filter(None, [self._status, self._advice]))

    def solve(self, task: Any = None, key: Any = None, fresh: bool = False) -> Result:
        """The attempts at `task`. `result.best` is the answer.

        Args:
          key: Plain data that names the task in the folder, in place of its content.
          fresh: Solve it again, even if the folder has a result.
        """
        return concurrency.run(self._solve(task, key, fresh))

    @concurrency.cancelled_at_once
    async def solve_async(self, task: Any = None, key: Any = None, fresh: bool = False) -> Result:
        """As `solve`. If it is cancelled, the replies in flight are stored in the background."""
        return await self._solve(task, key, fresh)

    async def _solve(self, task: Any, key: Any, fresh: bool) -> Result:
        setup = self._setup.on(task)
        async with self._episodes.open(setup.task, key, fresh) as episode:
            is_stored = episode.record is not None
            record = episode.record or await self._run(episode, setup)
        notes = record["auto"]
        self._status = notes["approach"]
        result = records.result_from(record, task)
        warn_of_faults(result, notes.get("max_reward"))
        if not is_stored:
            self._advise(record)
        elif record.get("content", setup.task.content.digest) != setup.task.content.digest:
            reporting.warn(f"The key {key!r:.80} was solved for another task. This is its result.")
        return dataclasses.replace(result, approach=notes["approach"], stored=is_stored)

    async def _run(self, episode: Episode, setup: Setup) -> dict[str, Any]:
        journal = self._journal

        async def attempt(account: EpisodeAccount) -> dict[str, Any]:
            index, stream, plan = await self._plan(episode, account)
            charged = setup.asking(account.charged(setup.sampler))
            made = Attempts(
                charged, account, stream, self._max_steps, journal.is_durable, episode.is_rerun
            )
            outcome = await solve_in_rounds(made, self._attempts, plan)
            outcome["auto"]["index"] = index
            if outcome.get("failures") and not made.solved:
                outcome["incomplete"] = True  # Asking again makes the attempts that were lost.
            return outcome | {"content": setup.task.content.digest}

        try:
            outcome = await run_charged(journal.ledger, episode.name, attempt)
            if "failure" in outcome:
                raise outcome["error"]
        except BaseException:
            await journal.let_go(episode.name)
            with own_errors():
                raise
        if load := await journal.store(episode.name, episode.label, outcome):
            self._schedule.append(outcome | {"task": episode.label, "episode": episode.name}, load)
        self._schedule.announce(outcome["auto"]["index"], outcome["auto"])
        await journal.sync()
        episode.record = outcome
        return outcome

    async def _plan(self, episode: Episode, account: EpisodeAccount) -> tuple[int, int, Plan]:
        """Its place, seed and plan. They are stored, so that a resumed task repeats itself."""
        if kept := account.recall(PLAN):
            name = kept["plan"]["model"]
            model = name and await concurrency.call(self._models.named, name, patient=False)
            if model or not name:
                return kept["index"], kept["stream"], Plan.from_record(kept["plan"], model)
        index, plan = await self._schedule.plan_now(episode.others)
        stream = kept["stream"] if kept else episode.stream
        if plan.model:
            self._journal.models_in_use[episode.name] = plan.model.name
        await account.note(PLAN, {"index": index, "stream": stream, "plan": plan.record()})
        return index, stream, plan

    def _learn_from(self, stored: Stored) -> None:
        journal, suffix = self._journal, f"-{self._logs_digest[:8]}" * bool(self._logged)
        self._models = Models(journal.models, suffix, lambda: set(journal.models_in_use.values()))
        self._schedule = Schedule(Learner(self._models, self._logged))
        for record, load in stored:
            self._schedule.append(record, load)

    @property
    def _advice(self) -> str:
        return self._cuts.advice("max_steps", self._max_steps)

    def _advise(self, record: dict[str, Any]) -> None:
        if (max_reward := record["auto"]["max_reward"]) is None:
            reporting.warn(
                "The environment has no max_reward, so every task takes all its attempts. "
                "Pass Solver(..., max_reward=1.0) if that is the score of a solved task.",
            )
        with self._lock:
            self._cuts += Cuts.of(record, self._max_steps, max_reward)
            advice = "" if self._has_advised else self._advice
            self._has_advised |= bool(advice)
        if advice:
            reporting.warn(advice)


def _trajectories(logs: Any) -> list[Trajectory]:
    given: Any = [logs] if isinstance(logs, (str, os.PathLike)) else list(logs or ())
    return given if all(isinstance(item, Trajectory) for item in given) else read_logs(given)
