"""Runs rows of methods over tasks and seeds."""

import contextlib
import dataclasses
import logging
from pathlib import Path
from typing import Any

import numpy as np

from amc_jax import concurrency, files
from amc_jax.config.loading import flatten
from amc_jax.config.methods import PAPER_MODEL
from amc_jax.config.schema import Config
from amc_jax.envs.suite import Suite
from amc_jax.errors import require
from amc_jax.report import summary
from amc_jax.runs import inputs
from amc_jax.runs.estimate import estimate
from amc_jax.runs.execution import execute
from amc_jax.runs.rows import Row
from amc_jax.runs.worker import Job, Models, make_sampler
from amc_jax.store import records
from amc_jax.store.folder import RunFolder
from amc_jax.store.log import Log
from amc_jax.training import progress
from amc_jax.value import model
from amc_jax.value.checkpoint import Checkpoint
from amc_jax.value.settings import SCRATCH

_log = logging.getLogger(__name__)


def runnable(rows: list[Row]) -> list[Row]:
    """Checks every row before a call is paid for. A judge cannot be scripted, so those drop out."""
    kept = []
    for row in rows:
        _ = row.settings, row.recipe
        role = row.entry.policy
        require(
            row.policy.is_set,
            f"The method {row.method} needs --config.{role}.model and {role}.base_url.",
        )
        if row.judge is not None and row.judge.is_scripted:
            _log.warning("%s is left out: it needs a language model. Set judge.model.", row.label)
        else:
            kept.append(row)
    require(kept, "No method is left to run. Set --config.judge.model=NAME.")
    return kept


def check_policies(rows: list[Row], suite: Suite) -> None:
    for row in rows:
        for policy in filter(None, (row.policy, row.judge)):
            make_sampler(policy, suite, row.config)


def evaluate(
    config: Config, suite: Suite, folder: RunFolder, rows: list[Row], dry_run: bool = False
) -> dict[str, Any]:
    """A later call may add rows. It tries failed episodes again."""
    tasks = inputs.choose_tasks(config, suite, config.evaluate.split, config.evaluate.limit)
    rows = [_with_advice(row, folder) for row in rows]
    finished = {
        key for key, episode in summary.read_episodes(folder).items() if "failure" not in episode
    }
    jobs = [
        Job(task, row, seed)
        for seed in range(config.seeds)
        for task in tasks
        for row in rows
        if (row.label, seed, str(task)) not in finished
    ]
    if dry_run:
        _log.info("evaluate: %s", estimate(config, jobs))
        return {}

    check_policies(rows, suite)
    models = _read_models(rows, folder, tasks)
    plan = {"tasks": [records.task_id(task) for task in tasks], "seeds": config.seeds}
    plan |= {"max_reward": suite.max_reward, "env.name": config.env.name}
    if not finished:
        folder.forget("row:")
    folder.claim("evaluate", plan, has_results=bool(finished))
    started = {label for label, _, _ in finished}
    for row in rows:
        saved = models[row.label][1] if row.label in models else None
        folder.claim(
            f"row:{row.label}", _row_settings(row, saved), has_results=row.label in started
        )
    _log.info("evaluate: %s", estimate(config, jobs))

    async def store(job: Job, outcome: dict[str, Any]) -> None:
        assert job.row is not None
        names = {"row": job.row.label, "seed": job.seed, "task": records.task_id(job.task)}
        await log.append({"version": records.EPISODE_VERSION, **names, **outcome})

    try:
        with contextlib.closing(Log(folder.episodes)) as log:
            concurrency.run(execute(config, suite, folder, jobs, models, store))
    except BaseException:
        with contextlib.suppress(OSError):  # The cause may be a full disk.
            files.write_json(folder.summary, summary.summarise(folder))
        raise
    results = summary.summarise(folder)
    files.write_json(folder.summary, results)
    return results


def _with_advice(row: Row, folder: RunFolder) -> Row:
    path = row.model_folder(folder.path)
    if path is not None and progress.warnings_about(path):
        row = dataclasses.replace(row, doubted=True)
    if share := row.settings.hedge:
        _log.info(
            "%s leaves %.0f%% of its particles unsteered, as its model is in doubt.",
            row.label,
            100 * share,
        )
    return row


def _read_models(rows: list[Row], folder: RunFolder, tasks: list[Any]) -> Models:
    read: dict[Path, Checkpoint] = {}
    models = {}
    for row in rows:
        if (path := row.model_folder(folder.path)) is not None:
            if path not in read:
                read[path] = _read_model(path, row, tasks)
            models[row.label] = path, read[path]
    return models


def _read_model(path: Path, row: Row, tasks: list[Any]) -> Checkpoint:
    if not row.outside_checkpoint:
        require(
            progress.is_finished(path),
            f"{row.label} needs a trained model in {path}. Run `amc-jax train` with the same "
            "--config and --workdir, or name one with --config.evaluate."
            f"{'' if row.entry.model == PAPER_MODEL else 'plus_'}checkpoint=FOLDER.",
        )
    backbone = row.config.value.backbone
    # The run's own model knows its backbone. The config can say where that has moved to.
    moved = backbone != SCRATCH and Path(backbone).is_dir()
    saved = model.read(path, backbone if moved else None)
    require(
        saved.card.template.hidden_rewards == row.config.search.hidden_rewards,
        f"{path} was trained with search.hidden_rewards={saved.card.template.hidden_rewards}. "
        "Use the same setting.",
    )
    if seen := set(saved.card.tasks) & set(map(str, tasks)):
        _log.warning(
            "%s was trained on %d of these tasks, so its score is too kind.", path, len(seen)
        )
    return saved


def _row_settings(row: Row, saved: Checkpoint | None) -> dict[str, Any]:
    settings = inputs.acting_settings(row.config, row.policy, "policy")
    settings |= dict(flatten(row.settings, "search."))
    settings |= {
        "method": row.method,
        "subsets": row.subsets,
        "subsets_stop_early": row.subsets_stop_early,
    }
    if row.judge is not None:
        settings |= inputs.policy_settings(row.judge, "judge")
        settings |= inputs.prompt_settings(row.config, "briefing", row.entry.judge)
    if saved is not None:
        weights = b"".join(
            np.asarray(saved.weights[name]).tobytes() for name in sorted(saved.weights)
        )
        settings["the value model"] = inputs.digest(weights)
    return settings
