"""Runs single episodes, in this process or inside a Ray actor."""

import dataclasses
import functools
import random
from collections.abc import Awaitable, Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from amc_jax.config.methods import Strategy
from amc_jax.config.schema import Config
from amc_jax.envs.suite import Suite
from amc_jax.errors import CopyError, require
from amc_jax.plumbing import concurrency, imports
from amc_jax.policies import prices
from amc_jax.policies.chat import ChatPolicy
from amc_jax.policies.local.policy import LocalPolicy
from amc_jax.policies.paid import FunctionPolicy, PaidSampler
from amc_jax.policies.settings import LOCAL_OPTIONS, PolicySettings
from amc_jax.protocols import Sampler, Value, derive_seed
from amc_jax.runs import inputs
from amc_jax.runs.rows import Row
from amc_jax.search.copies import EnvPool
from amc_jax.search.filter import Filter
from amc_jax.search.no_fork import choose_actions
from amc_jax.search.settings import Settings
from amc_jax.search.weights import constant, predict
from amc_jax.solver.attempts import Rounds
from amc_jax.solver.rounds import Plan, solve_in_rounds
from amc_jax.store import records
from amc_jax.store.ledger import EpisodeAccount, run_charged
from amc_jax.trajectory import Trajectory
from amc_jax.value.model import Saved
from amc_jax.value.prompted import PromptedValue


@dataclasses.dataclass(frozen=True)
class Job:
    """One episode. Without a row, it collects training trajectories.

    Attributes:
      plan: For `auto`: what the earlier tasks say to do.
      known: For `retry`: the record of a Best-of-N episode whose trajectories it takes over.
    """

    task: Any
    row: Row | None = None
    seed: int = 0
    first_seed: int = 0
    plan: Plan | None = None
    known: dict[str, Any] | None = None

    @property
    def name(self) -> str:
        if self.row is None:
            return f"collect/{self.task}"
        return records.episode_name(self.row.label, self.seed, self.task)

    @property
    def stream(self) -> int:
        """Methods share their random numbers, which narrows the intervals between them."""
        return derive_seed(
            "evaluate" if self.row else "collect", self.first_seed + self.seed, self.task
        )


Models = Mapping[str, tuple[Path, Saved]]  # By row label. Rows may share a folder.
Run = Callable[[Job], Awaitable[dict[str, Any]]]


def collecting_policy(config: Config) -> PolicySettings:
    return config.surrogate if config.surrogate.is_set else config.policy


def make_sampler(settings: PolicySettings, suite: Suite, config: Config) -> Sampler:
    if settings.is_scripted:
        return suite.stand_in(settings.skill)
    require(
        config.budget.dollars is None or prices.dollars(settings, 0, 0, 0) is not None,
        f"budget.dollars is set, but the price of "
        f"{settings.local or settings.function or settings.model} is "
        "unknown. Set its input_price and output_price, or cap budget.calls.",
    )
    if settings.function:
        require(
            config.budget.tokens is None and config.budget.dollars is None,
            "The tokens of a policy.function cannot be counted. Cap budget.calls instead.",
        )
        return FunctionPolicy(imports.resolve(settings.function), settings.max_requests)
    if not settings.local:
        return ChatPolicy(**dataclasses.asdict(settings))
    return LocalPolicy(settings.local, **{name: getattr(settings, name) for name in LOCAL_OPTIONS})


