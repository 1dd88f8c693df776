"""Plays the episodes of GRPO's rounds, and keeps the very tokens that were sampled."""

import asyncio
import logging
import random
from typing import Any

from amc_jax.commands.run import inputs
from amc_jax.config.schema import Config
from amc_jax.envs.suite import Suite
from amc_jax.errors import RunStopped, ServiceError, TaskError
from amc_jax.policies.local.chat_format import Turn
from amc_jax.policies.local.network import PolicyNetwork
from amc_jax.policies.local.writer import Writer
from amc_jax.protocols import Request, Sampler, derive_seed
from amc_jax.search.filter import Filter
from amc_jax.search.population import turn_seed
from amc_jax.search.settings import Settings
from amc_jax.tuning.rows import PlayedEpisode
from amc_jax.util import concurrency

_log = logging.getLogger(__name__)


class GrpoRollouts:
    """The player of GRPO's rounds."""

    def __init__(self, config: Config, suite: Suite, writer: Writer, tasks: list[Any]) -> None:
        self._config = config
        self._writer = writer
        self._tasks = tasks
        self._setup = inputs.setup(config, suite, _Recorder(writer))

    def __call__(self, number: int, network: PolicyNetwork) -> dict[str, list[PlayedEpisode]]:
        self._writer.replicas.use(network)
        groups = concurrency.run(self._play(number))
        if not any(groups.values()):
            raise RunStopped(f"Every episode of round {number + 1} failed.")
        return groups

    async def _play(self, number: int) -> dict[str, list[PlayedEpisode]]:
        tune, limiter = self._config.tune, asyncio.Semaphore(self._config.concurrency)

        async def group(task: Any) -> tuple[str, list[PlayedEpisode]]:
            seed = derive_seed("grpo", tune.seed, number, task)
            async with limiter:
                played = await concurrency.gather(
                    self._episode(task, seed, i) for i in range(tune.group)
                )
            return str(task), [episode for episode in played if episode]

        return dict(await concurrency.gather(map(group, self._tasks_of(number))))

    def _tasks_of(self, number: int) -> list[Any]:
        """Each pass over the tasks has an order of its own."""
        tune, count = self._config.tune, len(self._tasks)
        size = min(tune.tasks_per_round, count)
        epoch, place = divmod(number, count // size)
        order = random.Random(derive_seed("grpo", tune.seed, epoch)).sample(self._tasks, count)
        return order[place * size : (place + 1) * size]

    async def _episode(self, task: Any, seed: int, slot: int) -> PlayedEpisode | None:
        recorder, steps = _Recorder(self._writer), self._config.search.max_steps
        search = Filter(self._setup.asking(recorder).on(task), None, Settings(1, steps), seed, slot)
        try:
            result = await search.run()
        except (ServiceError, TaskError) as error:
            _log.warning("An episode of %s failed, and is left out: %s", task, error)
            return None
        # An agent's other calls, such as those of a simulated user, are no steps.
        turns = (recorder.turns.get(turn_seed(seed, step, slot)) for step in range(steps))
        return PlayedEpisode([turn for turn in turns if turn], result.best.total_reward)


class _Recorder(Sampler):
    """A local policy that keeps the tokens of each reply, by seed."""

    def __init__(self, writer: Writer) -> None:
        self._writer = writer
        self.model = writer.model
        self.turns: dict[int, Turn] = {}

    async def sample(self, request: Request) -> list[str]:
        written = await self._writer.write(request)
        self.turns |= {seed: w.turn for seed, w in zip(request.seeds, written, strict=True)}
        return [sample.reply for sample in written]
