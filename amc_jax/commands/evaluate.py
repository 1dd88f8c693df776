"""The command `evaluate`: runs each method on each task and seed."""

import contextlib
import dataclasses
import functools
import logging
from pathlib import Path
from typing import Any

import numpy as np

from amc_jax.commands.run import beta, capacity, data, inputs
from amc_jax.commands.run.episodes import Episodes
from amc_jax.commands.run.estimate import estimate
from amc_jax.commands.run.execution import execute
from amc_jax.commands.run.opening import Workdir, open_run
from amc_jax.commands.run.worker import Models, make_sampler
from amc_jax.config.loading import flatten
from amc_jax.config.methods import PAPER_MODEL, Strategy
from amc_jax.config.schema import Config
from amc_jax.config.variants import Row, rows_of
from amc_jax.envs.suite import Suite
from amc_jax.errors import require
from amc_jax.report import summary, tables
from amc_jax.search.particle import CANNOT_FORK
from amc_jax.solver.model import groups_from
from amc_jax.store import records
from amc_jax.store.folder import RunFolder
from amc_jax.training import progress
from amc_jax.training.examples import calls_in
from amc_jax.util import concurrency, files
from amc_jax.value import model
from amc_jax.value.model import Saved
from amc_jax.value.settings import AUTO, LINEAR, SCRATCH

_log = logging.getLogger(__name__)


def evaluate(config: Any, workdir: Workdir, *, dry_run: bool = False) -> dict[str, Any]:
    """Runs each method on each task and seed, and returns what `summary.json` holds."""
    with open_run(config, workdir, dry_run) as (config, suite, folder):
        rows = runnable(rows_of(config))
        return evaluate_rows(config, suite, folder, rows, dry_run)


def runnable(rows: list[Row]) -> list[Row]:
    """Checks every row before a call is paid for. A judge cannot be scripted, so those drop out."""
    kept = []
    for row in rows:
        _ = row.settings, row.recipe
        role = row.entry.policy
        require(
            row.policy.is_set,
            f"The method {row.method} needs a tuned policy. Run `amc-jax tune` with "
            f"--config.tune.objective=grpo, or set {role}.local, or {role}.model and base_url.",
        )
        require(
            not (row.entry.strategy is Strategy.AUTO and row.config.search.hidden_rewards),
            f"{row.label} learns from rewards as it goes. Drop it, or search.hidden_rewards.",
        )
        if row.judge is not None and row.judge.is_scripted:
            _log.warning("%s is left out: it needs a language model. Set judge.model.", row.label)
        else:
            kept.append(row)
    require(kept, "No method is left to run. Set --config.judge.model=NAME.")
    return kept


def check_policies(rows: list[Row], suite: Suite) -> None:
    for row in rows:
        require(suite.replayable or not row.entry.resamples, f"{row.label} forks. {CANNOT_FORK}")
    configs = {policy: row.config for row in rows for policy in (row.policy, row.judge) if policy}
    for policy, config in configs.items():
        make_sampler(policy, suite, config)


