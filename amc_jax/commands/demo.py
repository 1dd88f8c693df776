"""The command `demo`: collects, trains and evaluates in one go."""

from typing import Any

from amc_jax.commands.collect import sample_trajectories
from amc_jax.commands.evaluate import check_policies, evaluate_variants, plan_of, runnable
from amc_jax.commands.run import capacity, inputs, stages
from amc_jax.commands.run.opening import Workdir, open_run
from amc_jax.commands.train import check_recipe, models_to_train, train_models, untrained_variants
from amc_jax.config import loading
from amc_jax.config.schema import Config
from amc_jax.config.variants import Variant, variants_of
from amc_jax.envs.suite import Suite
from amc_jax.errors import refuse


def demo(config: Any, workdir: Workdir, *, dry_run: bool = False) -> dict[str, Any]:
    """Collects, trains and evaluates. Here `tasks` names those to score, which no model sees."""
    with open_run(config, workdir, dry_run) as (config, suite, folder):
        variants = runnable(variants_of(config))
        models = models_to_train(variants, folder)
        if not dry_run:
            _check_before_collecting(config, suite, variants, list(models.values()))
            refuse(
                "The value model does not fit this machine, so no call was made",
                capacity.problems(config, untrained_variants(variants, folder)),
                "To go on regardless, run `collect`, `train` and `evaluate` one by one.",
            )
        evaluate = config.evaluate
        scored = inputs.choose_tasks(config, suite, evaluate.split, evaluate.limit)
        if folder.episodes.exists():  # Other tasks to score may mean other tasks to collect.
            folder.require_same("evaluate", plan_of(config, suite, scored))
        unseen = () if evaluate.allow_seen or evaluate.split == "train" else set(map(str, scored))
        if models and not config.train.data:
            on_its_split = loading.override(config, {"tasks": ()})
            begun = next(filter(stages.has_begun, models), None)
            sample_trajectories(on_its_split, suite, folder, dry_run, unseen, begun)
        if not dry_run:
            train_models(config, suite, folder, models, unseen)
        return evaluate_variants(config, suite, folder, variants, dry_run)


def _check_before_collecting(
    config: Config, suite: Suite, variants: list[Variant], trained: list[Variant]
) -> None:
    check_policies(variants, suite)
    for variant in trained:
        check_recipe(variant, suite)
