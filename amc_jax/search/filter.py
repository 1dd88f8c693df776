"""The particle filter: propose, weigh and resample, as a host loop around `kernels.step`.

This is the algorithm of appendix A.1 in Hwang et al. (2026), arXiv 2606.05296. It samples from
the posterior of their equation 2, the policy's own distribution times exp(total reward / beta).
"""

import itertools

import numpy as np

from amc_jax.protocols import Value, derive_seed
from amc_jax.search.population import Population
from amc_jax.search.result import Check, Result
from amc_jax.search.settings import Settings
from amc_jax.search.setup import Setup
from amc_jax.search.weights import Weights, count_shortened, predict
from amc_jax.trajectory import Trajectory


class Filter:
    """One search on one task. The result depends on the seed, never on timing."""

    def __init__(
        self, setup: Setup, value: Value | None, settings: Settings, seed: int, first_slot: int = 0
    ) -> None:
        """Searches that share a seed are independent if their slots do not overlap."""
        self.population = Population(setup, settings, seed, first_slot, value)
        self._value = value
        self._settings = settings
        self._weights = Weights(settings, derive_seed(seed, first_slot) if first_slot else seed)

    async def run(self, prefix: Trajectory | None = None) -> Result:
        """Searches from the start of the task, or from the end of `prefix`."""
        population, checks = self.population, []
        try:
            await population.start(prefix)
            for step in population.check_steps:
                await population.propose(until=step)
                if population.has_ended(step):
                    break
                checks.append(check := await self._weigh(step))
                if check.ancestors is not None:
                    await population.resample(check.ancestors)
            await population.propose(until=self._settings.max_steps)
            return await self._result(checks)
        finally:
            await population.close()

    async def _weigh(self, step: int) -> Check:
        """A finished particle has no reward to come, unless a value must guess what it earned."""
        trajectories, settings = self.population.trajectories, self._settings
        guesses_ends = settings.hidden_rewards and settings.mode != "search"
        is_out = self.population.lost | self.population.cut
        is_open = np.array([guesses_ends or not t.done for t in trajectories])
        values = await self._values(trajectories, (is_open & ~self.population.cut).tolist())
        values[is_out] = -np.inf
        return self._weights.check(step, trajectories, values)

    async def _result(self, checks: list[Check]) -> Result:
        """The last weights, and the answer as section 2.4 of the paper chooses it."""
        population, settings = self.population, self._settings
        trajectories, kept = population.finals()
        values = await self._values(trajectories, [settings.hidden_rewards] * len(trajectories))
        weights = self._weights.final(trajectories, np.where(kept, values, -np.inf))[kept]
        trajectories = list(itertools.compress(trajectories, kept))
        if settings.hidden_rewards:
            best = trajectories[
                int(np.argmax(weights if settings.pick_by_weight else values[kept]))
            ]
        else:
            best = population.scoring.best(trajectories)
        return Result(
            best,
            trajectories,
            weights,
            tuple(checks),
            step_limits=sum(t.hit_limit(settings.max_steps) for t in trajectories),
            shortened=await count_shortened(self._value, checks),
            files=await population.context.keep_files_of(best),
            **population.counts(),
        )

    async def _values(self, trajectories: list[Trajectory], needed: list[bool]) -> np.ndarray:
        values = np.zeros(len(trajectories))
        if self._value is not None and any(needed):
            asked = list(itertools.compress(trajectories, needed))
            values[np.array(needed)] = await predict(self._value, asked)
        return values