class Worker:
    def __init__(
        self, config: Config, suite: Suite, ledger: Any, values: Mapping[str, Value]
    ) -> None:
        """`values` holds the value model of each row that has one, by label."""
        self._config = config
        self._suite = suite
        self._envs = EnvPool(suite.make, config.env.timeout)
        self._ledger = ledger
        self._values = values
        self._system_prompt = inputs.system_prompt(config, suite)
        self._samplers: dict[PolicySettings, Sampler] = {}

    async def run(self, job: Job) -> dict[str, Any]:
        """The episode's outcome, or its `failure`."""
        attempt = (
            functools.partial(self._evaluate, job, job.row)
            if job.row
            else functools.partial(self._collect, job)
        )
        outcome = await run_charged(self._ledger, job.name, attempt)
        if isinstance(error := outcome.pop("error", None), CopyError):
            outcome["traceback"] = error.traceback
        return outcome

    async def _collect(self, job: Job, account: EpisodeAccount) -> dict[str, Any]:
        collect = self._config.collect
        sampler = account.charged(self._sampler(collecting_policy(self._config)))

        async def sample(count: int, prefix: Trajectory | None = None) -> list[Trajectory]:
            settings = Settings(particles=count, max_steps=self._config.search.max_steps)
            seed = derive_seed(job.stream, len(prefix.steps)) if prefix else job.stream
            search = Filter(self._envs, sampler, None, settings, seed, self._system_prompt)
            return (await search.run(job.task, prefix)).trajectories

        trajectories = await sample(collect.samples)
        found = [records.trajectory_record(trajectory) for trajectory in trajectories]
        if collect.continuations:
            best = max(trajectories, key=lambda trajectory: trajectory.total_reward)
            states = range(min(len(best.steps), self._config.search.max_steps))
            steps = sorted(
                random.Random(job.stream).sample(states, min(len(states), collect.branch_states))
            )
            branches = await concurrency.gather(
                sample(collect.continuations, best.until(s)) for s in steps
            )
            for step, branch in zip(steps, branches, strict=True):
                found += [records.trajectory_record(t, branch_at=step) for t in branch]
        return {"trajectories": found}

    async def _evaluate(self, job: Job, row: Row, account: EpisodeAccount) -> dict[str, Any]:
        sampler = account.charged(self._sampler(row.policy))
        if row.entry.in_rounds:
            return await self._in_rounds(job, row.settings, sampler)
        value = self._value(job, row, account)
        if row.entry.strategy is Strategy.PROPOSALS:
            assert value is not None
            result = await choose_actions(
                self._envs,
                sampler,
                value,
                row.settings,
                job.stream,
                job.task,
                self._system_prompt,
            )
        else:
            search = Filter(
                self._envs, sampler, value, row.settings, job.stream, self._system_prompt
            )
            result = await search.run(job.task, max_reward=self._suite.max_reward)
        judged = isinstance(value, PromptedValue)
        counts = (
            {"judge_calls": value.calls, "unreadable_scores": value.unreadable} if judged else {}
        )
        return records.result_record(result) | counts

    async def _in_rounds(self, job: Job, settings: Settings, sampler: Sampler) -> dict[str, Any]:
        suite = self._suite
        rounds = Rounds(
            self._envs,
            sampler,
            job.task,
            job.stream,
            settings.max_steps,
            self._system_prompt,
            suite.max_reward,
        )
        if job.plan:
            return await solve_in_rounds(rounds, settings.particles, job.plan)
        known = records.result_from(job.known, job.task).trajectories if job.known else []
        await rounds.retry(settings.particles, known)
        outcome = records.result_record(rounds.result())
        if job.known and rounds.taken_over:
            share = rounds.taken_over / (job.known["policy_calls"] + job.known["surplus_calls"])
            outcome["borrowed"] = {name: share * n for name, n in job.known["usage"].items()}
        return outcome

    def _value(self, job: Job, row: Row, account: EpisodeAccount) -> Any:
        if row.judge is not None:
            return PromptedValue(
                account.charged(self._sampler(row.judge)),
                inputs.judge_prompt(row.config, self._suite, row.entry.judge),
                inputs.template(row.config, self._suite, "paper"),
                out_of_ten=row.entry.judge == "foa",
                seed=job.stream,
            )
        if row.entry.resamples and not row.entry.model:
            return constant
        model = self._values.get(row.label)
        if model is None or not isinstance(self._sampler(row.policy), PaidSampler):
            return model

        async def stored_value(trajectories: Sequence[Trajectory]) -> list[float]:
            async def compute() -> list[float]:
                return (await predict(model, trajectories)).tolist()

            states = ((t.actions, t.observations, t.rewards, t.proposal) for t in trajectories)
            return await account.remember(f"value-{derive_seed(*states):x}", compute)

        for name in ("shortened", "foresee"):
            setattr(stored_value, name, getattr(model, name, None))
        return stored_value

    def _sampler(self, settings: PolicySettings) -> Sampler:
        if settings not in self._samplers:
            self._samplers[settings] = make_sampler(settings, self._suite, self._config)
        return self._samplers[settings]
