"""The command `evaluate`: runs each method on each task and seed."""

import contextlib
import dataclasses
import functools
import logging
from pathlib import Path
from typing import Any

from amc_jax.commands.run import beta, capacity, data, inputs
from amc_jax.commands.run.episodes import EpisodeLog
from amc_jax.commands.run.estimate import estimate
from amc_jax.commands.run.execution import execute
from amc_jax.commands.run.opening import Workdir, open_run
from amc_jax.commands.run.worker import ModelsByLabel, make_sampler
from amc_jax.config.loading import flatten
from amc_jax.config.methods import PAPER_MODEL, Strategy
from amc_jax.config.schema import Config
from amc_jax.config.variants import Variant, variants_of
from amc_jax.envs.suite import Suite
from amc_jax.errors import require
from amc_jax.report import summary, tables
from amc_jax.search.particle import CANNOT_FORK
from amc_jax.solver.model import groups_from
from amc_jax.store import records
from amc_jax.store.folder import RunFolder
from amc_jax.training import progress
from amc_jax.training.examples import calls_in
from amc_jax.util import concurrency, files, imports
from amc_jax.value import exchange, model
from amc_jax.value.model import Saved
from amc_jax.value.settings import AUTO, LINEAR, SCRATCH

_MOST_EPISODES = 5_000_000
_log = logging.getLogger(__name__)


def evaluate(config: Any, workdir: Workdir, *, dry_run: bool = False) -> dict[str, Any]:
    """Runs each method on each task and seed, and returns what `summary.json` holds."""
    with open_run(config, workdir, dry_run) as (config, suite, folder):
        variants = runnable(variants_of(config))
        return evaluate_variants(config, suite, folder, variants, dry_run)


def runnable(variants: list[Variant]) -> list[Variant]:
    """Checks every variant before a call is paid for. Those with a scripted judge drop out."""
    kept = []
    for variant in variants:
        _ = variant.settings, variant.recipe
        role = variant.entry.policy
        if path := variant.value_function:
            require(callable(imports.resolve(path)), f"{path} must be a function of trajectories.")
        require(
            variant.policy.is_set,
            f"The method {variant.method} needs a tuned policy. Run `amc-jax tune` with "
            f"--config.tune.objective=grpo, or set {role}.local, or {role}.model and base_url.",
        )
        require(
            not (variant.entry.strategy is Strategy.AUTO and variant.config.search.hidden_rewards),
            f"{variant.label} learns from rewards as it goes. Drop it, or search.hidden_rewards.",
        )
        if variant.judge is not None and variant.judge.is_scripted:
            _log.warning(
                "%s is left out: it needs a language model. Set judge.model.", variant.label
            )
        else:
            kept.append(variant)
    require(kept, "No method is left to run. Set --config.judge.model=NAME.")
    return kept


def check_policies(variants: list[Variant], suite: Suite) -> None:
    for variant in variants:
        require(
            suite.replayable or not variant.entry.resamples, f"{variant.label} forks. {CANNOT_FORK}"
        )
    configs = {
        policy: variant.config
        for variant in variants
        for policy in (variant.policy, variant.judge)
        if policy
    }
    for policy, config in configs.items():
        make_sampler(policy, suite, config)


