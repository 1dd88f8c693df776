"""What is measured against the rival. Each method works through one seed's tasks, in order."""

import dataclasses
import functools
import random
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

from scipy import special

import amc_jax
from amc_jax.config.schema import Budget
from amc_jax.policies.paid import Account, Completion, PaidSampler
from amc_jax.protocols import Calibrated, Request
from amc_jax.search.setup import Setup
from amc_jax.solver.attempts import Attempts
from amc_jax.store.account import EpisodeAccount
from amc_jax.store.ledger import Ledger
from benchmarks.quality.suite import ceiling, retrying
from benchmarks.quality.suite.cases import Case
from benchmarks.quality.suite.chain import Chain
from benchmarks.quality.suite.meter import Meter

_BATCH_ATTEMPTS = 60  # So many that only the budget binds.


class Trial(PaidSampler):
    """One seed on one case: tasks of its own, in an order of its own. It is also the policy."""

    def __init__(self, case: Case, chain: Chain, split: str, seed: int, count: int) -> None:
        super().__init__(max_requests=1000)
        self.case, self.chain, self.seed = case, chain, seed
        tasks = chain.game.tasks(split)[seed * count :][:count]
        self.tasks = random.Random(seed).sample(tasks, count)
        self.true_value = ceiling.TrueValue(case.longest_limit)
        self.meters: dict[int, Meter] = {}

    async def complete(self, request: Request, account: Account) -> Completion:
        meter = self.meters[request.task]
        before, replies = meter.tokens, meter.replies(request)
        return Completion(replies, {"input_tokens": round(meter.tokens - before), "unpriced": 1})

    async def run(self, method: "Method", attempts: int) -> retrying.Outcome:
        self.meters = {task: Meter(self.chain, task) for task in self.tasks}
        solved = await method.count_solved(self, method.limit_on(self.case), attempts)
        return retrying.Outcome.of(solved, list(self.meters.values()))

    @functools.cached_property
    def system_prompt(self) -> str:
        return self.chain.game.system_prompt("react")

    def solver(self, limit: int, attempts: int, value: Any = None) -> amc_jax.Solver:
        return amc_jax.Solver(
            functools.partial(self.chain.variant.environment, self.chain.game),
            self,
            value=value,
            attempts=attempts,
            max_steps=limit,
            seed=self.seed,
            system_prompt=self.system_prompt,
        )


class _TrueLogOdds(Calibrated):
    confidence = 1.0

    def __init__(self, trial: Trial, sign: int) -> None:
        self._trial, self._sign = trial, sign

    async def __call__(self, states: Sequence[amc_jax.Trajectory]) -> Sequence[float]:
        meters = self._trial.meters
        chats = (meters[state.task].chat(step.reply for step in state.steps) for state in states)
        return self._sign * special.logit([self._trial.true_value(chat) for chat in chats])


async def _solver(trial: Trial, limit: int, attempts: int, value: Any = None) -> int:
    solver = trial.solver(limit, attempts, value)
    return sum([(await solver.solve_async(task)).best.total_reward == 1 for task in trial.tasks])


async def _true_value(trial: Trial, limit: int, attempts: int, sign: int = 1) -> int:
    return await _solver(trial, limit, attempts, _TrueLogOdds(trial, sign))


async def _solve_all(trial: Trial, limit: int, attempts: int) -> int:
    """Its budget is what a retry loop with so many attempts spends at the usual limit."""
    meters = [Meter(trial.chain, task) for task in trial.tasks]
    for meter in meters:
        _retry(meter, trial.seed, trial.case.limit, attempts)
    budget = sum(meter.tokens for meter in meters)
    results = await trial.solver(limit, _BATCH_ATTEMPTS).solve_all_async(trial.tasks, budget)
    return sum(result.best.total_reward == 1 for result in results)


async def _only_retrying(trial: Trial, limit: int, attempts: int) -> int:
    """The product's own retry loop."""
    setup, solved = Setup.of(trial.chain.game.make, trial, trial.system_prompt), 0
    for task in trial.tasks:
        account = EpisodeAccount(Ledger(None, Budget(), ()), "", [])
        made = Attempts(setup.on(task), account, retrying.stream_of(trial.seed, task), limit)
        await made.retry(attempts)
        solved += made.solved
    return solved


async def _redrawn(trial: Trial, limit: int, attempts: int) -> int:
    """Retrying that shares no random numbers with the rival, so that only chance can favour it."""
    return sum(_retry(meter, -1 - trial.seed, limit, attempts) for meter in trial.meters.values())


def _retry(meter: Meter, seed: int, limit: int, attempts: int) -> bool:
    return any(retrying.attempt(meter, seed, n, limit)[0].node.won for n in range(attempts))


@dataclasses.dataclass(frozen=True)
class Method:
    """What is measured against the rival.

    Attributes:
      keeps_limit: It and its rival keep to the usual step limit. Otherwise it has the longest, and
        its rival the best of all.
      every_budget: False to save time by running only the last budget.
      every_variant: False to run only with the plain agents.
    """

    count_solved: Callable[[Trial, int, int], Awaitable[int]]
    steers: bool = True
    keeps_limit: bool = False
    every_budget: bool = False
    every_variant: bool = False

    def limit_on(self, case: Case) -> int:
        return case.limit if self.keeps_limit else case.longest_limit


METHODS = {
    "solver": Method(_solver, every_budget=True, every_variant=True),
    "solver_fixed": Method(_solver, keeps_limit=True),
    "solve_all": Method(_solve_all),
    "true_value": Method(_true_value),
    "reversed_value": Method(functools.partial(_true_value, sign=-1)),
    "only_retrying": Method(_only_retrying, steers=False),
    "redrawn": Method(_redrawn, steers=False),
}
