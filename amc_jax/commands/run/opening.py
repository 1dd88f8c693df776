"""Opens what every command works on: its config, its environment and its run folder."""

import contextlib
import dataclasses
import os
from collections.abc import Iterator
from typing import Any

import jax

from amc_jax.commands.run import hosts
from amc_jax.config import loading
from amc_jax.config.schema import Config
from amc_jax.envs.registry import open_suite
from amc_jax.envs.suite import Suite
from amc_jax.policies.local.source import CARD
from amc_jax.store.folder import RunFolder
from amc_jax.tuning.settings import GRPO
from amc_jax.util import api_keys, imports, reporting

Workdir = str | os.PathLike[str]


@contextlib.contextmanager
def open_run(
    source: Any, workdir: Workdir, dry_run: bool
) -> Iterator[tuple[Config, Suite, RunFolder]]:
    folder = RunFolder(workdir)
    config = with_own_grpo(loading.load(source), folder)
    api_keys.protect_all_in_environment()
    hosts.join(config)
    writes = not dry_run and jax.process_index() == 0
    with (
        imports.users_folders(),
        contextlib.closing(open_suite(config.env)) as suite,
        folder.locked() if writes else contextlib.nullcontext(),
        reporting.copied_to(folder.progress) if writes else contextlib.nullcontext(),
    ):
        yield config, suite, folder


def with_own_grpo(config: Config, folder: RunFolder) -> Config:
    """The policy that GRPO left in the run folder, unless `grpo.*` names another."""
    if config.grpo.is_set or not (config.policy.local and (folder.path / GRPO / CARD).exists()):
        return config
    tuned = dataclasses.replace(config.policy, local=str(folder.path / GRPO))
    return dataclasses.replace(config, grpo=tuned)
