"""Trains LoRA under a fitted head, on all folds of the tasks but the first.

A margin is linear in the scores of texts. So one pass finds the scores, and with them the loss's
gradient by each. A second pass takes that back to the adapters, in rows of any number.
"""

import collections
import dataclasses
import functools
import itertools
import math
import time
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from amc_jax.backbone import sharding
from amc_jax.backbone.decoder import Blueprint
from amc_jax.backbone.lora import new_adapters
from amc_jax.errors import AmcError
from amc_jax.training import metrics, step
from amc_jax.training.linear.fitting import folds_of
from amc_jax.training.probe.contrasts import Contrasts
from amc_jax.training.progress import Progress
from amc_jax.training.settings import TrainSettings
from amc_jax.util import reporting
from amc_jax.value.probe import network
from amc_jax.value.probe.model import StepReader, scores_of
from amc_jax.value.probe.rows import Text, texts_of
from amc_jax.value.settings import ValueSettings

_RATE, _USUAL_UPDATES = 1e-4, 300  # Other numbers of updates get a rate that moves as far.
_MOST_RATE, _EPOCHS = 3e-4, 3
_MOST_UPDATES_PER_EPOCH, _VALIDATIONS_PER_EPOCH = 1000, 2


class AdapterTrainer:
    """The training of a probe's adapters. It resumes from its `Progress`."""

    def __init__(
        self,
        reader: StepReader,
        contrasts: Contrasts,
        head: dict[str, Any],
        settings: TrainSettings,
    ) -> None:
        self._reader, self._contrasts, self._head = reader, contrasts, head
        pairs = contrasts.pairs
        self.held_out = folds_of(pairs) == 0
        self._numbers = {text: number for number, text in enumerate(contrasts.texts)}
        owners = np.repeat(
            range(len(pairs.trajectories)), [len(t.steps) for t in pairs.trajectories]
        )
        self._attempts = collections.defaultdict(set)
        for side in (pairs.better, pairs.worse):
            for task, owner in np.unique(np.stack([pairs.task, owners[side]], 1), axis=0).tolist():
                self._attempts[task].add(owner)
        self._tasks = np.unique(pairs.task[~self.held_out])
        least = math.ceil(len(self._tasks) / _MOST_UPDATES_PER_EPOCH)
        self._tasks_per_update = max(least, settings.rows_per_update or reader.mesh.size)
        self._epoch = math.ceil(len(self._tasks) / self._tasks_per_update)
        self._updates = min(
            (settings.epochs or _EPOCHS) * self._epoch, settings.max_updates or math.inf
        )
        if settings.learning_rate is None:
            rate = min(_MOST_RATE, _RATE * math.sqrt(_USUAL_UPDATES / self._updates))
            settings = dataclasses.replace(settings, learning_rate=rate)
        self._settings = settings
        self._optimiser = step.optimiser(settings, int(self._updates))

    def run(
        self, progress: Progress, value: ValueSettings, first_margins: np.ndarray
    ) -> dict[str, Any]:
        """The adapters that did best on the first fold. `first_margins` are those without any."""
        settings, reader, last = self._settings, self._reader, int(self._updates)
        with sharding.computing_on(reader.mesh):
            spec, targets = reader.blueprint.spec, value.lora_targets
            start = reader.place(new_adapters(spec, value.lora_rank, settings.seed, targets))
            state = progress.restore(step.first_state(self._optimiser, start) | {"best": start})
            history = progress.history
            progress.announce_board()
            if not history.validations:
                self._validate(first_margins, state, progress)
            every = settings.validate_every or math.ceil(self._epoch / _VALIDATIONS_PER_EPOCH)
            with reporting.progress("train", "update", last, len(history.losses)) as advance:
                while (update := len(history.losses) + 1) <= last and not history.has_stalled(
                    settings.patience
                ):
                    advance(self._update(update, state, progress))
                    if is_due := update % every == 0 or update == last:
                        self._validate(self.margins(state["trained"]), state, progress)
                    progress.reach(state, is_due or update % settings.checkpoint_every == 0)
        return jax.device_get(state["best"])

    def margins(self, adapters: dict[str, Any]) -> np.ndarray:
        """[pairs] What the head adds. They are right only for the first fold."""
        return self._contrasts.margins(self.scores(adapters))

    def scores(self, adapters: dict[str, Any]) -> np.ndarray:
        rows = self._rows(np.unique(self._contrasts.pairs.task[self.held_out]))
        return self._spread(rows, self._reader.features(rows, adapters))

    def _update(self, update: int, state: dict[str, Any], progress: Progress) -> str:
        reader, contrasts, started = self._reader, self._contrasts, time.perf_counter()
        epoch, place = divmod(update - 1, self._epoch)
        order = np.random.default_rng([self._settings.seed, epoch]).permutation(self._tasks)
        tasks = order[place * self._tasks_per_update :][: self._tasks_per_update]
        groups, batches = zip(*reader.batches(rows := self._rows(tasks)), strict=True)
        key = jax.random.fold_in(jax.random.key(self._settings.seed), update)
        numbers = np.arange(len(batches) * (devices := reader.mesh.size), dtype=np.int32)
        indices = list(map(reader.by_rows, numbers.reshape(-1, devices)))
        fixed = reader.blueprint, state["trained"], reader.frozen
        found = (
            one[: len(row.texts)]
            for group, batch, index in zip(groups, batches, indices, strict=True)
            for row, one in zip(
                group,
                np.asarray(network.features_everywhere(*fixed, batch, _keys(key, index))),
                strict=False,
            )
        )
        margins = contrasts.offsets + contrasts.margins(self._spread(rows, found))
        importance = contrasts.pairs.importance * np.isin(contrasts.pairs.task, tasks)
        loss = float(np.average(-special.log_expit(margins), weights=importance))
        by_text = contrasts.transposed(-importance * special.expit(-margins) / len(tasks))
        shares = reader.by_rows(np.full(devices, 1 / (len(batches) * devices), np.float32))
        pulled = (
            (batch, index, self._pulls(group, batch, by_text), shares)
            for group, batch, index in zip(groups, batches, indices, strict=True)
        )
        objective = _Objective(reader.blueprint)
        updated, _, norm = step.update(
            objective, self._optimiser, state, reader.frozen, pulled, key
        )
        if not np.isfinite([loss, norm]).all():
            raise AmcError(
                f"LoRA's loss is not finite at update {update}. Lower train.learning_rate, "
                "and train in a new --workdir."
            )
        state.update(updated)
        progress.history.losses.append(loss)
        rate = float(step.schedule(self._settings, int(self._updates))(update - 1))
        return progress.log_update(
            loss, norm, rate, sum(map(len, rows)) / (time.perf_counter() - started)
        )

    def _pulls(
        self, group: Sequence[Any], batch: network.StepBatch, by_text: np.ndarray
    ) -> jax.Array:
        """[b, e, f] The loss's gradient by the features."""
        weight = self._head["head.weight"]
        pulls = np.zeros((*batch.leaves.shape, weight.shape[1]), np.float32)
        for own, row in zip(pulls, group, strict=False):
            by_score = by_text[[self._numbers[text] for text in row.texts], None]
            own[: len(row.texts)] = by_score * weight[[text.kind for text in row.texts]]
        return self._reader.by_rows(pulls)

    def _validate(self, margins: np.ndarray, state: dict[str, Any], progress: Progress) -> None:
        history, pairs = progress.history, self._contrasts.pairs
        margins, importance = self._contrasts.offsets + margins, pairs.importance * self.held_out
        scores = {
            "loss": float(np.average(-special.log_expit(margins), weights=importance)),
            "ranking": float(np.average(metrics.credit(margins, 0), weights=importance)),
        }
        progress.log_validation(scores)
        history.validations.append({"update": len(history.losses), **scores})
        if history.best is None or scores["loss"] < history.validations[history.best]["loss"]:
            history.best, state["best"] = len(history.validations) - 1, state["trained"]

    def _rows(self, tasks: np.ndarray) -> list[Any]:
        owners = sorted(itertools.chain(*(self._attempts[task] for task in tasks.tolist())))
        attempts = (self._contrasts.pairs.trajectories[owner] for owner in owners)
        return self._reader.packer.rows(itertools.chain(*map(texts_of, attempts)))

    def _spread(self, rows: Sequence[Any], features: Any) -> np.ndarray:
        """[texts] The scores of these rows' texts, and 0 for all others."""
        scores = np.zeros(len(self._numbers))
        for row, found in zip(rows, features, strict=True):
            texts: list[Text] = row.texts
            scores[[self._numbers[text] for text in texts]] = scores_of(texts, found, self._head)
        return scores


@dataclasses.dataclass(frozen=True)
class _Objective:
    """A sum whose gradient is the loss's. The weights of an update's rows add up to 1."""

    blueprint: Blueprint

    def __call__(self, adapters: Any, frozen: Any, pulled: Any, key: jax.Array) -> Any:
        batch, index, pulls, shares = pulled
        features = network.features(self.blueprint, adapters, frozen, batch, _keys(key, index))
        return jnp.sum(features * pulls, (1, 2)), shares


@jax.jit
def _keys(key: jax.Array, index: jax.Array) -> jax.Array:
    """Both passes drop the same inputs."""
    return jax.vmap(functools.partial(jax.random.fold_in, key))(index)
