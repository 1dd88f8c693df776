"""Trains a value model on stored trajectories."""

import dataclasses
import logging
import math
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from amc_jax.backbone import sharding
from amc_jax.errors import AmcError, InputError
from amc_jax.training import advice, calibration, examples, memory, metrics, step, unevenness
from amc_jax.training.batches import Feed, Row, plan_rows, states_packer
from amc_jax.training.examples import Example
from amc_jax.training.losses import Loss
from amc_jax.training.plan import TrainingPlan
from amc_jax.training.progress import History, Progress
from amc_jax.training.settings import TrainSettings
from amc_jax.trajectory import Rollout
from amc_jax.util import imports, reporting
from amc_jax.value import centring
from amc_jax.value.checkpoint import Checkpoint
from amc_jax.value.network import ValueNetwork
from amc_jax.value.scoring import as_reward
from amc_jax.value.settings import ValueSettings, is_pretrained
from amc_jax.value.text import Template

_HELD_OUT_PAIRS = 8  # Per task: enough to measure ranking, and quick to score.
_SHARPNESS = 4  # With "contrast", a typical gap in return is this many logits.
_PLAIN_SIZES = 0.1, 2  # Targets that reach further, or less far, are scaled to 1.
_LEAST_SPREAD = 0.05
_log = logging.getLogger(__name__)


