"""What a decoder will be trained on, worked out before any weight is loaded."""

import dataclasses
import logging
import math
from collections.abc import Sequence

import numpy as np

from amc_jax.defaults import is_default
from amc_jax.errors import require
from amc_jax.training import advice, examples, warm_start
from amc_jax.training.batches import plan_rows
from amc_jax.training.settings import TrainSettings
from amc_jax.trajectory import Rollout
from amc_jax.value import build
from amc_jax.value.encoder import Encoder
from amc_jax.value.settings import SCRATCH, ValueSettings
from amc_jax.value.text import Template

_SCRATCH_LEARNING_RATE = 3e-3
_SHORTEST_ROW = 256
_log = logging.getLogger(__name__)


class TrainingPlan:
    """The split, the tokenizer and the packed rows of one training run."""

    def __init__(
        self,
        rollouts: Sequence[Rollout],
        template: Template,
        value: ValueSettings,
        settings: TrainSettings,
        remedy: str = advice.MORE_SAMPLES,
        revision: str | None = None,
    ) -> None:
        self.training, self.held_out = examples.split_by_task(rollouts, settings)
        texts = (
            "".join(template.render(r.trajectory) for r in task[:32]) for task in self.training
        )
        self.start = build.untrained(value, template, texts, settings.seed, revision)
        if settings.init:
            self.start = warm_start.started_from(settings.init, self.start)
        window = self.start.card.window
        self.encoder = Encoder(self.start.tokenizer, template, value.max_tokens, window)
        is_measured = value.backbone == SCRATCH or not is_default(settings.row_tokens)
        needed = self._run_tokens(settings) if is_measured else 0
        self.settings = _for_scratch(settings, needed) if value.backbone == SCRATCH else settings
        runs = examples.runs_for(self.training, self.settings, template.hidden_rewards)
        self.rows = plan_rows(runs, self.encoder, self.settings)
        require(self.rows, examples.nothing_to_learn(settings.loss, remedy))

        if not is_default(settings.row_tokens) and needed > 2 * settings.row_tokens:
            _log.warning(
                "train.row_tokens is %d, but a trajectory's states take up to %d tokens. Split "
                "over several rows, they take far more updates: %d rows an epoch. "
                "Raise it, or leave it unset.",
                settings.row_tokens,
                needed,
                len(self.rows),
            )
        states = (e.state() for row in self.rows for e in row.examples if not e.proposing)
        if shortened := sum(map(self.encoder.is_shortened, states)):
            _log.warning("%d training states were too long, and lost their middle.", shortened)

    def updates(self, rows_per_update: int) -> tuple[int, int]:
        """In one epoch, and at most in all."""
        epoch = math.ceil(len(self.rows) / rows_per_update)
        planned = self.settings.epochs * epoch
        return epoch, min(planned, self.settings.max_updates or planned)

    def _run_tokens(self, settings: TrainSettings) -> int:
        """How long a row must be to hold most runs whole."""
        whole = dataclasses.replace(settings, row_tokens=2**30, pairs_per_task=1)
        runs = examples.runs_for(self.training[:32], whole, self.encoder.template.hidden_rewards)
        sizes = [row.size for run in runs for row in plan_rows([run], self.encoder, whole)]
        return int(np.percentile(sizes or [0], 90))


def _for_scratch(settings: TrainSettings, run_tokens: int) -> TrainSettings:
    """The paper's defaults are for adapters on a large model."""
    if is_default(settings.learning_rate):
        settings = dataclasses.replace(settings, learning_rate=_SCRATCH_LEARNING_RATE)
    if is_default(settings.row_tokens):
        fitting = max(2 ** (run_tokens - 1).bit_length(), _SHORTEST_ROW)
        settings = dataclasses.replace(settings, row_tokens=min(fitting, int(settings.row_tokens)))
    return settings
