"""Samples training trajectories from the policy."""

import collections
import contextlib
import logging
from typing import Any

from amc_jax.commands.run import inputs
from amc_jax.commands.run.estimate import estimate
from amc_jax.commands.run.execution import execute
from amc_jax.commands.run.worker import Job, collecting_policy, make_sampler
from amc_jax.config.loading import flatten
from amc_jax.config.schema import Config
from amc_jax.envs.suite import Suite
from amc_jax.errors import require
from amc_jax.search.settings import Settings
from amc_jax.store import records
from amc_jax.store.folder import RunFolder
from amc_jax.store.log import Log, read_log
from amc_jax.util import concurrency

_log = logging.getLogger(__name__)


def collect(config: Config, suite: Suite, folder: RunFolder, dry_run: bool = False) -> int:
    """Returns how many tasks failed.

    A later call may add tasks. All else that decides a trajectory must stay the same.
    """
    Settings(particles=config.collect.samples, max_steps=config.search.max_steps)
    require(
        suite.replayable or not config.collect.continuations,
        "The environment sets replayable = False, so set collect.continuations=0.",
    )
    stored = collections.defaultdict(set)
    finished = set()
    for record in read_log(folder.trajectories, records.TRAJECTORY_VERSION):
        task = str(record["task"])
        stored[task].add(record.get("sample"))
        if len(stored[task]) >= record.get("samples", 1):
            finished.add(task)
    tasks = inputs.choose_tasks(config, suite, "train", config.collect.limit)
    jobs = [Job(task, first_seed=config.seed) for task in tasks if str(task) not in finished]
    policy = collecting_policy(config)
    if not dry_run:
        make_sampler(policy, suite, config)
        settings = inputs.acting_settings(config, policy, "policy")
        settings |= {k: v for k, v in flatten(config.collect, "collect.") if k != "collect.limit"}
        folder.claim("collect", settings | {"seed": config.seed}, has_results=bool(stored))
    _log.info("collect: %s", estimate(config, jobs))
    if dry_run:
        return 0

    async def store(job: Job, outcome: dict[str, Any]) -> None:
        if "failure" in outcome:
            with contextlib.closing(Log(folder.failures)) as failures:
                await failures.append(records.episode_record("collect", 0, job.task, outcome))
        found = outcome.get("trajectories", ())
        missing = [i for i in range(len(found)) if i not in stored.get(str(job.task), ())]
        await log.append(*({**found[i], "sample": i, "samples": len(found)} for i in missing))

    failed = {Job(r["task"]).name for r in read_log(folder.failures, records.EPISODE_VERSION)}
    with contextlib.closing(Log(folder.trajectories)) as log:
        failures = concurrency.run(execute(config, suite, folder, jobs, {}, store, failed))
    _log.info(
        "collect: %s holds the trajectories of %d tasks.",
        folder.trajectories,
        len(tasks) - failures,
    )
    return failures
