"""Stores an evaluation's episodes, and hands each one what it needs from earlier ones."""

import asyncio
import dataclasses
import functools
from typing import Any

from amc_jax.agents.files import WORKSPACE
from amc_jax.commands.run import inputs
from amc_jax.commands.run.worker import Job
from amc_jax.config.methods import METHODS, Strategy
from amc_jax.config.variants import Variant
from amc_jax.solver.learner import Learner
from amc_jax.solver.model import Fits, TrainingGroup
from amc_jax.solver.schedule import Schedule
from amc_jax.store import records
from amc_jax.store.folder import RunFolder
from amc_jax.store.log import Log
from amc_jax.store.records import EpisodeRecord

Key = tuple[str, int, str]  # Row, seed and task.


class EpisodeLog:
    """The stored episodes of an evaluation, and the jobs that are left.

    `retry` takes over Best-of-N's trajectories, and `auto` learns from its earlier tasks.
    """

    def __init__(
        self,
        folder: RunFolder,
        variants: list[Variant],
        tasks: list[Any],
        seeds: int,
        logged: dict[str, TrainingGroup],
    ) -> None:
        self._folder = folder
        self._offsets: dict[Key, int] = {}
        self.failed_before: set[str] = set()
        self._places = {str(task): index for index, task in enumerate(tasks)}
        self._schedules = {
            (variant.label, seed): Schedule(
                Learner(Fits.kept_in(folder.learned(variant.label, seed)), logged),
                f"{variant.label}, seed {seed}",
            )
            for variant in variants
            if variant.entry.strategy is Strategy.AUTO
            for seed in range(seeds)
        }
        workspaces = []
        for offset, record in records.index_episodes(folder.episodes):
            if "failure" in record:
                self.failed_before.add(
                    records.episode_name(record["row"], record["seed"], record["task"])
                )
            else:
                self._note(record, offset)
                workspaces.append(record.get(WORKSPACE))
        inputs.require_same_workspaces(folder, workspaces)
        everything = (
            Job(task, variant, seed, variant.config.seed)
            for seed in range(seeds)
            for task in tasks
            for variant in variants
        )
        # A job comes after those that it waits for. The seeds of `auto` go side by side.
        self.jobs = sorted(
            (job for job in everything if _key(job) not in self._offsets),
            key=lambda job: (
                1 + self._places[str(job.task)]
                if job.variant and job.variant.entry.in_rounds
                else 0
            ),
        )
        self._ended = {_key(job): asyncio.Event() for job in self.jobs}
        self._log: Log | None = None

    @property
    def started_labels(self) -> set[str]:
        return {label for label, _, _ in self._offsets}

    async def prepare(self, job: Job) -> Job:
        label, seed, task = _key(job)
        if schedule := self._schedules.get((label, seed)):
            return dataclasses.replace(job, plan=await schedule.plan(self._places[task]))
        if (source := (self._sources.get(label, ""), seed, task)) in self._ended:
            await self._ended[source].wait()
        if source in self._offsets:
            known = records.episode_at(self._folder.episodes, self._offsets[source])
            if "failures" not in known:  # Otherwise some of its trajectories are missing.
                return dataclasses.replace(job, known=known)
        return job

    async def store(self, job: Job, outcome: dict[str, Any]) -> None:
        label, seed, task = _key(job)
        self._log = self._log or Log(self._folder.episodes)
        record = records.episode_record(label, seed, job.task, outcome)
        self._note(record, await self._log.append(record))
        if "auto" in record:
            self._schedules[label, seed].announce(self._places[task], record["auto"])
        self._ended[label, seed, task].set()

    def close(self) -> None:
        if self._log:
            self._log.close()

    def _note(self, record: EpisodeRecord, offset: int) -> None:
        label, seed, task = key = record["row"], record["seed"], str(record["task"])
        if "failure" not in record:
            self._offsets[key] = offset
        if (label, seed) in self._schedules and task in self._places:
            load = functools.partial(records.episode_at, self._folder.episodes, offset)
            self._schedules[label, seed].finish(self._places[task], record, load)

    @functools.cached_property
    def _sources(self) -> dict[str, str]:
        """Maps each `retry` row to the largest Best-of-N row whose agent acts as its own does."""
        rows = sorted(self._folder.rows().items(), key=lambda row: row[1]["search.particles"])

        def acting(keys: dict[str, Any]) -> dict[str, Any]:
            about = ("env.", "policy.", "prompts.", "search.max_steps")
            return {key: setting for key, setting in keys.items() if key.startswith(about)}

        def those(strategy: Strategy) -> list[tuple[str, dict[str, Any]]]:
            return [
                (label, acting(k)) for label, k in rows if METHODS[k["method"]].strategy is strategy
            ]

        return {
            label: source
            for label, ours in those(Strategy.RETRY)
            for source, theirs in those(Strategy.INDEPENDENT)
            if ours.items() >= theirs.items()
        }


def _key(job: Job) -> Key:
    assert job.variant is not None
    return job.variant.label, job.seed, str(job.task)
