"""The method `auto` for one task at a time, in place of a retry loop."""

import collections
import contextlib
import dataclasses
import functools
import numbers
import os
import threading
from collections.abc import Callable, Iterable
from typing import Any

from amc_jax.errors import require
from amc_jax.logs.reading import Paths, read_logs
from amc_jax.plumbing import concurrency, reporting
from amc_jax.policies.paid import FunctionPolicy
from amc_jax.protocols import DEFAULT_TIMEOUT, Env, Policy, Sampler, derive_seed
from amc_jax.search.api import check_callables, own_errors, warn_of_faults
from amc_jax.search.copies import EnvPool
from amc_jax.search.result import Result
from amc_jax.search.settings import MAX_PARTICLES, Settings
from amc_jax.search.step_limit import Cuts
from amc_jax.solver.attempts import Rounds
from amc_jax.solver.episodes import Episodes
from amc_jax.solver.model import groups_from
from amc_jax.solver.rounds import Plan, solve_in_rounds
from amc_jax.solver.schedule import Schedule, overlap
from amc_jax.solver.strategy import Learner
from amc_jax.store import records
from amc_jax.store.ledger import EpisodeAccount, run_charged
from amc_jax.store.records import fingerprint
from amc_jax.trajectory import Rollout, Trajectory


class Solver:
    """Solves tasks as a retry loop does, and learns from those attempts to solve more.

    It starts by retrying. Once a linear model of the attempts beats chance, it steers with that
    model, for as long as steering beats retrying. Results depend on the seed and on the order in
    which tasks are asked, never on timing. Threads and coroutines may share one solver.

    Args:
      make_env, policy, max_steps, system_prompt, env_timeout: As for `steer`. Steering forks the
        environment, so actions are executed again.
      folder: Keeps every reply, result and model. A solver on the same folder goes on from there,
        and returns the stored result for a task that was solved before.
      attempts: A task gets no more calls than this many failed attempts take.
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
        check_callables(make_env, policy)
        require(
            isinstance(attempts, numbers.Integral) and 1 <= attempts <= MAX_PARTICLES,
            f"attempts must be a whole number from 1 to {MAX_PARTICLES:,}, not {attempts!r}.",
        )
        Settings(max_steps=max_steps)
        self._sampler = policy if isinstance(policy, Sampler) else FunctionPolicy(policy, 256)
        self._rounds = functools.partial(
            Rounds,
            EnvPool(make_env, env_timeout, drops_failed=True),
            max_steps=max_steps,
            system_prompt=system_prompt,
            max_reward=max_reward,
        )
        logged = _trajectories(logs)
        self._earlier = groups_from(logged)
        self._attempts = attempts
        self._seed = seed
        self._max_steps = max_steps
        self._cuts, self._has_advised = Cuts(), False
        self._journal = Episodes(
            folder,
            {
                "attempts": int(attempts),
                "max_steps": int(max_steps),
                "seed": int(seed),
                "logs": fingerprint([Rollout(trajectory) for trajectory in logged]),
                "policy.model": self._sampler.model or "your own",
            },
        )
        self._asked: collections.Counter[str] = collections.Counter()
        self._lock = threading.Lock()
        self._status = "retrying, since no task has been tried"
        with self._journal.locked():
            self._restore()

    @property
    def status(self) -> str:
        """What it did on the latest task, and why; and whether the step limit holds it back."""
        return ". ".join(filter(None, [self._status, self._advice]))

    @property
    def _advice(self) -> str:
        return self._cuts.advice("max_steps", self._max_steps)

    def solve(self, task: Any = None) -> Result:
        """The attempts at `task`. `result.best` is the answer."""
        return concurrency.run(self.solve_async(task))

    async def solve_async(self, task: Any = None) -> Result:
        with contextlib.ExitStack() as stack:
            with self._lock:
                if stack.enter_context(self._journal.locked()):
                    self._restore()
                name = self._name(task)
                if (record := self._journal.finished(name)) is None:
                    index = self._place(name)
                    plan = self._schedule.plan(index)
            if record is None:
                try:
                    record = await self._run(task, name, index, await plan)
                except BaseException:
                    with self._lock:
                        self._failed[name] = index
                        self._unanswered[str(task)].append(name)
                    self._schedule.finish(index, None)
                    raise
        self._status = record["auto"]["approach"]
        result = dataclasses.replace(
            records.result_from(record, task), approach=record["auto"]["approach"]
        )
        warn_of_faults(result)
        return result

    async def _run(self, task: Any, name: str, index: int, plan: Plan) -> dict[str, Any]:
        stream = derive_seed("evaluate", self._seed, name)
        top: list[float | None] = []

        async def attempt(account: EpisodeAccount) -> dict[str, Any]:
            rounds = self._rounds(account.charged(self._sampler), task, stream)
            outcome = await solve_in_rounds(rounds, self._attempts, plan)
            top.append(rounds.max_reward)
            return outcome

        outcome = await run_charged(self._journal.ledger, self._journal.episode(name), attempt)
        if "failure" in outcome:
            with own_errors():
                raise outcome["error"]
        if top[-1] is None:
            reporting.warn(
                "The environment has no max_reward, so every task takes all its attempts. "
                "Pass Solver(..., max_reward=1.0) if that is the score of a solved task.",
            )
        with self._lock:
            self._cuts += Cuts.of(outcome, self._max_steps, top[-1])
            advice = "" if self._has_advised else self._advice
            self._has_advised |= bool(advice)
        outcome["auto"]["index"] = index
        load = await self._journal.store(name, outcome, top[-1])
        self._schedule.finish(index, outcome["auto"], load)
        self._schedule.announce(index, outcome["auto"]["approach"])
        if advice:
            reporting.warn(advice)
        return outcome

    def _restore(self) -> None:
        self._schedule = Schedule(Learner(self._journal.models, self._earlier))
        self._failed: dict[str, int] = {}
        self._unanswered: dict[str, list[str]] = collections.defaultdict(list)
        taken = set()
        for notes, load in self._journal.reopen():
            self._schedule.finish(notes["index"], notes, load)
            taken.add(notes["index"])
        self._next = max(taken, default=-1) + 1
        # Tasks that were running when a process died get their places back, if asked in the same
        # order. Older gaps are tasks that failed.
        gaps = sorted(set(range(self._next)) - taken)
        self._gaps = [gap for gap in gaps if gap >= self._next - 1 - overlap(self._next)]
        for gap in gaps[: len(gaps) - len(self._gaps)]:
            self._schedule.finish(gap, None)

    def _name(self, task: Any) -> str:
        """A task that is asked again is a new episode, unless the earlier one failed."""
        text = str(task)
        require(
            self._journal.models is None or " at 0x" not in text,
            "With a folder, tasks are stored by their str(), which must be the same in every run. "
            f"Pass an id or plain data, not {text:.80}.",
        )
        if self._unanswered.get(text):
            return self._unanswered[text].pop(0)
        self._asked[text] += 1
        return text if self._asked[text] == 1 else f"{text} (time {self._asked[text]})"

    def _place(self, name: str) -> int:
        if (index := self._failed.pop(name, None)) is not None and self._schedule.reopen(index):
            return index
        if self._gaps:
            return self._gaps.pop(0)
        self._next += 1
        return self._next - 1


def _trajectories(logs: Any) -> list[Trajectory]:
    given: Any = [logs] if isinstance(logs, (str, os.PathLike)) else list(logs or ())
    return given if all(isinstance(item, Trajectory) for item in given) else read_logs(given)
