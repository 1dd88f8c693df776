"""The value that a command's `--value` names."""

import dataclasses
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from amc_jax.commands.run import inputs
from amc_jax.commands.run.worker import make_sampler
from amc_jax.config.schema import Budget, Config
from amc_jax.envs.suite import Suite
from amc_jax.errors import require
from amc_jax.policies import billing
from amc_jax.policies.settings import PolicySettings
from amc_jax.protocols import Sampler
from amc_jax.util import imports
from amc_jax.value import model
from amc_jax.value.judge import Judge

JUDGE = "judge"


def named(name: str, config: Config, tasks: Iterable[Any]) -> Any:
    """A model's folder, a `module:function`, or the judge. It must not have seen the `tasks`."""
    if name == JUDGE:
        settings = config.judging_policy
        require(not settings.is_scripted, "A judge is a language model. Set --config.judge.model.")
        require(
            config.budget.dollars is None or billing.dollars(settings, 0, 0, 0) is not None,
            "The judge's price is unknown. Set its input_price and output_price, or cap tokens.",
        )
        return Judge(uncapped_sampler(settings, None, config), inputs.rating_prompt(config))
    if not Path(name).is_dir():
        require(":" in name, f"--value {name} is no folder, no module:function, and not `{JUDGE}`.")
        return imports.resolve(name)
    saved = model.read(Path(name))
    inputs.require_unseen(config, name, saved.card.tasks, tasks)
    return model.ValueModel(saved, config.value)


def uncapped_sampler(settings: PolicySettings, suite: Suite | Any, config: Config) -> Sampler:
    """Makes a policy for a caller that holds its own cap, which may count estimated tokens."""
    return make_sampler(settings, suite, dataclasses.replace(config, budget=Budget()))
