"""The loops of imitation and GRPO. Made again on the same folder, a tuner resumes."""

import contextlib
import dataclasses
import logging
import math
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from amc_jax.backbone import sharding
from amc_jax.backbone.lora import new_adapters
from amc_jax.backbone.stored import OUTPUT
from amc_jax.errors import AmcError
from amc_jax.policies.local.chat_format import Turn
from amc_jax.policies.local.network import PolicyNetwork
from amc_jax.policies.local.source import Source
from amc_jax.training import memory, step
from amc_jax.training.feed import Feed
from amc_jax.training.progress import History, Progress
from amc_jax.tuning import objectives, rows
from amc_jax.tuning.rows import PlayedEpisode, Weighted
from amc_jax.tuning.settings import TuneSettings
from amc_jax.util import reporting

# From a round's number and the policy, to the episodes of each of that round's tasks.
Play = Callable[[int, PolicyNetwork], dict[str, list[PlayedEpisode]]]
_log = logging.getLogger(__name__)


class Tuner:
    """The training of one adapter for a local policy."""

    def __init__(
        self, source: Source, network: PolicyNetwork, settings: TuneSettings, folder: Path
    ) -> None:
        if not network.trained:
            adapter = new_adapters(source.spec, settings.lora_rank, settings.seed)
            network = network.with_adapter(adapter, settings.lora_alpha / settings.lora_rank)
        self._source, self._start, self._settings, self._folder = source, network, settings, folder
        self._state: dict[str, Any] = {}
        self._feed = Feed(rows.pack, settings.shared, network.mesh)
        dtype, mesh = network.frozen[OUTPUT].dtype, network.mesh
        # The policy's cache takes half of the memory that its weights leave.
        room = memory.room_for_activations(source.spec, dtype, mesh) // 2
        self._longest_kept = memory.longest_kept(settings.shared, source.spec, dtype, room)

    def imitate(self, turns: Sequence[Turn], tasks: Sequence[str]) -> History:
        settings = self._settings
        planned = rows.plan_rows(map(Weighted, turns), settings.row_tokens)
        last = settings.epochs * math.ceil(len(planned) / self._feed.rows_per_update)
        objective = objectives.Imitation(self._start.blueprint, self._longest_kept)
        with self._resumed(last) as progress:
            first = len(progress.history.losses)
            updates = self._feed.updates(planned, first, last) if first < last else ()
            with reporting.progress("tune", "update", last, first) as advance:
                for update, batches in enumerate(updates, first + 1):
                    self._record(progress, self._update(objective, batches))
                    is_due = update == last or update % settings.checkpoint_every == 0
                    progress.reach(self._state, is_due)
                    advance()
            return self._export(progress, tasks, len(turns))

    def reinforce(self, play: Play, temperature: float) -> History:
        settings = self._settings
        objective = objectives.Grpo(
            self._start.blueprint, self._longest_kept, temperature, settings.clip, settings.kl
        )
        with self._resumed(None) as progress:
            done = progress.history.rounds
            with reporting.progress(
                "tune", "round", max(settings.rounds, len(done)), len(done)
            ) as advance:
                for number in range(len(done), settings.rounds):
                    groups = play(
                        number, dataclasses.replace(self._start, trained=self._state["trained"])
                    )
                    episodes = [episode for group in groups.values() for episode in group]
                    taught = [t for t in map(rows.against_each_other, groups.values()) if t]
                    self._record(
                        progress,
                        self._learn(objective, taught),
                        reward=float(np.mean([episode.reward for episode in episodes])),
                        calls=sum(len(episode.turns) for episode in episodes),
                        mixed_groups=len(taught),
                        tasks=list(groups),
                    )
                    progress.save(self._state)
                    _log.info(
                        "tune: round %d has a mean reward of %.3f.", len(done), done[-1]["reward"]
                    )
                    advance()
            if not any(played["mixed_groups"] for played in done):
                _log.warning(
                    "No task had episodes with different rewards, so GRPO learned nothing. "
                    "Start from a policy that sometimes succeeds: imitation can make one."
                )
            tasks = [task for played in done for task in played["tasks"]]
            return self._export(progress, tasks, sum(played["calls"] for played in done))

    def _learn(self, objective: objectives.Grpo, groups: list[list[Weighted]]) -> float:
        settings, sampled_by = self._settings, self._state["trained"]
        count = min(settings.updates_per_round, len(groups))

        def batches(part: int) -> Iterator[rows.TurnBatch]:
            turns = (turn for group in groups[part::count] for turn in group)
            known = {"old": sampled_by} if part else {}
            known |= {"reference": self._start.trained} if settings.kl else {}
            for batch in self._feed.batches(rows.plan_rows(turns, settings.row_tokens)):
                yield batch._replace(
                    **{
                        name: objectives.log_probabilities(
                            objective, trained, self._start.frozen, batch
                        )
                        for name, trained in known.items()
                    }
                )

        return sum(self._update(objective, batches(part)) / count for part in range(count))

    def _update(self, objective: objectives.Imitation, batches: Any) -> float:
        frozen, no_dropout = self._start.frozen, jax.random.key(0)
        state, loss, norm = step.update(
            objective, self._optimiser, self._state, frozen, batches, no_dropout
        )
        if not math.isfinite(loss + norm):
            raise AmcError(
                "Tuning stopped on a non-finite loss. Lower tune.learning_rate, in a new --workdir."
            )
        self._state = state
        return loss

    @contextlib.contextmanager
    def _resumed(self, updates: int | None) -> Iterator[Progress]:
        mesh, trained = self._start.mesh, self._start.trained
        self._optimiser = step.optimiser(self._settings.shared, updates)
        with sharding.computing_on(mesh), Progress(self._folder) as progress:
            self._state = progress.restore(step.first_state(self._optimiser, trained))
            self._clock = time.monotonic()
            yield progress

    def _record(self, progress: Progress, loss: float, **figures: Any) -> None:
        before, self._clock = self._clock, time.monotonic()
        progress.history.losses.append(loss)
        progress.history.rounds.append({"seconds": self._clock - before, **figures})
        progress.log("tune", {"loss": loss, "reward": figures.get("reward")})

    def _export(self, progress: Progress, tasks: Sequence[str], calls: int) -> History:
        card = dataclasses.replace(
            self._source.card,
            objective=self._settings.objective,
            tasks=tuple(sorted({*self._source.card.tasks, *tasks})),
            training_calls=calls,
            seconds=sum(played["seconds"] for played in progress.history.rounds),
        )
        if progress.is_writer:
            scale = self._start.blueprint.lora.scale
            self._source.write_adapter(self._folder, self._state["trained"], scale, card)
        return progress.history
