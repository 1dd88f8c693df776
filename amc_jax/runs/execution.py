"""Runs a list of episodes under one limit, and hands each outcome on as it arrives."""

import asyncio
import contextlib
import gc
import logging
import os
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from typing import Any

from tqdm.auto import tqdm

from amc_jax.config.schema import Config
from amc_jax.envs.suite import Suite
from amc_jax.errors import RunStopped
from amc_jax.runs.worker import Job, Models, Run, Worker
from amc_jax.store.folder import RunFolder
from amc_jax.store.ledger import Ledger
from amc_jax.value.batching import Batched
from amc_jax.value.model import ValueModel

_FAILURES_IN_A_ROW = 5
_LAST_REPLIES_PATIENCE = 120.0
_OBJECTS_PER_COLLECTION = 50_000
_log = logging.getLogger(__name__)

Prepare = Callable[[Job], Awaitable[Job]]
Store = Callable[[Job, dict[str, Any]], Awaitable[None]]


async def execute(
    config: Config,
    suite: Suite,
    folder: RunFolder,
    jobs: Sequence[Job],
    models: Models,
    store: Store,
    prepare: Prepare | None = None,
) -> int:
    """Returns how many episodes failed. `prepare` may wait for the jobs before its own."""
    if not jobs:
        return 0
    workers = _cluster(config) if config.ray.workers else in_process
    waiting = iter(jobs)
    failures = in_a_row = 0

    async def work(run: Run, ledger: Any, bar: Any) -> None:
        nonlocal failures, in_a_row
        for job in waiting:
            outcome = await run(await prepare(job) if prepare else job)
            await store(job, outcome)
            await ledger.close_episode(job.name)
            bar.update()
            in_a_row = in_a_row + 1 if "failure" in outcome else 0
            if in_a_row:
                failures += 1
                _log.warning("%s failed, and is not scored: %s", job.name, outcome["failure"])
            if in_a_row >= _FAILURES_IN_A_ROW:
                raise RunStopped(f"{in_a_row} episodes in a row failed: {outcome['failure']}")

    name = "evaluate" if jobs[0].row else "collect"
    async with workers(config, suite, folder, {job.name for job in jobs}, models) as (run, ledger):
        with (
            _rare_collections(),
            tqdm(desc=name, total=len(jobs), unit="episode", disable=None) as bar,
        ):
            lanes = range(min(config.concurrency, len(jobs)))
            await _until_stopped(
                [asyncio.create_task(work(run, ledger, bar)) for _ in lanes], ledger
            )
    return failures


@contextlib.contextmanager
def _rare_collections() -> Iterator[None]:
    """At Python's default rate, collecting garbage stalls a busy run for a fifth of its time."""
    thresholds = gc.get_threshold()
    gc.set_threshold(thresholds[0] and max(thresholds[0], _OBJECTS_PER_COLLECTION))
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


def _cluster(config: Config) -> Any:
    if not config.ray.address:
        # Ray reads these on import. A cluster that we start stays on loopback and sends nothing.
        os.environ.setdefault("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")
        os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    from amc_jax.runs.cluster import on_cluster

    return on_cluster


async def _until_stopped(lanes: list[asyncio.Task[None]], ledger: Any) -> None:
    """After an error, the ledger admits nothing more, and the replies in flight are stored."""
    try:
        done, running = await asyncio.wait(lanes, return_when=asyncio.FIRST_EXCEPTION)
        if running:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(ledger.stop(), _LAST_REPLIES_PATIENCE)
    finally:
        for lane in lanes:
            lane.cancel()
        await asyncio.gather(*lanes, return_exceptions=True)
    for lane in done:
        lane.result()


@contextlib.asynccontextmanager
async def in_process(
    config: Config, suite: Suite, folder: RunFolder, unfinished: set[str], models: Models
) -> AsyncIterator[tuple[Run, Any]]:
    loaded = {
        path: Batched(ValueModel(saved, config.value))
        for path, saved in dict(models.values()).items()
    }
    ledger = Ledger(folder.replies, config.budget, unfinished)
    try:
        values = {label: loaded[path] for label, (path, _) in models.items()}
        yield Worker(config, suite, ledger, values).run, ledger
    finally:
        await ledger.close()
