"""Fresh searches on one task, one after another. One that is lost loses only itself."""

import contextlib
import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from amc_jax.agents.workspace import kept_files
from amc_jax.errors import CopyError, LostAttempt, OutOfBudget, TaskError
from amc_jax.protocols import Value
from amc_jax.search.filter import Filter
from amc_jax.search.population import Population, turn_seed
from amc_jax.search.result import COUNTS, Result
from amc_jax.search.settings import Settings
from amc_jax.search.setup import Setup
from amc_jax.solver.forks import Forks
from amc_jax.solver.giving_up.rule import Doubt
from amc_jax.solver.progress import PlainAttempt
from amc_jax.solver.recovery import recovering
from amc_jax.store import records
from amc_jax.store.account import EpisodeAccount
from amc_jax.store.rounds import Round
from amc_jax.trajectory import Scoring, Trajectory


@dataclasses.dataclass
class Attempts:
    """The rounds that have been played on one task.

    Attempt k draws what particle k of Best-of-N draws under the same seed.

    Attributes:
      keeps_rounds: Whether to store each finished round, so that a resume need not replay it.
        Those whose actions may not be executed again are always stored.
      is_rerun: Whether an earlier run ended with attempts lost. A round that loses copies on its
        stored replies is then drawn anew, as one that is lost whole always is.
      scoring, replayable, invites_forks: The environment's, once a round has finished.
      rounds: Those of `results` that ran their course.
      ran_out: Whether the account's cap has ended the task.
      used: How many particles the rounds have started.
      taken_over: How many of the calls were made by Best-of-N, and not again.
      failures: Of the rounds that were lost.
    """

    setup: Setup
    account: EpisodeAccount
    seed: int
    max_steps: int
    keeps_rounds: bool = False
    is_rerun: bool = False
    forks: Forks = dataclasses.field(default_factory=Forks)
    scoring: Scoring = Scoring()
    replayable: bool = True
    invites_forks: bool = True
    results: list[Result] = dataclasses.field(default_factory=list)
    rounds: list[Round] = dataclasses.field(default_factory=list)
    ran_out: bool = False
    used: int = 0
    taken_over: int = 0
    failures: list[TaskError] = dataclasses.field(default_factory=list)
    _lost_calls: int = 0

    @property
    def solved(self) -> bool:
        return any(self.scoring.solves(result.best) for result in self.results)

    @property
    def calls(self) -> int:
        return self._lost_calls + sum(result.policy_calls for result in self.results)

    @property
    def round_cost(self) -> float:
        """The cost of the newest round so far."""
        return sum(sorted(self.account.costs.values()))  # The order of replies must not matter.

    @property
    def has_finished_one(self) -> bool:
        """Whether a round has met the grader. One that was given up has not."""
        return len(self.results) > sum(one.is_cut for one in self.rounds)

    @property
    def plain(self) -> list[PlainAttempt]:
        """The plain attempts that ended or were given up."""
        pairs = zip(self.results, self.rounds, strict=False)
        return [
            PlainAttempt(result.best, one.is_cut) for result, one in pairs if not one.is_steered
        ]

    def recall_round(self, most_particles: int) -> bool:
        """Takes in the next round, if an earlier run finished and stored it."""
        for particles in range(1, most_particles + 1):
            if kept := self.account.recall(f"round-{self.used}+{particles}"):
                self.scoring, self.replayable = Scoring(*kept["scoring"]), kept["replayable"]
                self.invites_forks = kept["invites_forks"]
                result = records.result_from(kept["result"], self.setup.task.original)
                self._add(self._round(result, particles, *kept["spent"]), result)
                self.used += particles
                return True
        return False

    async def search(
        self,
        value: Value | None,
        settings: Settings,
        prefix: Trajectory | None = None,
        by_value: bool = False,
        doubts: Doubt | None = None,
    ) -> None:
        """Plays one round. Of a plain attempt, it notes what is spent after `doubts` holds."""
        # With no budget left, only a round that an earlier run paid for can get anywhere.
        if self.account.cap.is_reached and not (self.account.is_resumed and self.replayable):
            self.ran_out = True
            return
        first_slot, self.used = self.used, self.used + settings.particles
        name = f"{first_slot}+{settings.particles}"
        seeds: list[int] = []
        searches: list[Filter] = []

        async def play(setup: Setup, seed: int) -> Result:
            searches.append(Filter(setup, value, settings, seed, first_slot))
            seeds.append(seed)
            self.account.costs.clear()
            replayed, population = self.account.replayed, searches[-1].population
            result = await searches[-1].run(prefix)
            is_spoilt = result.failures and not population.scoring.solves(result.best)
            if (
                is_spoilt
                and self.is_rerun
                and self.account.replayed > replayed
                and not searches[1:]
            ):
                raise population.failures[0]
            return result

        def may_repeat() -> bool:
            population = searches[-1].population
            return population.invites_forks or value is not None or not population.calls

        try:
            result = await recovering(self.account, name, self.setup, self.seed, play, may_repeat)
        except OutOfBudget:
            return self._break_off(searches[-1].population)
        except TaskError as error:
            if not self._can_go_on(error, searches):
                raise
            self.failures.append(error)
            self._lost_calls += sum(search.population.calls for search in searches[-1:])
            return
        population = searches[-1].population
        self._learn_of_environment(population)
        self.forks.add(result)
        played = self._round(result, settings.particles, self.round_cost)._replace(
            by_value=by_value
        )
        if not played.is_steered:
            attempt, is_cut = result.best, bool(population.cut[0])
            steps = range(len(attempt.steps))
            costs = [self.account.costs.get(turn_seed(seeds[-1], n, first_slot), 0) for n in steps]
            was_spared = doubts and self.replayable and not is_cut
            played = played._replace(
                first_cost=sum(costs[:1]),
                late_cost=sum(costs[doubts.first_in(attempt) :]) if doubts and was_spared else 0,
                is_cut=is_cut,
                hit_limit=attempt.hit_limit(self.max_steps),
            )
        self._add(played, result)
        # A win is stored with its episode. A round that lost copies may do better next time.
        is_worth_keeping = self.keeps_rounds and not (self.solved or result.failures)
        if is_worth_keeping or not (self.replayable and may_repeat()):
            kept = {"scoring": self.scoring, "replayable": self.replayable, "spent": played.spent}
            kept["invites_forks"] = self.invites_forks
            await self.account.note(
                f"round-{name}", kept | {"result": records.result_record(result)}
            )

    async def attempt(self, prefix: Trajectory | None = None) -> None:
        await self.search(None, Settings(1, self.max_steps, stop_early=True), prefix)

    async def retry(self, attempts: int, known: Sequence[Trajectory] = ()) -> None:
        """Goes on up to `attempts` in all. What is `known` from Best-of-N is not drawn again."""
        while self.used < attempts and not self.solved:
            if self.used < len(known):
                await self._take_over(known[self.used])
            elif not self.recall_round(1):
                await self.attempt()

    def result(self) -> Result:
        """Returns all rounds as one. The newest comes first, since its checks are the ones kept."""
        if not self.results and self.ran_out:
            return nothing_on(self.setup.task.original)
        if not self.results:
            raise self.failures[0]
        trajectories = [t for result in self.results[::-1] for t in result.trajectories]
        best, rank = self.scoring.best(trajectories), self.scoring.rank
        weights = np.array([rank(t) == rank(best) for t in trajectories], float)
        counts: Any = {name: sum(getattr(r, name) for r in self.results) for name in COUNTS}
        counts |= {"policy_calls": self.calls}
        counts["failures"] = (
            *(f.traceback if isinstance(f, CopyError) else str(f) for f in self.failures),
            *(f for r in self.results for f in r.failures),
        )
        counts["files"] = next((r.files for r in self.results if r.best is best), None)
        return Result(
            best, trajectories, weights / weights.sum(), self.results[-1].checks, **counts
        )

    def _learn_of_environment(self, population: Population) -> None:
        self.scoring, self.replayable = population.scoring, population.replayable
        self.invites_forks = population.invites_forks

    def _round(self, result: Result, particles: int, *spent: Any) -> Round:
        best, calls = result.best, result.policy_calls
        return Round(particles, calls, best.total_reward, self.scoring.solves(best), *spent)

    def _add(self, played: Round, result: Result) -> None:
        self.results.append(result)
        self.rounds.append(played)
        if result.files:
            winner = self.result().files
            for beaten in {one.files for one in self.results if one.files} - {winner}:
                kept_files.discard(beaten)

    def _break_off(self, population: Population) -> None:
        """Keeps the trajectories as they stood when the cap was reached."""
        self.ran_out = True
        self._learn_of_environment(population)
        with contextlib.suppress(CopyError):  # Every copy was lost.
            finals = list(itertools.compress(*population.finals()))
            if population.calls:
                best, weights = self.scoring.best(finals), np.ones(len(finals))
                self.results.append(Result(best, finals, weights, **population.counts()))

    def _can_go_on(self, error: TaskError, searches: list[Filter]) -> bool:
        if isinstance(error, LostAttempt) or searches[-1].population.failures:
            return True
        is_hopeless = isinstance(error, CopyError) and error.is_misuse and not self.results
        return self.setup.envs.drops_failed and not is_hopeless

    async def _take_over(self, known: Trajectory) -> None:
        """Best-of-N cuts its trajectories short at its first success, so some must be finished."""
        states = (known.until(step) for step in range(1, len(known.steps) + 1))
        won = next(filter(self.scoring.solves, states), None)
        known, before = won or known, len(self.results)
        if won or known.done or len(known.steps) >= self.max_steps:
            self.results.append(
                Result(known, [known], np.ones(1), step_limits=int(known.hit_limit(self.max_steps)))
            )
            self.used += 1
        else:
            await self.attempt(known)
        if len(self.results) == before:
            return
        actions, last = known.actions[: self.max_steps], self.results[-1]
        self.taken_over += len(actions)
        self.results[-1] = dataclasses.replace(
            last,
            policy_calls=last.policy_calls + len(actions),
            parse_failures=last.parse_failures + actions.count(""),
        )


def nothing_on(task: Any) -> Result:
    """Returns the result of a task that has had no reply."""
    empty = Trajectory(task, "")
    return Result(empty, [empty], np.ones(1))