def evaluate_rows(
    config: Config, suite: Suite, folder: RunFolder, rows: list[Row], dry_run: bool = False
) -> dict[str, Any]:
    """A later call may add rows. It tries failed episodes again."""
    tasks = inputs.choose_tasks(config, suite, config.evaluate.split, config.evaluate.limit)
    if dry_run:
        _log.info(
            "evaluate: %s", estimate(config, Episodes(folder, rows, tasks, config.seeds, {}).jobs)
        )
        return {}

    check_policies(rows, suite)
    models = _read_models(rows, folder, tasks)
    rows = [
        _knowing_its_model(row, *models[row.label]) if row.label in models else row for row in rows
    ]
    config = capacity.for_scoring(config, (saved.card for saved in dict(models.values()).values()))
    learners = [row.label for row in rows if row.entry.strategy is Strategy.AUTO]
    logged = data.read(config, suite, folder) if learners and config.train.data else []
    earlier = groups_from(trajectory for trajectory, branch_at in logged if branch_at is None)
    inputs.warn_if_seen(
        "auto, with train.data,", tuple(str(r.trajectory.task) for r in logged), tasks
    )
    episodes = Episodes(folder, rows, tasks, config.seeds, earlier)
    started = episodes.started_rows
    plan = {"tasks": [records.task_id(task) for task in tasks], "seeds": config.seeds}
    plan |= {"seed": config.seed, "max_reward": suite.max_reward, "env.name": config.env.label}
    if not started:
        folder.forget("row:")
    folder.claim("evaluate", plan, has_results=bool(started))
    find = functools.cache(inputs.find_config)  # It may ask the hub, and hashes an adapter.
    for row in rows:
        saved = models[row.label][1] if row.label in models else None
        settings = _row_settings(row, saved, find)
        if row.policy.local:
            card = find(row.policy.local).card
            inputs.warn_if_seen(row.policy.local, card.tasks, tasks)
            settings |= {"training_calls": card.training_calls} if row.entry.is_tuned else {}
        if row.label in learners:
            settings |= {
                "train.data": records.fingerprint(logged),
                "training_calls": calls_in([logged]),
            }
        folder.claim(f"row:{row.label}", settings, row.label in started)
    _log.info("evaluate: %s", estimate(config, episodes.jobs))
    try:
        with contextlib.closing(episodes), capacity.naming_remedies():
            concurrency.run(
                execute(
                    config,
                    suite,
                    folder,
                    episodes.jobs,
                    models,
                    episodes.store,
                    episodes.failed_before,
                    episodes.prepare,
                )
            )
    except BaseException:
        with contextlib.suppress(OSError):  # The cause may be a full disk.
            files.write_json(folder.summary, summary.summarise(folder))
        raise
    results = summary.summarise(folder)
    files.write_json(folder.summary, results)
    if advice := tables.step_limit_advice(results):
        _log.warning("%s", advice)
    return results


def _knowing_its_model(row: Row, path: Path, saved: Saved) -> Row:
    doubted = progress.is_doubted(path)
    row = dataclasses.replace(row, doubted=doubted, confidence=model.confidence_of(saved))
    beta.advise(row, path)
    if doubted and (share := row.settings.hedge):
        _log.info(
            "%s leaves %.0f%% of its particles unsteered, as its model is in doubt.",
            row.label,
            100 * share,
        )
    return row


def _read_models(rows: list[Row], folder: RunFolder, tasks: list[Any]) -> Models:
    read: dict[Path, Saved] = {}
    models = {}
    for row in rows:
        if (path := row.model_folder(folder.path)) is not None:
            if path not in read:
                read[path] = _read_model(path, row, tasks)
            models[row.label] = path, read[path]
    return models


def _read_model(path: Path, row: Row, tasks: list[Any]) -> Saved:
    if not row.outside_checkpoint:
        require(
            progress.is_finished(path),
            f"{row.label} needs a trained model in {path}. Run `amc-jax train` with the same "
            "--config and --workdir, or name one with --config.evaluate."
            f"{'' if row.entry.model == PAPER_MODEL else 'plus_'}checkpoint=FOLDER.",
        )
    backbone = row.config.value.backbone
    # The run's own model knows its backbone. The config can say where that has moved to.
    moved = backbone not in (AUTO, LINEAR, SCRATCH) and Path(backbone).is_dir()
    saved = model.read(path, backbone if moved else None)
    require(
        saved.card.template.hidden_rewards == row.config.search.hidden_rewards,
        f"{path} was trained with search.hidden_rewards={saved.card.template.hidden_rewards}. "
        "Use the same setting.",
    )
    inputs.warn_if_seen(path, saved.card.tasks, tasks)
    return saved


def _row_settings(row: Row, saved: Saved | None, find: inputs.Find) -> dict[str, Any]:
    settings = inputs.acting_settings(row.config, row.policy, "policy", find)
    settings |= dict(flatten(row.settings, "search."))
    settings |= {
        "method": row.method,
        "subsets": row.subsets,
        "subsets_stop_early": row.subsets_stop_early,
    }
    if row.judge is not None:
        settings |= inputs.policy_settings(row.judge, "judge", find)
        settings |= inputs.prompt_settings(row.config, "briefing", row.entry.judge)
    if saved is not None:
        weights = b"".join(
            np.asarray(saved.weights[name]).tobytes() for name in sorted(saved.weights)
        )
        settings["the value model"] = inputs.digest(weights)
        settings["training_calls"] = saved.card.training_calls
    return settings
