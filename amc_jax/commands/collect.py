"""The command `collect`: samples training trajectories from the policy."""

import collections
import contextlib
import logging
from collections.abc import Container
from pathlib import Path
from typing import Any

import jax

from amc_jax.agents.files import WORKSPACE
from amc_jax.commands.run import capacity, inputs
from amc_jax.commands.run.estimate import estimate
from amc_jax.commands.run.execution import execute
from amc_jax.commands.run.opening import Workdir, open_run
from amc_jax.commands.run.worker import Job, collecting_policy, make_sampler
from amc_jax.commands.train import untrained_variants
from amc_jax.config.loading import flatten
from amc_jax.config.schema import Config
from amc_jax.config.variants import variants_of
from amc_jax.envs.suite import Suite
from amc_jax.errors import InputError, RunStopped, require
from amc_jax.search.settings import Settings
from amc_jax.store import records
from amc_jax.store.folder import RunFolder
from amc_jax.store.log import Log, read_log
from amc_jax.util import concurrency

_log = logging.getLogger(__name__)


def collect(config: Any, workdir: Workdir, *, dry_run: bool = False) -> Path:
    """Samples trajectories on the training tasks, and returns the file that holds them."""
    with open_run(config, workdir, dry_run) as (config, suite, folder):
        # Only a warning: the models may be trained on another machine, which has the backbone.
        with contextlib.suppress(InputError, jax.errors.JaxRuntimeError):
            for problem in capacity.problems(
                config, untrained_variants(variants_of(config), folder)
            ):
                _log.warning("This machine could not use what is collected. %s", problem)
        if failures := sample_trajectories(config, suite, folder, dry_run):
            raise RunStopped(
                f"{failures} tasks failed; see {folder.failures}. The rest are stored."
            )
        return folder.trajectories


def sample_trajectories(
    config: Config,
    suite: Suite,
    folder: RunFolder,
    dry_run: bool = False,
    unseen: Container[str] = (),
    used_by: Path | None = None,
) -> int:
    """Samples all training tasks but the `unseen`, and returns how many failed.

    A later call may add tasks, unless the trajectories are `used_by` a model that has begun to
    train. All else that decides a trajectory must stay the same.
    """
    Settings(particles=config.collect.samples, max_steps=config.search.max_steps)
    require(
        suite.replayable or not config.collect.continuations,
        "The environment sets replayable = False, so set collect.continuations=0.",
    )
    stored = collections.defaultdict(set)
    finished, workspaces = set(), []
    for record in read_log(folder.trajectories, records.TRAJECTORY_VERSION):
        task = str(record["task"])
        workspaces.append(record.get(WORKSPACE))
        stored[task].add(record.get("sample"))
        if len(stored[task]) >= record.get("samples", 1):
            finished.add(task)
    tasks = inputs.choose_tasks(config, suite, "train", config.collect.limit)
    tasks = [task for task in tasks if str(task) not in unseen]
    jobs = [Job(task, first_seed=config.seed) for task in tasks if str(task) not in finished]
    inputs.require_same_workspaces(folder, workspaces)
    failed = {Job(r["task"]).name for r in read_log(folder.failures, records.EPISODE_VERSION)}
    if used_by:  # Even tasks that failed stay out, since they would change its data.
        require(
            not (stored and {job.name for job in jobs} - failed),
            f"More trajectories would change the training data of {used_by}. Put collect.limit "
            "back to resume, or pick another --workdir.",
        )
        jobs = [] if stored else jobs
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
        shared = {"samples": len(found)} | {
            key: outcome[key] for key in outcome.keys() & {WORKSPACE}
        }
        await log.append(*({**found[i], "sample": i, **shared} for i in missing))

    with contextlib.closing(Log(folder.trajectories)) as log, folder.timed("collect", bool(jobs)):
        failures = concurrency.run(execute(config, suite, folder, jobs, {}, store, failed))
    _log.info(
        "collect: %s holds the trajectories of %d tasks.",
        folder.trajectories,
        len(tasks) - failures,
    )
    return failures
