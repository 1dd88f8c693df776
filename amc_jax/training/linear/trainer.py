"""Writes a linear model with the same history and advice that a decoder gets."""

import dataclasses
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from amc_jax.errors import InputError
from amc_jax.training import advice, examples, metrics, progress, unevenness
from amc_jax.training.linear import fitting
from amc_jax.training.settings import TrainSettings
from amc_jax.trajectory import Rollout, Trajectory
from amc_jax.value.linear.model import NOW, ROLES
from amc_jax.value.linear.phrases import MAX_CHARS
from amc_jax.value.settings import ValueSettings
from amc_jax.value.text import Template

_SHOWN_PHRASES = 10
_log = logging.getLogger(__name__)


def train(
    rollouts: Sequence[Rollout],
    template: Template,
    value: ValueSettings,
    settings: TrainSettings,
    folder: Path,
    remedy: str = advice.MORE_SAMPLES,
) -> progress.History:
    tasks = examples.by_task(rollouts, settings)
    whole = [[trajectory for trajectory, at in task if at is None] for task in tasks]
    fit = fitting.fit(whole, template, value.min_word_share, settings.pairs_per_task)
    if fit is None:
        raise InputError(examples.nothing_to_learn("contrast", remedy))
    texts = {step.observation for task in whole for t in task for step in t.steps}
    if shortened := sum(len(text) > MAX_CHARS for text in texts):
        _log.info("train: %d observations were long, and lost their middle.", shortened)
    report = report_on(fit, whole, remedy)
    history = progress.History([], [{"update": 0, "ranking": report["ranking"]}], 0, report)
    card = dataclasses.replace(fit.model.card, training_calls=examples.calls_in(tasks))
    dataclasses.replace(fit.model, card=card).save(folder)
    history.write(folder)
    return history


def report_on(
    fit: fitting.FittedModel, tasks: Sequence[Sequence[Trajectory]], remedy: str
) -> dict[str, Any]:
    """Returns the advice, with what the fit chose and found."""
    returns = [trajectory.total_reward for task in tasks for trajectory in task]
    return advice.advice(returns, shares_right(fit), remedy) | {
        "strength": fit.l2_penalty,
        "phrases": weighed_most(fit),
        "spread": unevenness.spread_by_step(fit.pairs.step, fit.gaps),
    }


def shares_right(fit: fitting.FittedModel) -> dict[tuple[Any, int], float]:
    """Returns, for each (task, step), the share of pairs that held-out fits order rightly.

    Ties halve.
    """
    places = np.stack([fit.pairs.task, fit.pairs.step], 1)
    keys, place_of, counts = np.unique(places, axis=0, return_inverse=True, return_counts=True)
    right = np.bincount(place_of.ravel(), metrics.credit(fit.margins, 0)) / counts
    return {
        (task, step): share
        for (task, step), share in zip(keys.tolist(), right.tolist(), strict=True)
    }


def weighed_most(fit: fitting.FittedModel) -> list[dict[str, Any]]:
    """The phrases that move the log-odds most, up and then down."""
    weights = fit.model.weights["phrases"][:, : NOW + 1]
    roles = np.abs(weights).argmax(1)
    effects = weights.sum(1) * fit.spread
    order = np.argsort(-effects, kind="stable")
    chosen = [i for i in order[:_SHOWN_PHRASES] if effects[i] > 0]
    chosen += [i for i in order[::-1][:_SHOWN_PHRASES] if effects[i] < 0]
    return [
        {
            "phrase": " ".join(fit.model.phrases[i][1:]).replace("\n", "\\n") or "(any)",
            "in": fit.model.phrases[i][0],
            "when": ROLES[roles[i]],
            "effect": round(float(effects[i]), 4),
        }
        for i in chosen
    ]
