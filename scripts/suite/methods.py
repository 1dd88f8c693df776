"""What is measured against the rival. Each method works through one seed's tasks, in order."""

import dataclasses
import functools
import random
from collections.abc import Awaitable, Callable, Sequence

from scipy import special

import amc_jax
from amc_jax.config.schema import Budget
from amc_jax.protocols import Request, Sampler
from amc_jax.search.settings import beta_for
from amc_jax.search.setup import Setup
from amc_jax.solver.attempts import Attempts
from amc_jax.solver.model import Models
from amc_jax.solver.plan import Kind
from amc_jax.solver.rounds import episode_record, steer_in_rounds
from amc_jax.solver.strategy import Finished, Learner
from amc_jax.store.ledger import EpisodeAccount, Ledger
from suite import ceiling, retrying
from suite.cases import Case
from suite.chain import Chain
from suite.meter import Meter

Solve = Callable[[Meter], Awaitable[bool]]


class Trial(Sampler):
    """One seed on one case: tasks of its own, in an order of its own. It is also the policy."""

    def __init__(self, case: Case, chain: Chain, split: str, seed: int, count: int) -> None:
        self.case, self.chain, self.seed = case, chain, seed
        tasks = chain.game.tasks(split)[seed * count :][:count]
        self.tasks = random.Random(seed).sample(tasks, count)
        self.true_value = ceiling.TrueValue(case.longest_limit)
        self._meters: dict[int, Meter] = {}

    async def sample(self, request: Request) -> list[str]:
        return await self._meters[request.task].sample(request)

    async def run(self, method: "Method", attempts: int) -> retrying.Outcome:
        limit = self.case.limit if method.keeps_limit else self.case.longest_limit
        solve = method.start(self, limit, attempts)
        self._meters = {task: Meter(self.chain, task) for task in self.tasks}
        solved = sum([await solve(meter) for meter in self._meters.values()])
        return retrying.Outcome.of(solved, list(self._meters.values()))

    @functools.cached_property
    def system_prompt(self) -> str:
        return self.chain.game.system_prompt("react")

    def attempts(self, task: int, limit: int) -> Attempts:
        setup = Setup.of(self.chain.game.make, self, self.system_prompt).on(task)
        account = EpisodeAccount(Ledger(None, Budget(), ()), "", [])
        return Attempts(setup, account, retrying.stream_of(self.seed, task), limit)


def _solver(trial: Trial, limit: int, attempts: int) -> Solve:
    solver = amc_jax.Solver(
        trial.chain.game.make,
        trial,
        attempts=attempts,
        max_steps=limit,
        seed=trial.seed,
        system_prompt=trial.system_prompt,
    )

    async def solve(meter: Meter) -> bool:
        return (await solver.solve_async(meter.task)).best.total_reward == 1

    return solve


def _only_retrying(trial: Trial, limit: int, attempts: int) -> Solve:
    """The product's own retry loop."""

    async def solve(meter: Meter) -> bool:
        made = trial.attempts(meter.task, limit)
        await made.retry(attempts)
        return made.solved

    return solve


def _redrawn(trial: Trial, limit: int, attempts: int) -> Solve:
    """Retrying that shares no random numbers with the rival, so that only chance can favour it."""

    async def solve(meter: Meter) -> bool:
        ends = (retrying.attempt(meter, -1 - trial.seed, n, limit)[0] for n in range(attempts))
        return any(chat.node.won for chat in ends)

    return solve


def _true_value(trial: Trial, limit: int, attempts: int) -> Solve:
    """`Solver`'s rounds from the first task, with the true log-odds in its model's place."""
    learner = Learner(Models(None))  # It fits nothing here, and only sizes the rounds.

    async def solve(meter: Meter) -> bool:
        async def log_odds(states: Sequence[amc_jax.Trajectory]) -> Sequence[float]:
            chats = (meter.chat(step.reply for step in state.steps) for state in states)
            return special.logit([trial.true_value(chat) for chat in chats])

        made, plan = trial.attempts(meter.task, limit), learner.planner(learner.tasks, True)()
        await made.attempt()
        await steer_in_rounds(made, attempts, plan, log_odds, beta=beta_for(1.0))
        notes = episode_record(made, plan, Kind.BY_MODEL, "")["auto"] | {"lesson": []}
        learner.absorb(Finished("", notes, list))
        return made.solved

    return solve


def _best_first(trial: Trial, limit: int, attempts: int) -> Solve:

    async def solve(meter: Meter) -> bool:
        return ceiling.best_first(meter, trial.true_value, trial.seed, limit, attempts)

    return solve


@dataclasses.dataclass(frozen=True)
class Method:
    """Attributes:

    keeps_limit: It and its rival keep to the usual step limit. Otherwise it has the longest, and
      its rival the best of all.
    every_budget: False to save time by running only the middle budget.
    """

    start: Callable[[Trial, int, int], Solve]
    steers: bool = True
    keeps_limit: bool = False
    every_budget: bool = True


METHODS = {
    "solver": Method(_solver),
    "solver_fixed": Method(_solver, keeps_limit=True),
    "true_value": Method(_true_value, every_budget=False),
    "best_first": Method(_best_first, every_budget=False),
    "only_retrying": Method(_only_retrying, steers=False, every_budget=False),
    "redrawn": Method(_redrawn, steers=False, every_budget=False),
}
