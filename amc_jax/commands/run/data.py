"""The trajectories that a run learns from."""

from amc_jax.config.schema import Config
from amc_jax.envs.suite import Suite
from amc_jax.errors import require
from amc_jax.logs import ours, reading
from amc_jax.logs.entries import Reading
from amc_jax.store import records
from amc_jax.store.folder import SOLVER, RunFolder
from amc_jax.store.log import read_log
from amc_jax.trajectory import Rollout


def source_suite(config: Config, suite: Suite, folder: RunFolder) -> Suite | None:
    """Returns the data's suite, or None if it is from elsewhere and no environment was chosen."""
    is_foreign = config.train.data or SOLVER in folder.stages()
    return None if is_foreign and not config.env.is_chosen else suite


def was_collected(config: Config, folder: RunFolder) -> bool:
    return not config.train.data and folder.trajectories.exists()


def read(config: Config, suite: Suite, folder: RunFolder) -> list[Rollout]:
    """`train.data`, or else what was collected, or else what `auto` stored to learn from."""
    if config.train.data:
        source = source_suite(config, suite, folder)
        return reading.read_rollouts(
            config.train.data, config.logs, source.action_parser() if source else None
        )
    collected = folder.trajectories.exists()
    stored = (
        read_log(folder.trajectories, records.TRAJECTORY_VERSION)
        if collected
        else (e for e in read_log(folder.episodes, records.EPISODE_VERSION) if "auto" in e)
    )
    # Tasks finish in any order, and training must not depend on it.
    keyed = {
        (
            str(record["task"]),
            record.get("row"),
            record.get("seed"),
            record.get("episode", ""),
            record.get("sample", index * collected),
        ): [Rollout(entry.trajectory, entry.branch_at) for entry in ours.read(record, Reading())]
        for index, record in enumerate(stored)
    }
    require(
        any(keyed.values()),
        f"There are no trajectories in {folder.trajectories}. Run `amc-jax collect` with the same "
        "--config and --workdir, or name your own logs with --config.train.data=FILE.",
    )
    return [rollout for key in sorted(keyed) for rollout in keyed[key]]
