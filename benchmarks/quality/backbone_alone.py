"""A probe with no linear model under it, to show what the backbone does by itself."""

import dataclasses
import itertools

import numpy as np

from amc_jax.training.linear.fitting import FittedModel
from amc_jax.training.probe.trainer import ProbeTrainer
from amc_jax.value.text import Template


class BackboneAlone(ProbeTrainer):
    """A probe's trainer whose linear model weighs nothing but the reward so far."""

    def fit_linear(self, template: Template) -> FittedModel:
        return without_phrases(super().fit_linear(template))


def without_phrases(fit: FittedModel) -> FittedModel:
    card, pairs = fit.model.card, fit.pairs
    earned = np.array([r for t in pairs.trajectories for r in itertools.accumulate(t.rewards)])
    log_odds = card.earned_weight * earned
    margins = log_odds[pairs.better] - log_odds[pairs.worse]
    weights = {"phrases": np.zeros_like(fit.model.weights["phrases"])}
    changes = {"margins": margins, "gaps": margins / card.confidence, "log_odds": log_odds}
    return dataclasses.replace(
        fit, model=dataclasses.replace(fit.model, weights=weights), **changes
    )
