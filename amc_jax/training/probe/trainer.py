"""Fits the linear model, and a frozen backbone's head on top of it.

Both are judged on held-out tasks, and the head is kept only as far as those prefer it.
"""

import dataclasses
import shutil
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from amc_jax.backbone import sharding
from amc_jax.errors import InputError
from amc_jax.training import advice, examples, progress
from amc_jax.training.linear import fitting
from amc_jax.training.linear import trainer as linear_trainer
from amc_jax.training.probe import features, head
from amc_jax.training.settings import TrainSettings
from amc_jax.trajectory import Rollout
from amc_jax.value import build
from amc_jax.value.probe import network
from amc_jax.value.probe.model import POOLING, ProbeCheckpoint, StepReader, scores_of
from amc_jax.value.probe.rows import ROW_TOKENS
from amc_jax.value.settings import ValueSettings
from amc_jax.value.text import Template

FEATURES = "features"
LINEAR, FROZEN = "linear", "frozen backbone"


class ProbeTrainer:
    """The training of one probe. It writes the model to `folder`, and resumes from there."""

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
        self._value, self._settings, self._folder, self._remedy = value, settings, folder, remedy
        self._clock = time.perf_counter()
        self._seconds: dict[str, float] = {}
        self._tasks = tasks = examples.by_task(rollouts, settings)
        self._whole = [[trajectory for trajectory, at in task if at is None] for task in tasks]
        self._linear = fit = self.fit_linear(template)
        self._lap(LINEAR)
        start = build.untrained(dataclasses.replace(value, lora_rank=0), template, (), 0, revision)
        card = dataclasses.replace(
            start.card,
            pooling=POOLING,
            max_tokens=min(value.max_tokens, ROW_TOKENS, start.card.window or ROW_TOKENS),
            loss="contrast",
            tasks=fit.model.card.tasks,
            confidence=fit.model.card.confidence,
            training_calls=examples.calls_in(tasks),
        )
        self._start = dataclasses.replace(start, card=card)
        self._reader = StepReader(self._start, value, sharding.make_mesh(value.fsdp))
        self._contrasts = head.Contrasts(self._linear)

    def fit_linear(self, template: Template) -> fitting.FittedModel:
        share, pairs = self._value.min_word_share, self._settings.pairs_per_task
        if (fit := fitting.fit(self._whole, template, share, pairs)) is None:
            raise InputError(examples.nothing_to_learn("contrast", self._remedy))
        return fit

    def run(self) -> progress.History:
        contrasts = self._contrasts
        found = features.computed(
            self._reader, contrasts.texts, self._folder / FEATURES, self._identity()
        )
        fitted = head.fit(contrasts, found, network.kinds_of_feature(self._reader.blueprint.spec))
        self._lap(FROZEN)
        added = {LINEAR: np.zeros_like(fitted.margins), FROZEN: fitted.margins}
        kept = FROZEN if fitted.margins.any() else LINEAR
        report = self._report(added[kept])
        report |= {"features": fitted.features, "strength": fitted.l2_penalty, "kept": kept}
        report["models"] = [self._row(name, margins) for name, margins in added.items()]
        history = progress.History([], [{"update": 0, "ranking": report["ranking"]}], 0, report)
        if jax.process_index() == 0:
            scores = scores_of(contrasts.texts, found, fitted.weights)
            self._checkpoint(fitted.weights, scores).save(self._folder)
            history.write(self._folder)
            shutil.rmtree(self._folder / FEATURES, ignore_errors=True)
        return history

    def _report(self, added: np.ndarray) -> dict[str, Any]:
        linear, confidence = self._linear, self._linear.model.card.confidence
        gaps = linear.gaps + added / confidence
        # A model that is scaled down to nothing is still judged by its order.
        margins = gaps * confidence if added.any() else linear.margins
        stacked = dataclasses.replace(linear, margins=margins, gaps=gaps)
        return linear_trainer.report_on(stacked, self._whole, self._remedy)

    def _row(self, name: str, added: np.ndarray) -> dict[str, Any]:
        report = self._report(added)
        figures = {key: report[key] for key in ("ranking", "ranking_interval", "tasks")}
        return {"model": name, **figures, "seconds": round(self._seconds[name], 1)}

    def _checkpoint(self, weights: Any, scores: np.ndarray) -> ProbeCheckpoint:
        linear, pairs = self._linear, self._contrasts.pairs
        log_odds = linear.log_odds + self._contrasts.states @ scores
        offsets = fitting.step_offsets(pairs.trajectories, log_odds / linear.model.card.confidence)
        card = dataclasses.replace(linear.model.card, step_offsets=offsets)
        under = dataclasses.replace(linear.model, card=card)
        return ProbeCheckpoint(self._start.card, self._start.tokenizer, weights, under)

    def _identity(self) -> str:
        card, dtype = self._start.card, self._reader.frozen["embed_tokens.weight"].dtype
        return f"{card.revision or card.backbone_digest} {card.spec} {dtype}"

    def _lap(self, name: str) -> None:
        before, self._clock = self._clock, time.perf_counter()
        self._seconds[name] = self._clock - before
