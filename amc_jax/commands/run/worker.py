"""Runs single episodes, in this process or inside a Ray actor."""

import dataclasses
import functools
import random
from collections.abc import Awaitable, Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from amc_jax.commands.run import inputs
from amc_jax.config.methods import Strategy
from amc_jax.config.schema import Config
from amc_jax.config.variants import Variant
from amc_jax.envs.suite import Suite
from amc_jax.errors import CopyError, RunStopped, require
from amc_jax.policies import billing
from amc_jax.policies.chat import ChatPolicy
from amc_jax.policies.function import FunctionPolicy
from amc_jax.policies.http import address
from amc_jax.policies.local.policy import LocalPolicy
from amc_jax.policies.paid import PaidSampler
from amc_jax.policies.settings import LOCAL_OPTIONS, PolicySettings
from amc_jax.protocols import Sampler, Value, derive_seed
from amc_jax.search.filter import Filter
from amc_jax.search.no_fork import choose_actions
from amc_jax.search.settings import Settings
from amc_jax.search.setup import Setup
from amc_jax.search.weights import constant, predict
from amc_jax.solver.attempts import Attempts
from amc_jax.solver.plan import Plan
from amc_jax.solver.recovery import recovering, run_charged
from amc_jax.solver.rounds import solve_in_rounds
from amc_jax.solver.values import stored_scores
from amc_jax.store import records
from amc_jax.store.account import EpisodeAccount
from amc_jax.store.records import EpisodeRecord
from amc_jax.trajectory import Trajectory
from amc_jax.util import concurrency, imports, reporting
from amc_jax.value.judge import PromptedValue
from amc_jax.value.model import Saved


@dataclasses.dataclass(frozen=True)
class Job:
    """One episode. Without a variant, it collects training trajectories.

    Attributes:
      plan: For `auto`: what the earlier tasks say to do.
      known: For `retry`: the record of a Best-of-N episode whose trajectories it takes over.
    """

    task: Any
    variant: Variant | None = None
    seed: int = 0
    first_seed: int = 0
    plan: Plan | None = None
    known: EpisodeRecord | None = None

    @property
    def name(self) -> str:
        if self.variant is None:
            return f"collect/{self.task}"
        return records.episode_name(self.variant.label, self.seed, self.task)

    @property
    def stream(self) -> int:
        """Methods share their random numbers, which narrows the intervals between them."""
        return derive_seed(
            "evaluate" if self.variant else "collect", self.first_seed + self.seed, self.task
        )


ModelsByLabel = Mapping[str, tuple[Path, Saved]]  # By variant label. Variants may share a folder.
Run = Callable[[Job], Awaitable[dict[str, Any]]]


def collecting_policy(config: Config) -> PolicySettings:
    return config.surrogate if config.surrogate.is_set else config.policy


def make_sampler(settings: PolicySettings, suite: Suite, config: Config) -> Sampler:
    if settings.is_scripted:
        return suite.stand_in(settings.skill)
    require(
        config.budget.dollars is None or billing.dollars(settings, 0, 0, 0) is not None,
        f"budget.dollars is set, but the price of "
        f"{settings.local or settings.function or settings.model} is "
        "unknown. Set its input_price and output_price, or cap budget.calls.",
    )
    if settings.function:
        return FunctionPolicy(imports.resolve(settings.function), settings)
    if not settings.local:
        return ChatPolicy.from_settings(address.beside(config.policy, settings))
    options = vars(settings) | settings.sampling
    return LocalPolicy(settings.local, **{name: options[name] for name in LOCAL_OPTIONS})