def evaluate_variants(
    config: Config, suite: Suite, folder: RunFolder, variants: list[Variant], dry_run: bool = False
) -> dict[str, Any]:
    """Runs the variants' missing and failed episodes, and returns the summary."""
    tasks = inputs.choose_tasks(config, suite, config.evaluate.split, config.evaluate.limit)
    require(
        len(tasks) * config.seeds * len(variants) <= _MOST_EPISODES,
        f"{len(variants):,} rows of {len(tasks):,} tasks and {config.seeds:,} seeds are more than "
        f"the {_MOST_EPISODES:,} episodes that one run can hold.",
    )
    variants = [variant for variant in variants if not _is_in_a_pool(variant, folder)]
    if dry_run:
        _log.info(
            "evaluate: %s",
            estimate(config, EpisodeLog(folder, variants, tasks, config.seeds, {}).jobs),
        )
        return {}

    variants = [_as_begun(variant, folder) for variant in variants]
    check_policies(variants, suite)
    models = _read_models(variants, folder, tasks)
    variants = [
        _knowing_its_model(variant, *models[variant.label]) if variant.label in models else variant
        for variant in variants
    ]
    config = capacity.for_scoring(config, (saved.card for saved in dict(models.values()).values()))
    learners = [variant.label for variant in variants if variant.entry.strategy is Strategy.AUTO]
    logged = data.read(config, suite, folder) if learners and config.train.data else []
    earlier = groups_from(trajectory for trajectory, branch_at in logged if branch_at is None)
    logged_tasks = tuple(str(rollout.trajectory.task) for rollout in logged)
    inputs.require_unseen(config, "auto, with train.data,", logged_tasks, tasks)
    episodes = EpisodeLog(folder, variants, tasks, config.seeds, earlier)
    started = episodes.started_labels
    stages = {"evaluate": plan_of(config, suite, tasks)}
    find = functools.cache(inputs.find_config)  # It may ask the hub, and hashes an adapter.
    for variant in variants:
        saved = models[variant.label][1] if variant.label in models else None
        settings = stages[f"row:{variant.label}"] = _variant_settings(variant, saved, find)
        if variant.policy.local:
            card = find(variant.policy.local).card
            inputs.require_unseen(config, variant.policy.local, card.tasks, tasks)
            settings |= {"training_calls": card.training_calls} if variant.entry.is_tuned else {}
        if variant.label in learners:
            settings |= {
                "train.data": records.fingerprint(logged),
                "training_calls": calls_in([logged]),
            }
    # Every check comes first, so that a refusal leaves the folder as it was.
    for stage, settings in stages.items():
        if stage.removeprefix("row:") in started or (started and stage == "evaluate"):
            folder.require_same(stage, settings)
    if not started:
        folder.forget("row:")
    for stage, settings in stages.items():
        folder.claim(stage, settings, has_results=False)
    _log.info("evaluate: %s", estimate(config, episodes.jobs))
    try:
        timed = folder.timed("evaluate", bool(episodes.jobs))
        with contextlib.closing(episodes), capacity.naming_remedies(), timed:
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


def plan_of(config: Config, suite: Suite, tasks: list[Any]) -> dict[str, Any]:
    """Returns what all rows of an evaluation have in common."""
    plan = {"tasks": [records.task_id(task) for task in tasks], "seeds": config.seeds}
    return plan | {
        "seed": config.seed,
        "max_reward": suite.max_reward,
        "env.name": config.env.label,
    }


def _is_in_a_pool(variant: Variant, folder: RunFolder) -> bool:
    """Returns whether a larger Best-of-N of this folder gives the row already, by its subsets."""
    rows = folder.rows() if folder.episodes.exists() else {}
    subset = [variant.label, variant.settings.particles]
    pool = next((label for label, keys in rows.items() if subset in keys["subsets"]), None)
    if pool is None or variant.label in rows:
        return False
    acting = inputs.acting_settings(variant.config, variant.policy, "policy")
    folder.require_same(f"row:{pool}", acting)
    return True


def _as_begun(variant: Variant, folder: RunFolder) -> Variant:
    """Returns the variant with what was chosen for its row, if that row has begun."""
    has_begun = folder.episodes.exists() or folder.replies.exists()
    row = folder.rows().get(variant.label, {}) if has_begun else {}
    sampling = variant.judge.sampling if variant.judge else {}
    recorded = {
        key: row[key]
        for name in ("temperature", "max_tokens")
        if row.get(key := f"judge.{name}") not in (None, sampling.get(name))
    }
    chooses = variant.entry.strategy is Strategy.PAPER and variant.entry.model
    if chooses and variant.config.search.choose_beta is None and row.get("search.beta") == 1:
        recorded["search.beta"] = 1.0
    if variant.entry.strategy is Strategy.PLUS:
        recorded["plus.target_ess"] = row.get("search.target_ess")
    if variant.entry.strategy is Strategy.PROPOSALS:
        recorded["search.candidate_beta"] = row.get("search.beta")
    return variant.resuming(recorded)


