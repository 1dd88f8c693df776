"""The command `tune`: an adapter for `policy.local`, by imitation or by GRPO."""

import logging
from pathlib import Path
from typing import Any

import jax

from amc_jax.backbone import sharding
from amc_jax.commands.run import demonstrations, inputs
from amc_jax.commands.run.grpo_rollouts import GrpoRollouts
from amc_jax.commands.run.opening import Workdir, open_run
from amc_jax.config.loading import flatten
from amc_jax.config.schema import Config
from amc_jax.envs.suite import Suite
from amc_jax.errors import require
from amc_jax.policies.local.chat_format import ChatFormat
from amc_jax.policies.local.network import PolicyNetwork
from amc_jax.policies.local.source import Source
from amc_jax.policies.local.writer import Writer
from amc_jax.store import records
from amc_jax.store.folder import RunFolder
from amc_jax.training import progress
from amc_jax.trajectory import Rollout
from amc_jax.tuning.settings import GRPO, IMITATION
from amc_jax.tuning.tuner import Tuner

_BOTH = "max_tasks lora_rank lora_alpha learning_rate seed"
# The keys that decide each objective's result.
_DECISIVE = {
    IMITATION: f"{_BOTH} epochs row_tokens",
    GRPO: f"{_BOTH} tasks_per_round group updates_per_round clip kl",
}
_log = logging.getLogger(__name__)


def tune(config: Any, workdir: Workdir, *, dry_run: bool = False) -> Path:
    """Trains an adapter for `policy.local` by `tune.objective`, and returns its folder."""
    with open_run(config, workdir, dry_run) as (config, suite, folder):
        return _tune(config, suite, folder, dry_run)


def _tune(config: Config, suite: Suite, folder: RunFolder, dry_run: bool) -> Path:
    require(
        config.policy.local,
        "tune trains an open-weight model. Name one with --config.policy.local=FOLDER.",
    )
    objective = config.tune.objective
    path = folder.path / objective
    require(
        Path(config.policy.local).expanduser().resolve() != path.resolve(),
        f"policy.local is {path}, which this command would overwrite. Pick another --workdir.",
    )
    revision = folder.stages().get(f"tune:{objective}", {}).get(inputs.COMMIT)
    source = Source.find(config.policy.local, config_only=dry_run, revision=revision)
    run = _imitate if objective == IMITATION else _reinforce
    run(config, suite, folder, source, dry_run)
    if not dry_run:
        _log.info("tune: %s holds the adapter. Use it with --config.policy.local=%s", path, path)
    return path


def _imitate(
    config: Config, suite: Suite, folder: RunFolder, source: Source, dry_run: bool
) -> None:
    own_suite = suite if config.env.is_chosen or not config.tune.data else None
    best = demonstrations.best_trajectories(config, own_suite, folder)
    turns = demonstrations.turns_of(best, config, own_suite, ChatFormat(source))
    _log.info("tune: imitating %s replies in %s tasks.", f"{len(turns):,}", f"{len(best):,}")
    if not dry_run:
        keys = inputs.prompt_settings(config, "agent") | {
            "tune.rows_per_update": config.tune.rows_per_update or jax.device_count(),
            "the training data": records.fingerprint([Rollout(trajectory) for trajectory in best]),
        }
        history = _tuner(config, folder, source, keys).imitate(turns, [str(t.task) for t in best])
        _log.info("tune: the loss went from %.3f to %.3f.", history.losses[0], history.losses[-1])


def _reinforce(
    config: Config, suite: Suite, folder: RunFolder, source: Source, dry_run: bool
) -> None:
    temperature = config.policy.sampling["temperature"]
    require(temperature > 0, "GRPO compares samples. Set policy.temperature above 0.")
    require(jax.process_count() == 1, "GRPO runs on one host. Leave hosts.coordinator unset.")
    tune = config.tune
    tasks = inputs.choose_tasks(config, suite, "train", tune.max_tasks)
    played = len(progress.read_history(folder.path / GRPO).get("rounds", ()))
    episodes = max(0, tune.rounds - played) * min(tune.tasks_per_round, len(tasks)) * tune.group
    calls = episodes * config.search.max_steps
    _log.info("tune: %s episodes to play, with at most %s calls.", f"{episodes:,}", f"{calls:,}")
    if not dry_run:
        keys = inputs.acting_settings(config, config.policy, "policy")
        keys["the training tasks"] = inputs.digest(ascii(tasks).encode())
        rollouts = GrpoRollouts(config, suite, Writer(source, config.policy), tasks)
        _tuner(config, folder, source, keys).reinforce(rollouts, temperature)


def _tuner(config: Config, folder: RunFolder, source: Source, keys: dict[str, Any]) -> Tuner:
    objective = config.tune.objective
    path, decisive = folder.path / objective, _DECISIVE[objective].split()
    keys |= {f"tune.{name}": value for name, value in flatten(config.tune) if name in decisive}
    keys |= {"policy.model": source.name, inputs.COMMIT: source.card.revision}
    if jax.process_index() == 0:
        folder.claim(f"tune:{objective}", keys, progress.has_state(path))
    network = PolicyNetwork.load(
        source, config.policy.dtype, sharding.make_mesh(config.policy.fsdp)
    )
    return Tuner(source, network, config.tune, path)
