"""Trains a value network: first its head alone, and then LoRA for as long as that helps."""

import dataclasses
import logging
import math
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from amc_jax.backbone import sharding
from amc_jax.errors import AmcError
from amc_jax.training import advice, examples, features, head, losses, memory, metrics, step
from amc_jax.training.batches import examples_in, states_packer
from amc_jax.training.feed import Feed, joined_tokens
from amc_jax.training.plan import TrainingPlan
from amc_jax.training.progress import History, Progress
from amc_jax.training.settings import TrainSettings
from amc_jax.training.validation import Validated, Validator
from amc_jax.trajectory import Rollout
from amc_jax.util import intervals, reporting
from amc_jax.value.network import ValueNetwork
from amc_jax.value.settings import ValueSettings
from amc_jax.value.text import Template

FEATURES = "features"
_FITTED_HEAD_RATE = 0.03  # As a share. At the full rate, Adam's first steps would undo the fit.
# Of two-sided intervals over held-out tasks. A hint of a gain buys more updates, but no more.
_LEVEL_TO_GO_ON, _LEVEL_TO_KEEP = 0.7, 0.9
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
        self._remedy, self._folder = remedy, folder
        self._mesh = sharding.make_mesh(value.fsdp)
        self._plan = plan = TrainingPlan(rollouts, template, value, settings, remedy, revision)
        self._settings = settings = plan.settings
        loss = losses.for_examples(settings, examples_in(plan.rows))
        start, tasks = plan.start, plan.training + plan.held_out
        card = dataclasses.replace(
            start.card,
            loss=loss.name,
            output_scale=loss.scale,
            tasks=tuple(sorted({*start.card.tasks, *(str(t[0].trajectory.task) for t in tasks)})),
            training_calls=examples.calls_in(tasks),
        )
        factor = np.float32(start.card.output_scale / loss.scale if settings.init else 1)
        rescaled = {name: factor * start.weights[name] for name in ("head.weight", "head.bias")}
        self._start = dataclasses.replace(start, card=card, weights=start.weights | rescaled)

        self._network = ValueNetwork.from_checkpoint(self._start, value, self._mesh)
        self._start = dataclasses.replace(self._start, card=self._network.card)
        sizes = [row.size for row in plan.rows + plan.validation_rows]
        dtype = self._network.backbone.embedding.dtype
        room = memory.room_for_activations(card.spec, dtype, self._mesh)
        kept = memory.longest_kept(settings, card.spec, dtype, room)
        packer, joined = states_packer(plan.encoder, settings), joined_tokens(self._mesh, kept)
        self._feed = Feed(packer, settings, self._mesh, sizes, joined, card.spec)
        unrolls = self._feed.repays_unrolling(plan.updates)
        self._objective = step.Objective(loss, kept, card.pooling, unrolls)
        self._optimiser = step.optimiser(settings, max(plan.updates, 1))
        self._best: Validated | None = None

    def run(self) -> History:
        with sharding.computing_on(self._mesh), Progress(self._folder) as progress:
            trained = self._network.trained_weights()
            state = progress.restore(step.first_state(self._optimiser, trained) | {"best": trained})
            history = progress.history
            is_new = not (history.validations or history.losses)
            if is_new and self._plan.poolings:
                self._fit_head(state, progress)
            self._adopt(history)
            validator = Validator(self._plan, self._network, self._feed, self._objective.loss)
            if is_new:
                self._validate(validator, state, progress)
                progress.reach(state, saves=True)
            elif history.best is not None:
                self._best = self._validated(validator, state["best"])
            features.delete(self._folder / FEATURES)
            if not history.has_stalled(self._settings.patience):
                self._train(validator, state, progress)
            best = self._best or self._validated(validator, state["trained"])
            history.report, confidence = validator.report(best, self._remedy)
            card = best.model.card  # With no task held out, it keeps the confidence it came with.
            if self._plan.held_out:
                card = dataclasses.replace(card, confidence=confidence)
            weights = best.model.weights
            if history.head and history.best == 0:  # No LoRA needs the held-out tasks unseen.
                weights = weights | {
                    f"head.{n}": np.float32(history.head[n]) for n in ("weight", "bias")
                }
            if progress.is_writer:
                dataclasses.replace(best.model, card=card, weights=weights).save(self._folder)
            progress.write_history()
            return history

    def _fit_head(self, state: dict[str, Any], progress: Progress) -> None:
        """Fits one head on the training tasks, to validate and go on from, and one on all."""
        plan, loss, folder = self._plan, self._objective.loss, self._folder / FEATURES
        rows = plan.rows + plan.validation_rows
        stored = features.StoredFeatures(self._network, rows, plan.poolings, folder)
        stored.compute(self._feed, progress.stop_if_signalled)
        history = progress.history
        whole = first = head.RidgeHead.like(self._start.card.spec.hidden)
        if jax.process_index() == 0:
            whole = head.fit(stored.read, rows, plan.poolings, loss)
            first = head.fit(stored.read, plan.rows, [plan.poolings[whole.pooling]], loss)
        whole, first = sharding.from_first_host((whole, first))
        everywhere = sharding.replicated(self._mesh)
        state["trained"] = state["trained"] | {
            "head.weight": sharding.place(first.weight, everywhere),
            "head.bias": sharding.place(first.bias, everywhere),
        }
        history.head = {"pooling": plan.poolings[whole.pooling], "penalty": float(whole.penalty)}
        history.head |= {"weight": whole.weight.tolist(), "bias": float(whole.bias)}
        _log.info("train: the head is fitted, with the pooling %s.", history.head["pooling"])

    def _adopt(self, history: History) -> None:
        """Takes the head's pooling and rate, and the scale of targets, from how training began."""
        history.chosen = self._plan.chosen
        if history.head:
            self._optimiser = step.with_head_scaled(self._optimiser, _FITTED_HEAD_RATE)
        loss, card = self._objective.loss, self._start.card
        if history.losses and history.target_scale is None and loss.name != "contrast":
            loss = dataclasses.replace(loss, scale=1.0)
        history.target_scale, pooling = loss.scale, history.head.get("pooling", card.pooling)
        card = dataclasses.replace(card, output_scale=loss.scale, pooling=pooling)
        self._start = dataclasses.replace(self._start, card=card)
        self._objective = dataclasses.replace(self._objective, loss=loss, pooling=pooling)

    def _train(self, validator: Validator, state: dict[str, Any], progress: Progress) -> None:
        settings, history = self._settings, progress.history
        first, last = len(history.losses), self._plan.updates
        if first >= last:
            return
        rates = np.asarray(jax.jit(step.schedule(settings, last))(np.arange(last)))
        updates = self._feed.updates(self._plan.rows, first, last)
        progress.announce_board()
        with reporting.progress("train", "update", last, first) as advance:
            for update, batches in enumerate(updates, first + 1):
                advance(self._update(state, batches, float(rates[update - 1]), progress))
                if validating := update % settings.validate_every == 0 or update == last:
                    self._validate(validator, state, progress)
                progress.reach(state, validating or update % settings.checkpoint_every == 0)
                if history.has_stalled(settings.patience):
                    break

    def _update(
        self, state: dict[str, Any], batches: list[Any], rate: float, progress: Progress
    ) -> str:
        """Makes one update, and returns its figures in words."""
        update, started = len(progress.history.losses) + 1, time.perf_counter()
        key = jax.random.fold_in(jax.random.key(self._settings.seed), update)
        updated, loss, norm = self._step(state, batches, key)
        self._require_finite([loss, norm], f"loss at update {update}", progress)
        state.update(updated)
        progress.history.losses.append(loss)
        tokens = sum(int(step.count_tokens(batch)) for batch in batches)
        return progress.log_update(loss, norm, rate, tokens / (time.perf_counter() - started))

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

    def _validated(self, validator: Validator, trained: Any) -> Validated:
        return validator.validate(dataclasses.replace(self._start, weights=trained))

    def _validate(self, validator: Validator, state: dict[str, Any], progress: Progress) -> None:
        """Saves the model if it is the best so far, and surely better than the first."""
        history, validated = progress.history, self._validated(validator, state["trained"])
        self._require_finite(validated.values, "prediction in validation", progress)
        scores: dict[str, Any] = {}
        if validated.errors:
            scores = metrics.measure(validator.states, validated.values)
            progress.log_validation(scores := scores | {"error": np.mean(validated.errors).item()})
        if not history.losses and not self._plan.has_random_head:
            history.first_errors = validated.errors
        history.validations.append({"update": len(history.losses), **scores})
        newest, first = len(history.validations) - 1, history.first_errors
        lowest = history.validations[history.lowest].get("error", math.inf)
        if scores.get("error", 0) <= lowest and _beats(validated.errors, first, _LEVEL_TO_GO_ON):
            history.lowest = newest
        if self._best is None or (
            sum(validated.errors) <= sum(self._best.errors)
            and _beats(validated.errors, first, _LEVEL_TO_KEEP)
        ):
            history.best, state["best"], self._best = newest, state["trained"], validated
            if progress.is_writer:
                validated.model.save(self._folder)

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


def _beats(errors: list[float], first_errors: list[float], level: float) -> bool:
    """Returns whether the tasks' errors are below the first model's, by an interval at `level`."""
    if len(first_errors) < 2:  # There is no spread to judge by.
        return True
    gains = list(np.subtract(first_errors, errors))
    return bool(np.mean(gains) > intervals.margin(gains, level))
