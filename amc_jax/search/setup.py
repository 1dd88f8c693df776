"""What every search on one task is wired from, whether by `steer`, a solver or a command."""

import asyncio
import dataclasses
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any

from amc_jax.envs.hosting import EnvFactory
from amc_jax.errors import require
from amc_jax.policies.function import as_sampler
from amc_jax.protocols import Env, Host, Notes, Policy, Request, Sampler, derive_seed
from amc_jax.trajectory import Trajectory
from amc_jax.util import api_keys, concurrency, threads
from amc_jax.util.content import Snapshot


@dataclasses.dataclass(frozen=True)
class Setup:
    """The environment, the policy and the task of a search.

    Attributes:
      task: Each copy of the environment is reset on a copy of it.
      system_prompt: Replaces the environment's own.
      max_reward: Stands in for the environment's own, if it has none.
      before_real_effects: Awaited before an environment that is not replayable is reset.
      notes: The episode's, if it can be resumed.
      keeps_files: False where a search has no winner whose files an agent's user would want.
    """

    envs: EnvFactory
    sampler: Sampler
    system_prompt: str | None = None
    max_reward: float | None = None
    task: Snapshot = Snapshot(None)
    before_real_effects: Callable[[], Awaitable[None]] | None = None
    notes: Notes | None = None
    keeps_files: bool = True

    @classmethod
    def of(
        cls,
        make_env: Callable[[], Env],
        policy: Policy | Sampler,
        system_prompt: str | None = None,
        max_reward: float | None = None,
        **pool: Any,
    ) -> "Setup":
        """Makes a setup from a user's arguments. `pool` has those of `EnvFactory`."""
        require(
            callable(make_env), "make_env must be a class or function that makes an environment."
        )
        require(
            callable(policy) or isinstance(policy, Sampler),
            "policy must be a function from chat messages to reply text.",
        )
        return cls(EnvFactory(make_env, **pool), as_sampler(policy), system_prompt, max_reward)

    def on(self, task: Any) -> "Setup":
        threads.claim_process()
        api_keys.protect_all_in_environment()
        return dataclasses.replace(self, task=Snapshot(task))

    def asking(self, sampler: Sampler) -> "Setup":
        return dataclasses.replace(self, sampler=sampler)


class SearchContext:
    """What the particles of one search share.

    Attributes:
      finished: Each trajectory whose files could be kept, with the function that does so.
    """

    def __init__(self, setup: Setup, seed: int) -> None:
        self.setup = setup
        self.host = Host(self._ask, setup.sampler.model, setup.notes)
        self.finished: list[tuple[Trajectory, Callable[[], Path]]] = []
        self._seed = seed
        self._asides: dict[int, asyncio.Future[list[str]]] = {}

    async def keep_files_of(self, winner: Trajectory) -> Path | None:
        save = next((save for trajectory, save in self.finished if trajectory is winner), None)
        return await concurrency.call(save) if save else None

    def stop_asking(self) -> None:
        for aside in self._asides.values():
            aside.cancel()

    async def close(self) -> None:
        """Releases what the copies share, once every particle is closed."""
        await self.host.cleanup.aclose()

    async def _ask(self, request: Request) -> str:
        """Answers an agent's call that is no step. Every copy that makes it gets the same reply."""
        seed = derive_seed(self._seed, "aside", *request.seeds)
        if seed not in self._asides:
            sampling = self.setup.sampler.sample(dataclasses.replace(request, seeds=(seed,)))
            self._asides[seed] = asyncio.ensure_future(sampling)
            self._asides[seed].add_done_callback(concurrency.retrieve)
        return (await asyncio.shield(self._asides[seed]))[0]