def _knowing_its_model(variant: Variant, path: Path, saved: Saved) -> Variant:
    doubted = progress.is_doubted(path)
    variant = dataclasses.replace(variant, doubted=doubted, confidence=model.confidence_of(saved))
    beta.advise(variant, path)
    if doubted and (share := variant.settings.hedge):
        _log.info(
            "%s leaves %.0f%% of its particles unsteered, as its model is in doubt.",
            variant.label,
            100 * share,
        )
    return variant


def _read_models(variants: list[Variant], folder: RunFolder, tasks: list[Any]) -> ModelsByLabel:
    read: dict[Path, Saved] = {}
    models = {}
    for variant in variants:
        if (path := variant.model_folder(folder.path)) is not None:
            if path not in read:
                read[path] = _read_model(path, variant, tasks)
            models[variant.label] = path, read[path]
    return models


def _read_model(path: Path, variant: Variant, tasks: list[Any]) -> Saved:
    if not variant.outside_checkpoint:
        require(
            progress.is_finished(path),
            f"{variant.label} needs a trained model in {path}. Run `amc-jax train` with the same "
            "--config and --workdir, or name one with --config.evaluate."
            f"{'' if variant.entry.model == PAPER_MODEL else 'plus_'}checkpoint=FOLDER.",
        )
    backbone = variant.config.value.backbone
    # The run's own model knows its backbone. The config can say where that has moved to.
    moved = backbone not in (AUTO, LINEAR, SCRATCH) and Path(backbone).is_dir()
    saved = model.read(path, backbone if moved else None)
    require(
        saved.card.template.hidden_rewards == variant.config.search.hidden_rewards,
        f"{path} was trained with search.hidden_rewards={saved.card.template.hidden_rewards}. "
        "Use the same setting.",
    )
    inputs.require_unseen(variant.config, path, saved.card.tasks, tasks)
    if variant.config.prompts.briefing and exchange.is_foreign(path):
        briefing = inputs.template(variant.config, None, "paper").briefing
        template = dataclasses.replace(saved.card.template, briefing=briefing)
        card: Any = dataclasses.replace(saved.card, template=template)
        return dataclasses.replace(saved, card=card)
    return saved


def _variant_settings(variant: Variant, saved: Saved | None, find: inputs.Find) -> dict[str, Any]:
    settings = inputs.acting_settings(variant.config, variant.policy, "policy", find)
    settings |= dict(flatten(variant.settings, "search."))
    settings |= {
        "method": variant.method,
        "subsets": variant.subsets,
        "subsets_stop_early": variant.subsets_stop_early,
    }
    settings |= inputs.code_settings({"search.scheme": variant.settings.scheme})
    if variant.judge is not None:
        settings |= inputs.policy_settings(variant.judge, "judge", find)
        settings |= inputs.prompt_settings(variant.config, "briefing", variant.entry.judge)
    if variant.value_function:
        settings |= {"the value model": variant.value_function, "training_calls": 0}
        settings |= inputs.code_settings({"the value function": variant.value_function})
    if saved is not None:
        settings["the value model"] = inputs.digest(model.weights_as_bytes(saved))
        about = saved.card.template, getattr(saved.card, "output_scale", None)
        settings["the value model's wording and scale"] = inputs.digest(ascii(about).encode())
        if not variant.outside_checkpoint:
            settings[summary.MODEL_FOLDER] = variant.entry.model + variant.model_suffix
        settings["training_calls"] = saved.card.training_calls
    return settings
