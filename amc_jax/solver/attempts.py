"""Fresh searches on one task, one after another, until one reaches the full score."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from amc_jax.errors import CopyError
from amc_jax.protocols import Sampler, Value
from amc_jax.search.copies import EnvPool
from amc_jax.search.filter import Filter
from amc_jax.search.result import COUNTS, Result
from amc_jax.search.settings import Settings
from amc_jax.trajectory import Trajectory, best_of, reaches


@dataclasses.dataclass
class Rounds:
    """Attempt k draws what particle k of Best-of-N draws under the same seed.

    Attributes:
      max_reward: Stands in for the environment's own, until the first round has read that.
      used: How many particles the rounds have started.
      taken_over: How many of the calls were made by Best-of-N, and not again.
      failures: Of the rounds in which no copy of the environment was left.
    """

    envs: EnvPool
    sampler: Sampler
    task: Any
    seed: int
    max_steps: int
    system_prompt: str | None = None
    max_reward: float | None = None
    results: list[Result] = dataclasses.field(default_factory=list)
    used: int = 0
    taken_over: int = 0
    failures: list[CopyError] = dataclasses.field(default_factory=list)
    _lost_calls: int = 0

    @property
    def solved(self) -> bool:
        return any(reaches(result.best.total_reward, self.max_reward) for result in self.results)

    @property
    def calls(self) -> int:
        return self._lost_calls + sum(result.policy_calls for result in self.results)

    async def search(
        self, value: Value | None, settings: Settings, prefix: Trajectory | None = None
    ) -> None:
        search = Filter(
            self.envs, self.sampler, value, settings, self.seed, self.system_prompt, self.used
        )
        self.used += settings.particles
        try:
            self.results.append(await search.run(self.task, prefix, self.max_reward))
        except CopyError as error:
            if not search.dropped_copies:
                raise
            self.failures.append(error)
            self._lost_calls += search.calls
        if search.top_reward is not None:
            self.max_reward = search.top_reward

    async def attempt(self, prefix: Trajectory | None = None) -> None:
        settings = Settings(particles=1, max_steps=self.max_steps, stop_early=True)
        await self.search(None, settings, prefix)

    async def retry(self, attempts: int, known: Sequence[Trajectory] = ()) -> None:
        """Goes on up to `attempts` in all. What is `known` from Best-of-N is not drawn again."""
        while self.used < attempts and not self.solved:
            if self.used < len(known):
                await self._take_over(known[self.used])
            else:
                await self.attempt()

    def result(self) -> Result:
        """All rounds as one. The newest comes first, since its checks are the ones kept."""
        if not self.results:
            raise self.failures[0]
        trajectories = [t for result in self.results[::-1] for t in result.trajectories]
        best = best_of(trajectories)
        weights = np.array([t.total_reward == best.total_reward for t in trajectories], float)
        counts: Any = {name: sum(getattr(r, name) for r in self.results) for name in COUNTS}
        counts |= {"policy_calls": self.calls}
        counts["failures"] = (
            *(f.traceback for f in self.failures),
            *(f for r in self.results for f in r.failures),
        )
        return Result(
            best, trajectories, weights / weights.sum(), self.results[-1].checks, **counts
        )

    async def _take_over(self, known: Trajectory) -> None:
        """Best-of-N cuts its trajectories short at its first success, so some must be finished."""
        states = (known.until(step) for step in range(1, len(known.steps) + 1))
        won = next((s for s in states if reaches(s.total_reward, self.max_reward)), None)
        known = won or known
        if won or known.done or len(known.steps) >= self.max_steps:
            self.results.append(
                Result(known, [known], np.ones(1), step_limits=int(known.hit_limit(self.max_steps)))
            )
            self.used += 1
        else:
            await self.attempt(known)
        if not self.results:
            return
        actions, last = known.actions[: self.max_steps], self.results[-1]
        self.taken_over += len(actions)
        self.results[-1] = dataclasses.replace(
            last,
            policy_calls=last.policy_calls + len(actions),
            parse_failures=last.parse_failures + actions.count(""),
        )
