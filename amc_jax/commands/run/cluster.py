"""The same workers on a Ray cluster. Files are written only on the machine that ran the command."""

import asyncio
import contextlib
import itertools
import logging
import os
import signal
import sys
import warnings
from collections.abc import AsyncIterator, Iterator, Sequence
from typing import Any
from unittest import mock

from amc_jax.commands.run.gpu_shares import Shares, actor_options
from amc_jax.commands.run.worker import Job, ModelsByLabel, Run, Worker
from amc_jax.config.schema import Config
from amc_jax.envs.registry import open_suite
from amc_jax.envs.suite import Suite
from amc_jax.errors import AmcError, RunStopped, missing_extra
from amc_jax.protocols import derive_seed
from amc_jax.store.folder import RunFolder
from amc_jax.store.ledger import Ledger
from amc_jax.trajectory import Trajectory
from amc_jax.util import imports, process
from amc_jax.value.batching import Batched
from amc_jax.value.model import Saved, ValueModel
from amc_jax.value.settings import ValueSettings, is_pretrained

try:
    import ray
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy
except ImportError:
    raise missing_extra("ray.workers", "ray") from None

_RESTARTING = {"max_restarts": -1, "max_task_retries": 5}
_CANCEL_TIMEOUT = 10.0
_CONCURRENT_CALLS = 100_000


class _Handle:
    """An actor whose methods are awaited like those of the local object, and raise as it does."""

    def __init__(self, actor: Any) -> None:
        self.actor = actor

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "actor":
            raise AttributeError(name)

        async def call(*args: Any) -> Any:
            reference = getattr(self.actor, name).remote(*args)
            try:
                return await reference
            except asyncio.CancelledError:
                ray.cancel(reference, recursive=False)
                with contextlib.suppress(Exception):  # Lets it store the replies in flight.
                    await asyncio.wait_for(reference, _CANCEL_TIMEOUT)
                raise
            except ray.exceptions.RayTaskError as error:
                raise (error.cause if isinstance(error.cause, AmcError) else error) from None
            except ray.exceptions.RayActorError as error:
                raise RunStopped(f"A Ray actor keeps dying: {error}") from None

        return call


# Actors set themselves up on their first call. Ray may have lost a constructor's large arguments
# by the time it restarts one.


class _ValueActor:
    """A Ray actor that holds one copy of a value model."""

    _value: Batched | None = None

    async def score(
        self,
        saved: list[Any],
        settings: ValueSettings,
        trajectories: Sequence[Trajectory],
        counting: bool = False,
    ) -> Any:
        """Scores states. `saved` refers to the checkpoint in a list, so Ray does not fetch it."""
        if self._value is None:
            checkpoint = await saved[0]
            self._value = self._value or Batched(ValueModel(checkpoint, settings), has_cache=True)
        return self._value.shortened(trajectories) if counting else await self._value(trajectories)


class _RemoteValue:
    """A value model whose copies are Ray actors.

    A task always goes to the same copy, which holds its keys and values.
    """

    def __init__(self, copies: list[_Handle], saved: Saved, settings: ValueSettings) -> None:
        self._copies = copies
        self._model = [ray.put(saved)], settings

    async def __call__(self, trajectories: Sequence[Trajectory]) -> Any:
        copy = self._copies[derive_seed(trajectories[0].task) % len(self._copies)]
        return await copy.score(*self._model, trajectories)

    async def shortened(self, trajectories: Sequence[Trajectory]) -> int:
        return await self._copies[0].score(*self._model, trajectories, True)


class _WorkerActor:
    """A Ray actor that runs episodes."""

    _worker: Worker | None = None

    async def run(self, config: Config, ledger: _Handle, values: Any, job: Job) -> dict[str, Any]:
        if self._worker is None:
            self._cleanup = contextlib.ExitStack()
            self._cleanup.enter_context(imports.users_folders())
            suite = open_suite(config.env)
            self._cleanup.callback(suite.close)
            self._cleanup.enter_context(process.rare_collections())
            self._worker = Worker(config, suite, ledger, values)
        return await self._worker.run(job)

    async def close(self) -> None:
        if self._worker is not None:
            self._cleanup.close()


