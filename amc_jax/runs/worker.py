"""Runs single episodes, in this process or inside a Ray actor."""

import asyncio
import dataclasses
import random
from collections.abc import Awaitable, Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from amc_jax import concurrency, imports
from amc_jax.config.methods import Strategy
from amc_jax.config.schema import Config
from amc_jax.envs.suite import Suite
from amc_jax.errors import ServiceError, require
from amc_jax.policies import prices
from amc_jax.policies.chat import ChatPolicy
from amc_jax.policies.paid import FunctionPolicy, PaidSampler
from amc_jax.policies.settings import PolicySettings
from amc_jax.protocols import Sampler, Value, derive_seed
from amc_jax.runs import inputs
from amc_jax.runs.rows import Row
from amc_jax.search.filter import Filter
from amc_jax.search.no_fork import choose_actions
from amc_jax.search.settings import Settings
from amc_jax.search.weights import predict
from amc_jax.store import records
from amc_jax.store.ledger import EpisodeAccount
from amc_jax.trajectory import Trajectory
from amc_jax.value.checkpoint import Checkpoint
from amc_jax.value.prompted import PromptedValue

_PAUSES = (0.5, 2.0)  # Seconds before each further attempt at an episode.
_INTERRUPT_PATIENCE = 3.0


@dataclasses.dataclass(frozen=True)
class Job:
    """One episode. Without a row, it collects training trajectories."""

    task: Any
    row: Row | None = None
    seed: int = 0

    @property
    def name(self) -> str:
        return f"{self.row.label}/{self.seed}/{self.task}" if self.row else f"collect/{self.task}"

    @property
    def stream(self) -> int:
        """Methods share their random numbers, which narrows the intervals between them."""
        return derive_seed("evaluate" if self.row else "collect", self.seed, self.task)


Models = Mapping[str, tuple[Path, Checkpoint]]  # By row label. Rows may share a folder.
Run = Callable[[Job], Awaitable[dict[str, Any]]]


def collecting_policy(config: Config) -> PolicySettings:
    return config.surrogate if config.surrogate.is_set else config.policy


def make_sampler(settings: PolicySettings, suite: Suite, config: Config) -> Sampler:
    if settings.is_scripted:
        return suite.stand_in(settings.skill)
    require(
        config.budget.dollars is None or prices.dollars(settings, 0, 0, 0) is not None,
        f"budget.dollars is set, but the price of {settings.function or settings.model} is "
        "unknown. Set its input_price and output_price, or cap budget.calls.",
    )
    if settings.function:
        require(
            config.budget.tokens is None and config.budget.dollars is None,
            "The tokens of a policy.function cannot be counted. Cap budget.calls instead.",
        )
        return FunctionPolicy(imports.resolve(settings.function), settings.max_requests)
    return ChatPolicy(**dataclasses.asdict(settings))


class Worker:
    def __init__(
        self, config: Config, suite: Suite, ledger: Any, values: Mapping[str, Value]
    ) -> None:
        """`values` holds the value model of each row that has one, by label."""
        self._config = config
        self._suite = suite
        self._ledger = ledger
        self._values = values
        self._system_prompt = inputs.system_prompt(config, suite)
        self._samplers: dict[PolicySettings, Sampler] = {}

    async def run(self, job: Job) -> dict[str, Any]:
        """The episode's outcome, or its `failure`. Stored replies make another attempt free."""
        for pause in (*_PAUSES, None):
            account = EpisodeAccount(
                self._ledger, job.name, await self._ledger.open_episode(job.name)
            )
            patience = None
            try:
                attempt = (
                    self._evaluate(job, job.row, account)
                    if job.row
                    else self._collect(job, account)
                )
                outcome = await attempt
            except ServiceError as error:
                outcome = {"failure": str(error)}
            except asyncio.CancelledError:
                patience = _INTERRUPT_PATIENCE
                raise
            finally:
                await account.drain(patience)
            if "failure" not in outcome or pause is None:
                break
            await asyncio.sleep(pause)
        return outcome | {"usage": dict(account.usage)}

    async def _collect(self, job: Job, account: EpisodeAccount) -> dict[str, Any]:
        collect = self._config.collect
        sampler = account.charged(self._sampler(collecting_policy(self._config)))

        async def sample(count: int, prefix: Trajectory | None = None) -> list[Trajectory]:
            settings = Settings(particles=count, max_steps=self._config.search.max_steps)
            seed = derive_seed(job.stream, len(prefix.steps)) if prefix else job.stream
            search = Filter(self._suite.make, sampler, None, settings, seed, self._system_prompt)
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
        value = self._value(job, row, account)
        if row.entry.strategy is Strategy.PROPOSALS:
            assert value is not None
            result = await choose_actions(
                self._suite.make,
                sampler,
                value,
                row.settings,
                job.stream,
                job.task,
                self._system_prompt,
            )
        else:
            search = Filter(
                self._suite.make, sampler, value, row.settings, job.stream, self._system_prompt
            )
            result = await search.run(job.task, max_reward=self._suite.max_reward)
        judged = isinstance(value, PromptedValue)
        counts = (
            {"judge_calls": value.calls, "unreadable_scores": value.unreadable} if judged else {}
        )
        return records.result_record(result) | counts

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
            return _constant
        model = self._values.get(row.label)
        if model is None or not isinstance(self._sampler(row.policy), PaidSampler):
            return model

        async def stored_value(trajectories: Sequence[Trajectory]) -> list[float]:
            async def compute() -> list[float]:
                return (await predict(model, trajectories)).tolist()

            states = ((t.actions, t.observations, t.rewards, t.proposal) for t in trajectories)
            return await account.remember(f"value-{derive_seed(*states):x}", compute)

        return stored_value

    def _sampler(self, settings: PolicySettings) -> Sampler:
        if settings not in self._samplers:
            self._samplers[settings] = make_sampler(settings, self._suite, self._config)
        return self._samplers[settings]


async def _constant(trajectories: Sequence[Trajectory]) -> np.ndarray:
    return np.zeros(len(trajectories))