class Worker:
    """A runner of jobs, with the policies and values that they need."""

    def __init__(
        self, config: Config, suite: Suite, ledger: Any, values: Mapping[str, Value]
    ) -> None:
        """`values` holds the value model of each variant that has one, by label."""
        self._config = config
        self._suite = suite
        self._ledger = ledger
        self._values = values
        self._setups: dict[PolicySettings, Setup] = {}

    async def run(self, job: Job) -> dict[str, Any]:
        """The episode's outcome, or its `failure`."""
        policy = job.variant.policy if job.variant else collecting_policy(self._config)
        setup = self._setup(policy).on(job.task)

        async def attempt(account: EpisodeAccount) -> dict[str, Any]:
            charged = setup.asking(account.charged(setup.sampler))
            if job.variant and job.variant.entry.in_rounds:
                return await self._in_rounds(job, job.variant.settings, charged, account)
            play = (
                functools.partial(self._search, job.variant, account)
                if job.variant
                else self._collect
            )
            return await recovering(account, "all", charged, job.stream, play)

        outcome = await run_charged(self._ledger, job.name, attempt)
        if isinstance(error := outcome.pop("error", None), CopyError):
            outcome["traceback"] = error.traceback
        if job.variant and "tree" in outcome:
            outcome |= await self._values_by_node(job.variant, outcome, job.task)
        return outcome

    async def _collect(self, setup: Setup, stream: int) -> dict[str, Any]:
        collect, setup = self._config.collect, dataclasses.replace(setup, keeps_files=False)

        async def sample(count: int, prefix: Trajectory | None = None) -> list[Trajectory]:
            settings = Settings(particles=count, max_steps=self._config.search.max_steps)
            seed = derive_seed(stream, len(prefix.steps)) if prefix else stream
            return (await Filter(setup, None, settings, seed).run(prefix)).trajectories

        trajectories = await sample(collect.samples)
        found = [records.trajectory_record(trajectory) for trajectory in trajectories]
        if collect.continuations:
            best = max(trajectories, key=lambda trajectory: trajectory.total_reward)
            states = range(min(len(best.steps), self._config.search.max_steps))
            steps = sorted(
                random.Random(stream).sample(states, min(len(states), collect.branch_states))
            )
            branches = await concurrency.gather(
                sample(collect.continuations, best.until(s)) for s in steps
            )
            for step, branch in zip(steps, branches, strict=True):
                found += [records.trajectory_record(t, branch_at=step) for t in branch]
        return {"trajectories": found}

    async def _search(
        self, variant: Variant, account: EpisodeAccount, setup: Setup, stream: int
    ) -> dict[str, Any]:
        value = self._value(variant, account, stream)
        if variant.entry.strategy is Strategy.PROPOSALS:
            result = await choose_actions(setup, value, variant.settings, stream)
        else:
            result = await Filter(setup, value, variant.settings, stream).run()
        judged = isinstance(value, PromptedValue)
        counts = (
            {"judge_calls": value.calls, "unreadable_scores": value.unreadable} if judged else {}
        )
        return records.result_record(result) | counts

    async def _in_rounds(
        self, job: Job, settings: Settings, setup: Setup, account: EpisodeAccount
    ) -> dict[str, Any]:
        made = Attempts(setup, account, job.stream, settings.max_steps, scoring=self._suite.scoring)
        if job.plan:
            return await solve_in_rounds(made, settings.particles, job.plan)
        # Finishing one of Best-of-N's trajectories would replay it.
        record = job.known if self._suite.replayable else None
        known = records.result_from(record, job.task).trajectories if record else []
        await made.retry(settings.particles, known)
        outcome = records.result_record(made.result())
        if job.known and made.taken_over:
            share = made.taken_over / (job.known["policy_calls"] + job.known["surplus_calls"])
            outcome["borrowed"] = {name: share * n for name, n in job.known["usage"].items()}
        return outcome

    def _model_of(self, variant: Variant) -> Value | None:
        path = variant.value_function
        return imports.resolve(path) if path else self._values.get(variant.label)

    async def _values_by_node(self, variant: Variant, episode: Any, task: Any) -> dict[str, Any]:
        """Scores every unfinished state of an episode, for the report's transcripts.

        A row with no value of its own is scored by the run's first model.
        """
        label = variant.label if variant.entry.model else next(iter(self._values), "")
        model = self._model_of(variant) or self._values.get(label)
        if model is None or variant.entry.strategy is Strategy.PROPOSALS:
            return {}
        states = records.states_in(episode, task)
        nodes = [node for node, state in enumerate(states) if state.steps and not state.done]
        try:
            found: Any = await predict(model, [states[node] for node in nodes]) if nodes else []
        except RunStopped:
            raise
        except Exception as error:  # The episode's result does not depend on these.
            reporting.warn(f"The report will lack some values of {label}: {error!r:.200}")
            return {}
        by_node = {n: records.rounded(value) for n, value in zip(nodes, found, strict=True)}
        return {"values": {"of": label, "by_node": by_node}}

    def _value(self, variant: Variant, account: EpisodeAccount, stream: int) -> Any:
        if variant.judge is not None:
            return PromptedValue(
                account.charged(self._setup(variant.judge).sampler),
                inputs.judge_prompt(variant.config, self._suite, variant.entry.judge),
                inputs.template(variant.config, self._suite, "paper").render,
                out_of_ten=variant.entry.judge == "foa",
                seed=stream,
            )
        if variant.entry.resamples and not variant.entry.model:
            return constant
        model = self._model_of(variant)
        if model is None or not isinstance(self._setup(variant.policy).sampler, PaidSampler):
            return model

        async def stored_value(trajectories: Sequence[Trajectory]) -> Any:
            states = ((t.actions, t.observations, t.rewards, t.proposal) for t in trajectories)
            return await stored_scores(account, derive_seed(*states), model, trajectories)

        for name in ("shortened", "prefetch"):
            setattr(stored_value, name, getattr(model, name, None))
        return stored_value

    def _setup(self, policy: PolicySettings) -> Setup:
        if policy not in self._setups:
            sampler = make_sampler(policy, self._suite, self._config)
            self._setups[policy] = inputs.setup(self._config, self._suite, sampler)
        return self._setups[policy]
