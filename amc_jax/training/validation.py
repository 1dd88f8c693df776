"""Scores a network on the held-out tasks, and calibrates it there."""

import dataclasses
import logging
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from amc_jax.training import advice, calibration, features, metrics, unevenness
from amc_jax.training.batches import Row, examples_in, plan_rows
from amc_jax.training.examples import Example
from amc_jax.training.feed import Feed
from amc_jax.training.losses import Loss
from amc_jax.training.plan import TrainingPlan
from amc_jax.value import centring
from amc_jax.value.checkpoint import Checkpoint
from amc_jax.value.network import ValueNetwork
from amc_jax.value.scoring import as_reward

_log = logging.getLogger(__name__)


class Validated(NamedTuple):
    """A model as it would be saved, and how it does on the held-out tasks.

    Attributes:
      values: For the validation states, in units of reward.
      errors: For each task: its mean loss, or with "contrast" its share of pairs ranked wrongly.
    """

    model: Checkpoint
    values: np.ndarray
    errors: list[float]


class Validator:
    """The held-out tasks of one training."""

    def __init__(self, plan: TrainingPlan, network: ValueNetwork, feed: Feed, loss: Loss) -> None:
        self._plan, self._network, self._feed, self._loss = plan, network, feed, loss
        self.states = examples_in(plan.validation_rows)

    def validate(self, model: Checkpoint) -> Validated:
        outputs = self._outputs(model, self._plan.validation_rows)
        values = as_reward(outputs, model.card)
        if not self.states or not np.isfinite(values).all():
            return Validated(model, values, [])
        if self._loss.name == "contrast":
            model, values = self._centred(model, values)
            right = metrics.mean_by(0, metrics.shares_right(self.states, values))
            return Validated(model, values, [1 - share for share in right.values()])
        totals, _ = self._loss.on(self.states)(outputs)
        tasks = np.unique([state.group[0] for state in self.states], return_inverse=True)[1]
        # Long tasks count for more, as they do in training.
        errors = np.bincount(tasks, totals) / np.bincount(tasks).mean()
        return Validated(model, values, errors.tolist())

    def report(self, validated: Validated, remedy: str) -> tuple[dict[str, Any], float]:
        """Returns the advice, and the model's confidence."""
        states, values = self.states, validated.values
        bins = self._calibration(validated)
        if self._loss.name != "contrast":  # Advice needs pairs, whatever the loss.
            _log.info("train: comparing the attempts at each held-out task.")
            pairs = (pair for run in self._plan.held_out_runs("contrast") for pair in run)
            states = [state for pair in pairs for state in pair if not state.proposing]
            values = self._values(validated, states)
        returns = [r.trajectory.total_reward for task in self._plan.held_out for r in task]
        report = advice.advice(returns, metrics.shares_right(states, values), remedy)
        report |= {"calibration": bins, "spread": unevenness.spread_of_pairs(states, values)}
        return report, calibration.fit_confidence(states, values)

    def _calibration(self, validated: Validated) -> list[list[float]]:
        """Compares values with returns on all held-out attempts, whichever were learned from."""
        states = [state for run in self._plan.held_out_runs("mse") for (state,) in run]
        if not states:
            return []
        if self._loss.name != "contrast":
            return metrics.calibration(states, self._values(validated, states))
        model, attempts = validated.model, [state.trajectory for state in states]
        starts = [Example(start, 0, 0, 0) for start in centring.starts_of(attempts)]
        changes = centring.since_start(attempts, self._predict(model, [*states, *starts]))
        values = centring.centred(changes, [e.step for e in states], model.card.step_offsets)
        return metrics.calibration(states, values)

    def _values(self, validated: Validated, states: list[Example]) -> np.ndarray:
        """Runs the network only on the states that validation did not score."""

        def key(state: Example) -> tuple[int, int]:
            return id(state.trajectory), state.step

        known = dict(zip(map(key, self.states), validated.values, strict=True))
        missing = {key(state): state for state in states if key(state) not in known}
        found = self._predict(validated.model, (missing[one] for one in sorted(missing)))
        known |= zip(sorted(missing), found, strict=True)
        return np.array([known[key(state)] for state in states])

    def _centred(self, model: Checkpoint, values: np.ndarray) -> tuple[Checkpoint, np.ndarray]:
        trajectories = [state.trajectory for state in self.states]
        starts = (Example(start, 0, 0, 0) for start in centring.starts_of(trajectories))
        at_starts = self._predict(model, starts)
        changes = centring.since_start(trajectories, np.concatenate([values, at_starts]))
        trust = calibration.fit_trust(self.states, changes)
        offsets = calibration.fit_offsets(self.states, trust * changes)
        scale = trust * model.card.output_scale
        card = dataclasses.replace(model.card, output_scale=scale, step_offsets=offsets)
        values = centring.centred(trust * changes, [state.step for state in self.states], offsets)
        return dataclasses.replace(model, card=card), values

    def _predict(self, model: Checkpoint, states: Iterable[Example]) -> np.ndarray:
        rows = plan_rows(([(state,)] for state in states), self._plan.encoder, self._plan.settings)
        return as_reward(self._outputs(model, rows), model.card)

    def _outputs(self, model: Checkpoint, rows: list[Row]) -> np.ndarray:
        weight, bias = (np.asarray(model.weights[f"head.{n}"], float) for n in ("weight", "bias"))
        found = features.pooled(
            self._network, model.weights, self._feed, rows, [model.card.pooling]
        )
        return np.concatenate([np.zeros(0), *(x @ weight + bias for (x,) in found)])
