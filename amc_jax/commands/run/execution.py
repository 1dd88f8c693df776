"""Runs a list of episodes under one limit, and hands each outcome on as it arrives."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Container, Sequence
from typing import Any

from amc_jax.commands.run.worker import Job, ModelsByLabel, Run, Worker
from amc_jax.config.schema import Config
from amc_jax.envs.suite import Suite
from amc_jax.errors import RunStopped
from amc_jax.solver import breaker
from amc_jax.store.folder import RunFolder
from amc_jax.store.ledger import Ledger
from amc_jax.util import process, reporting
from amc_jax.value.batching import Batched
from amc_jax.value.model import ValueModel
from amc_jax.value.settings import LINEAR

_LAST_REPLIES_TIMEOUT = 120.0
# Ray reads these on import. A cluster that we start stays on loopback and sends nothing.
_OWN_CLUSTER = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0", "RAY_USAGE_STATS_ENABLED": "0"}
_log = logging.getLogger(__name__)

Prepare = Callable[[Job], Awaitable[Job]]
Store = Callable[[Job, dict[str, Any]], Awaitable[None]]


async def execute(
    config: Config,
    suite: Suite,
    folder: RunFolder,
    jobs: Sequence[Job],
    models: ModelsByLabel,
    store: Store,
    failed_before: Container[str],
    prepare: Prepare | None = None,
) -> int:
    """Returns how many episodes failed. `prepare` may wait for the jobs before its own."""
    if not jobs:
        return 0
    workers = _on_cluster if config.ray.workers else in_process
    waiting = enumerate(jobs)
    failures = _Failures(failed_before)

    async def work(run: Run, ledger: Any, advance: Callable[[], None]) -> None:
        for index, job in waiting:
            outcome = await run(await prepare(job) if prepare else job)
            await store(job, outcome)
            await ledger.close_episode(job.name)
            advance()
            if "failure" in outcome:
                failures.add(index, job, outcome)

    name = "evaluate" if jobs[0].variant else "collect"
    async with workers(config, suite, folder, {job.name for job in jobs}, models) as (run, ledger):
        with (
            contextlib.chdir("."),  # An environment may change it, and later stages read files.
            process.rare_collections(),
            reporting.progress(
                name, "episode" if jobs[0].variant else "task", len(jobs)
            ) as advance,
        ):
            loops = range(min(config.concurrency, len(jobs)))
            await _until_stopped(
                [asyncio.create_task(work(run, ledger, advance)) for _ in loops], ledger
            )
    return failures.count


class _Failures:
    """The failed jobs of a run.

    Many tasks in a row stop the run. They are counted in the order of jobs, and not of ending.

    A job that failed in an earlier command does not count, or bad tasks would stop every resume.
    """

    def __init__(self, known: Container[str]) -> None:
        self.count = 0
        self._known = known
        self._tasks: dict[int, str] = {}
        self._shown: set[str] = set()

    def add(self, index: int, job: Job, outcome: dict[str, Any]) -> None:
        self.count += 1
        trace = outcome.get("traceback", "")
        details = "" if trace in self._shown else f"\n{trace}".rstrip()
        self._shown.add(trace)
        _log.warning("%s failed, and is not scored: %s%s", job.name, outcome["failure"], details)
        if job.name in self._known:
            return
        self._tasks[index] = str(job.task)
        in_a_row = breaker.streak(index, self._tasks)
        tasks = len({self._tasks[i] for i in in_a_row})
        # An environment that has worked may just be unlucky. A server is more likely down.
        if tasks >= breaker.IN_A_ROW * (2 if trace and in_a_row.start else 1):
            raise RunStopped(f"{tasks} tasks in a row failed: {outcome['failure']}")


@contextlib.asynccontextmanager
async def _on_cluster(config: Config, *arguments: Any) -> AsyncIterator[tuple[Run, Any]]:
    with process.with_variables({} if config.ray.address else _OWN_CLUSTER):
        from amc_jax.commands.run.cluster import on_cluster

        async with on_cluster(config, *arguments) as started:
            yield started


async def _until_stopped(loops: list[asyncio.Task[None]], ledger: Any) -> None:
    """After an error, the ledger admits nothing more, and the replies in flight are stored."""
    try:
        done, running = await asyncio.wait(loops, return_when=asyncio.FIRST_EXCEPTION)
        if running:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(ledger.stop(), _LAST_REPLIES_TIMEOUT)
    finally:
        for loop in loops:
            loop.cancel()
        await asyncio.gather(*loops, return_exceptions=True)
    for loop in done:
        loop.result()


@contextlib.asynccontextmanager
async def in_process(
    config: Config, suite: Suite, folder: RunFolder, unfinished: set[str], models: ModelsByLabel
) -> AsyncIterator[tuple[Run, Any]]:
    loaded = {
        path: Batched(ValueModel(saved, config.value), saved.card.backbone != LINEAR)
        for path, saved in dict(models.values()).items()
    }
    ledger = Ledger(folder.replies, config.budget, unfinished)
    try:
        values = {label: loaded[path] for label, (path, _) in models.items()}
        yield Worker(config, suite, ledger, values).run, ledger
    finally:
        await ledger.close()