class Trainer:
    """The training of one decoder. It writes the best model to `folder`, and resumes from there."""

    def __init__(
        self,
        rollouts: Sequence[Rollout],
        template: Template,
        value: ValueSettings,
        settings: TrainSettings,
        folder: Path,
        remedy: str = advice.MORE_SAMPLES,
        revision: str | None = None,
    ) -> None:
        self._remedy = remedy
        self._template = template
        self._folder = folder
        self._mesh = sharding.make_mesh(value.fsdp)
        plan = TrainingPlan(rollouts, template, value, settings, remedy, revision)
        start, settings = plan.start, plan.settings
        self._settings, self._encoder, self._rows = settings, plan.encoder, plan.rows
        training, self._held_out = plan.training, plan.held_out
        self._feed = Feed(states_packer(self._encoder, settings), settings, self._mesh)
        self._validation_rows = plan_rows(
            self._held_out_runs(settings.loss), self._encoder, settings
        )
        loss = _loss_for(settings, _examples(self._rows))
        seen = {str(task[0].trajectory.task) for task in training + self._held_out}
        card = dataclasses.replace(
            start.card,
            loss=loss.name,
            output_scale=loss.scale,
            tasks=tuple(sorted({*start.card.tasks, *seen})),
            training_calls=examples.calls_in(training + self._held_out),
        )
        head = {n: w for n, w in start.weights.items() if n.startswith("head.") and settings.init}
        rescaled = {
            name: np.float32(start.card.output_scale / loss.scale) * w for name, w in head.items()
        }
        self._checkpoint = dataclasses.replace(start, card=card, weights=start.weights | rescaled)

        self._network = ValueNetwork.from_checkpoint(self._checkpoint, value, self._mesh)
        dtype = self._network.backbone.embedding.dtype
        room = memory.room_for_activations(card.spec, dtype, self._mesh)
        self._objective = step.Objective(
            loss, memory.longest_kept(settings, card.spec, dtype, room)
        )
        self._epoch, self._updates = plan.updates(self._feed.rows_per_update)
        self._optimiser = step.optimiser(settings, self._updates)
        self._rates = np.asarray(
            jax.jit(step.schedule(settings, self._updates))(np.arange(self._updates))
        )
        self._best: tuple[Checkpoint, np.ndarray] | None = None

    def run(self) -> History:
        with sharding.computing_on(self._mesh), Progress(self._folder) as progress:
            trained = self._network.trained_weights()
            state = progress.restore(step.first_state(self._optimiser, trained) | {"best": trained})
            self._keep_scale(progress.history)
            if not progress.history.has_stalled(self._settings.patience):
                self._train(state, progress)
            model, values = self._best or self._finished(state["best"])
            progress.history.report, confidence = self._report(model, values)
            card = dataclasses.replace(model.card, confidence=confidence)
            self._save(dataclasses.replace(model, card=card), progress)
            progress.write_history()
            return progress.history

    def _keep_scale(self, history: History) -> None:
        """A training that began with unscaled targets goes on with them."""
        loss = self._objective.loss
        if history.losses and history.target_scale is None and loss.name != "contrast":
            loss = dataclasses.replace(loss, scale=1.0)
            card = dataclasses.replace(self._checkpoint.card, output_scale=1.0)
            self._checkpoint = dataclasses.replace(self._checkpoint, card=card)
            self._objective = dataclasses.replace(self._objective, loss=loss)
        history.target_scale = loss.scale

    def _train(self, state: dict[str, Any], progress: Progress) -> None:
        settings, history = self._settings, progress.history
        first, last = len(history.losses), self._updates
        updates = self._feed.updates(self._rows, first, last) if first < last else ()
        progress.announce_board()
        if not first:  # The untrained model is shown for comparison, and is never the one saved.
            self._measure(self._finished(state["trained"])[1], progress)
        with reporting.progress("train", "update", last, first) as advance:
            for update, batches in enumerate(updates, first + 1):
                advance(self._update(state, batches, progress))
                validating = update % (settings.validate_every or self._epoch) == 0
                if validating or update == last:
                    self._validate(state, progress)
                is_due = validating or update == last or update % settings.checkpoint_every == 0
                progress.reach(state, is_due)
                if history.has_stalled(settings.patience):
                    break

    def _update(self, state: dict[str, Any], batches: list[Any], progress: Progress) -> str:
        """Makes one update, and returns its figures in words."""
        update, started = len(progress.history.losses) + 1, time.perf_counter()
        key = jax.random.fold_in(jax.random.key(self._settings.seed), update)
        updated, loss, norm = self._step(state, batches, key)
        self._require_finite([loss, norm], f"loss at update {update}", progress)
        state.update(updated)
        progress.history.losses.append(loss)
        speed = sum(int(step.count_tokens(batch)) for batch in batches) / (
            time.perf_counter() - started
        )
        return progress.log_update(loss, norm, float(self._rates[update - 1]), speed)

    def _step(self, state: dict[str, Any], batches: list[Any], key: jax.Array) -> Any:
        """JAX cannot see what other processes hold of a card, so a row may turn out not to fit."""
        try:
            return step.update(self._objective, self._optimiser, state, self._network, batches, key)
        except jax.errors.JaxRuntimeError as error:
            can_save = self._settings.remat == "auto" and self._objective.longest_kept
            if not (sharding.ran_out_of_memory(error) and can_save) or self._mesh.is_multi_process:
                raise
        _log.warning("train: a device ran out of memory. From here on, layers are recomputed.")
        self._objective = dataclasses.replace(self._objective, longest_kept=0)
        return self._step(state, batches, key)

    def _measure(self, values: np.ndarray, progress: Progress) -> dict[str, float | None]:
        """The metrics of the values for the validation states, which it also shows."""
        self._require_finite(values, "prediction in validation", progress)
        if not len(values):
            return {}
        scores = metrics.measure(_examples(self._validation_rows), values)
        progress.log_validation(scores)
        return scores

    def _validate(self, state: dict[str, Any], progress: Progress) -> None:
        history = progress.history
        model, values = self._finished(state["trained"])
        scores = self._measure(values, progress)
        history.validations.append({"update": len(history.losses), **scores})
        if history.best is None or self._merit(scores) >= self._merit(
            history.validations[history.best]
        ):
            history.best, state["best"] = len(history.validations) - 1, state["trained"]
            self._best = model, values
            self._save(model, progress)

    def _merit(self, scores: dict[str, Any]) -> tuple[float, float]:
        main = scores.get("ranking" if self._settings.loss == "contrast" else "pearson")
        return -math.inf if main is None else main, -scores.get("mse", 0.0)

    def _require_finite(self, numbers: Any, what: str, progress: Progress) -> None:
        if np.isfinite(numbers).all():
            return
        progress.write_history()
        kept = "No model had been saved yet."
        if progress.history.best is not None:
            kept = f"The last good checkpoint is kept in {self._folder}."
        raise AmcError(
            f"Training stopped on a non-finite {what}. {kept} Lower the learning rate, or check "
            "the size of the rewards, and train in a new --workdir with --config.train.data=FILE."
        )

    def _report(self, model: Checkpoint, values: np.ndarray) -> tuple[dict[str, Any], float]:
        """The advice, and the model's confidence. `values` are its own for validation states."""
        states = _examples(self._validation_rows)
        bins = metrics.calibration(states, values) if states else []
        is_stuck = self._has_hardly_moved(states, values)
        if self._settings.loss != "contrast":  # Advice needs pairs, whatever the loss.
            _log.info("train: comparing the attempts at each held-out task.")
            runs = self._held_out_runs("contrast")
            taken = ([pair for pair in run if not pair[0].proposing] for run in runs)
            rows = plan_rows(taken, self._encoder, self._settings)
            states, values = _examples(rows), self._predict(model.weights, rows)
        returns = [rollout.trajectory.total_reward for task in self._held_out for rollout in task]
        report = advice.advice(returns, metrics.shares_right(states, values), self._remedy)
        report |= {"calibration": bins, "spread": unevenness.spread_of_pairs(states, values)}
        if is_stuck:
            report["warnings"].append(advice.HEAD_HARDLY_MOVED)
        return report, calibration.fit_confidence(states, values)

    def _has_hardly_moved(self, states: list[Example], values: np.ndarray) -> bool:
        """Whether a pretrained model's values vary far less than their targets."""
        if not (states and is_pretrained(self._checkpoint.card.backbone)):
            return False
        return bool(np.std(values) < _LEAST_SPREAD * np.std([state.target for state in states]))

    def _finished(self, trained: Any) -> tuple[Checkpoint, np.ndarray]:
        """The model as it would be saved, and its values for the validation states."""
        saved = dataclasses.replace(self._checkpoint, weights=trained)
        values = self._predict(trained, self._validation_rows)
        states = _examples(self._validation_rows)
        if self._settings.loss != "contrast" or not states:
            return saved, values
        trajectories = [state.trajectory for state in states]
        starts = centring.starts_of(trajectories)
        runs: list[examples.Run] = [[(Example(start, 0, 0, 0),)] for start in starts]
        at_starts = self._predict(trained, plan_rows(runs, self._encoder, self._settings))
        changes = centring.since_start(trajectories, np.concatenate([values, at_starts]))
        trust = calibration.fit_trust(states, changes)
        offsets = calibration.fit_offsets(states, trust * changes)
        scale = trust * saved.card.output_scale
        card = dataclasses.replace(saved.card, output_scale=scale, step_offsets=offsets)
        values = centring.centred(trust * changes, [state.step for state in states], offsets)
        return dataclasses.replace(saved, card=card), values

    def _held_out_runs(self, loss: str) -> Iterator[examples.Run]:
        settings = dataclasses.replace(self._settings, loss=loss, pairs_per_task=_HELD_OUT_PAIRS)
        return examples.runs_for(self._held_out, settings, self._template.hidden_rewards)

    def _predict(self, trained: Any, rows: list[Row]) -> np.ndarray:
        outputs = [
            output
            for batch in self._feed.batches(rows)
            for output in np.asarray(step.predict(self._network, trained, batch), np.float64)
        ]
        real = [output[: len(row.examples)] for output, row in zip(outputs, rows, strict=False)]
        return as_reward(np.concatenate([np.zeros(0), *real]), self._checkpoint.card)

    def _save(self, model: Checkpoint, progress: Progress) -> None:
        if progress.is_writer:
            model.save(self._folder)


def _examples(rows: list[Row]) -> list[Example]:
    return [example for row in rows for example in row.examples]


def _loss_for(settings: TrainSettings, training: list[Example]) -> Loss:
    if settings.loss == "contrast":
        returns = np.array([example.earned + example.target for example in training])
        gap = float(np.abs(returns[::2] - returns[1::2]).mean())
        return Loss("contrast", scale=gap / _SHARPNESS or 1.0)
    if settings.loss == "bce" and any(not -1e-6 <= e.target <= 1 + 1e-6 for e in training):
        raise InputError("The bce loss needs future rewards from 0 to 1. Use train.loss=mse.")
    size = max(abs(example.target) for example in training)
    is_plain = settings.loss == "bce" or not size or _PLAIN_SIZES[0] <= size <= _PLAIN_SIZES[1]
    own = imports.resolve(settings.loss) if ":" in settings.loss else None
    return Loss(settings.loss, settings.emphasis, 1.0 if is_plain else float(size), own)
