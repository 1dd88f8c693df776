"""The commands as Python functions. They also work inside a running event loop.

Each takes a config (a preset's name, a file, or the result of `get_config`) and a run folder,
and resumes whatever that folder already holds.
"""

import contextlib
import logging
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

from amc_jax.commands import collect as collecting
from amc_jax.commands import evaluate as evaluating
from amc_jax.commands import train as training
from amc_jax.commands import tune as tuning
from amc_jax.commands.logs import analysis, ranking
from amc_jax.commands.run import capacity, hosts, inputs, values
from amc_jax.commands.run.worker import make_sampler
from amc_jax.commands.sweep import sweep_rows
from amc_jax.config import loading
from amc_jax.config.schema import Config
from amc_jax.config.variants import Row, rows_of
from amc_jax.envs.registry import open_suite
from amc_jax.envs.suite import Suite
from amc_jax.errors import InputError, RunStopped, refuse, require
from amc_jax.logs import reading
from amc_jax.search.checks import env
from amc_jax.store.folder import RunFolder
from amc_jax.training import progress
from amc_jax.util import concurrency, reporting

Workdir = str | os.PathLike[str]
_log = logging.getLogger(__name__)


def collect(config: Any, workdir: Workdir, *, dry_run: bool = False) -> Path:
    """Samples trajectories on the training tasks, and returns the file that holds them."""
    with _opened(config, workdir, dry_run) as (config, suite, folder):
        # Only a warning: the models may be trained on another machine, which has the backbone.
        with contextlib.suppress(InputError, jax.errors.JaxRuntimeError):
            for problem in capacity.problems(config, _untrained(rows_of(config), folder)):
                _log.warning("This machine could not use what is collected. %s", problem)
        if failures := collecting.collect(config, suite, folder, dry_run):
            raise RunStopped(
                f"{failures} tasks failed; see {folder.failures}. The rest are stored."
            )
        return folder.trajectories


def train(config: Any, workdir: Workdir, *, dry_run: bool = False) -> list[Path]:
    """Trains the value models that `methods` needs, and returns their folders."""
    with _opened(config, workdir, dry_run) as (config, suite, folder):
        models = training.models_to_train(rows_of(config), folder)
        require(models, "No method needs a model trained. Add amc or amc_plus to methods.")
        if dry_run:
            training.dry_run(config, suite, folder, models)
        else:
            training.train(config, suite, folder, models)
        return list(models)


def tune(config: Any, workdir: Workdir, *, dry_run: bool = False) -> Path:
    """Trains an adapter for `policy.local` by `tune.objective`, and returns its folder."""
    with _opened(config, workdir, dry_run) as (config, suite, folder):
        return tuning.tune(config, suite, folder, dry_run)


def evaluate(config: Any, workdir: Workdir, *, dry_run: bool = False) -> dict[str, Any]:
    """Runs each method on each task and seed, and returns what `summary.json` holds."""
    with _opened(config, workdir, dry_run) as (config, suite, folder):
        rows = evaluating.runnable(rows_of(config))
        return evaluating.evaluate(config, suite, folder, rows, dry_run)


def sweep(config: Any, workdir: Workdir, *, dry_run: bool = False) -> dict[str, Any]:
    """As `evaluate`, with a row for each value in `sweep.*`. It trains the models it lacks."""
    with _opened(config, workdir, dry_run) as (config, suite, folder):
        rows = evaluating.runnable(sweep_rows(config))
        if not dry_run:
            evaluating.check_policies(rows, suite)
            models = training.models_to_train(rows, folder)
            lacking = {path: row for path, row in models.items() if not progress.is_finished(path)}
            training.train(config, suite, folder, lacking)
        return evaluating.evaluate(config, suite, folder, rows, dry_run)


def demo(config: Any, workdir: Workdir, *, dry_run: bool = False) -> dict[str, Any]:
    """Collects, trains and evaluates. Here `tasks` names the tasks to evaluate on."""
    with _opened(config, workdir, dry_run) as (config, suite, folder):
        rows = evaluating.runnable(rows_of(config))
        models = training.models_to_train(rows, folder)
        if not dry_run:
            _check_before_collecting(config, suite, rows, list(models.values()))
            refuse(
                "The value model does not fit this machine, so no call was made",
                capacity.problems(config, _untrained(rows, folder)),
                "To go on regardless, run `collect`, `train` and `evaluate` one by one.",
            )
        if models and not config.train.data:
            collecting.collect(loading.override(config, {"tasks": ()}), suite, folder, dry_run)
        if not dry_run:
            training.train(config, suite, folder, models)
        return evaluating.evaluate(config, suite, folder, rows, dry_run)


def check(config: Config) -> env.EnvCheck:
    """Plays the config's policy on its first task, to see whether the environment replays."""
    with contextlib.closing(open_suite(config.env)) as suite:
        (task,) = inputs.choose_tasks(config, suite, "train", 1)
        sampler = make_sampler(config.policy, suite, config)
        setup = inputs.setup(config, suite, sampler).on(task)
        return concurrency.run(env.check(setup, config.search.max_steps, 3))


def analyse_logs(config: Config, paths: list[str], value: str | None = None) -> Iterator[str]:
    hosts.start_jax(config)
    parse_action, max_reward = None, config.env.max_reward
    if config.env.is_chosen:
        with contextlib.closing(open_suite(config.env)) as suite:
            parse_action, max_reward = suite.action_parser(), suite.max_reward
    logs = reading.read(paths, config.logs, parse_action)
    tasks = [[trajectory for trajectory, _ in task] for task in analysis.by_task(logs)]
    given = value and values.named(value, config, (task[0].task for task in tasks))
    yield from analysis.analyse(logs, max_reward)
    if value:
        yield from ranking.examine(given, tasks, config)


def _untrained(rows: list[Row], folder: RunFolder) -> list[Row]:
    models = training.models_to_train(rows, folder).items()
    return [row for path, row in models if not progress.is_finished(path)]


def _check_before_collecting(
    config: Config, suite: Suite, rows: list[Row], trained: list[Row]
) -> None:
    evaluating.check_policies(rows, suite)
    inputs.choose_tasks(config, suite, config.evaluate.split, config.evaluate.limit)
    for row in trained:
        training.check_recipe(row, suite)


@contextlib.contextmanager
def _opened(
    source: Any, workdir: Workdir, dry_run: bool
) -> Iterator[tuple[Config, Suite, RunFolder]]:
    folder = RunFolder(workdir)
    config = loading.as_of(loading.load(source), folder.generation())
    config = tuning.with_own_grpo(config, folder)
    hosts.start_jax(config)
    writes = not dry_run and jax.process_index() == 0
    with (
        contextlib.closing(open_suite(config.env)) as suite,
        folder.locked() if writes else contextlib.nullcontext(),
        reporting.copied_to(folder.progress) if writes else contextlib.nullcontext(),
    ):
        yield config, suite, folder