@contextlib.asynccontextmanager
async def on_cluster(
    config: Config, suite: Suite, folder: RunFolder, unfinished: set[str], models: ModelsByLabel
) -> AsyncIterator[tuple[Run, Any]]:
    actors: list[Any] = []

    def start(cls: type, *args: Any, **options: Any) -> _Handle:
        options = {"num_cpus": 0, "max_concurrency": _CONCURRENT_CALLS, **options}
        actors.append(ray.remote(cls).options(**options).remote(*args))
        return _Handle(actors[-1])

    def value_for(saved: Saved) -> _RemoteValue:
        is_worth_a_card = is_pretrained(saved.card.backbone) or config.ray.value_gpus is not None
        options = actor_options(shares.value if is_worth_a_card else 0.0) | _RESTARTING
        count = config.ray.value_actors
        copies = [start(_ValueActor, **options) for _ in range(count)]
        return _RemoteValue(copies, saved, config.value)

    with _connected(config.ray.address):
        saved_in = dict(models.values())
        pretrained = sum(is_pretrained(saved.card.backbone) for saved in saved_in.values())
        shares = Shares.of(config, ray.cluster_resources().get("GPU", 0), pretrained)
        here = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=False)
        ledger = start(
            Ledger, folder.replies.resolve(), config.budget, unfinished, scheduling_strategy=here
        )
        loaded = {path: value_for(saved) for path, saved in saved_in.items()}
        values = {label: loaded[path] for label, (path, _) in models.items()}
        workers = [
            start(
                _WorkerActor,
                scheduling_strategy="SPREAD",
                **actor_options(shares.worker),
                **_RESTARTING,
            )
            for _ in range(config.ray.workers)
        ]
        free: asyncio.Queue[_Handle] = asyncio.Queue()
        for worker in itertools.islice(itertools.cycle(workers), config.concurrency):
            free.put_nowait(worker)

        async def run(job: Job) -> dict[str, Any]:
            worker = await free.get()
            try:
                return await worker.run(config, ledger, values, job)
            finally:
                free.put_nowait(worker)

        try:
            yield run, ledger
        finally:
            with contextlib.suppress(TimeoutError):
                closing = asyncio.gather(*(w.close() for w in workers), return_exceptions=True)
                await asyncio.wait_for(closing, 30)
            for actor in actors:
                ray.kill(actor)


@process.shared
def _connected(address: str) -> Iterator[None]:
    if ray.is_initialized():
        yield
        return
    with _undoing_rays_changes():
        if address:
            ray.init(address, logging_level=logging.ERROR)
        else:
            # Even with the dashboard and usage reports off, Ray's API server probes the cloud
            # providers' metadata addresses. Nothing here needs that server.
            with mock.patch("ray._private.node.Node.start_api_server"), warnings.catch_warnings():
                warnings.filterwarnings("ignore", "os.fork")  # Each child execs at once.
                ray.init("local", include_dashboard=False, logging_level=logging.ERROR)
        yield
        ray.shutdown()


@contextlib.contextmanager
def _undoing_rays_changes() -> Iterator[None]:
    on_sigterm, hooks = signal.getsignal(signal.SIGTERM), (sys.excepthook, sys.unraisablehook)
    variables = set(os.environ)
    try:
        yield
    finally:
        sys.excepthook, sys.unraisablehook = hooks
        for name in [name for name in os.environ.keys() - variables if name.startswith("RAY_")]:
            del os.environ[name]
        with contextlib.suppress(ValueError, TypeError):  # Off the main thread, Ray set none.
            signal.signal(signal.SIGTERM, on_sigterm)
