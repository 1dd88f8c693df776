"""What a decoder will be trained on, and for how long, worked out before any weight is loaded."""

import dataclasses
import logging
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from amc_jax.errors import require
from amc_jax.training import advice, examples, warm_start
from amc_jax.training.batches import Row, examples_in, plan_rows
from amc_jax.training.settings import TrainSettings
from amc_jax.trajectory import Rollout
from amc_jax.value import build
from amc_jax.value.checkpoint import Checkpoint
from amc_jax.value.encoder import Encoder
from amc_jax.value.settings import SCRATCH, ValueSettings
from amc_jax.value.text import Template

_POOLINGS = "mean", "last"
_HELD_OUT_PAIRS = 8  # Per task: enough to measure ranking, and quick to score.
_SHORTEST_ROW = 256
# With fewer in an update, its targets are often all alike, and clipping favours the median.
_LEAST_TRAJECTORIES = 8
_LEAST_ROWS = 4
_MOST_UPDATES_PER_EPOCH = 256  # Beyond it updates grow, which also gives more devices work.
_ENOUGH_UPDATES, _FEWEST_EPOCHS, _MOST_EPOCHS = 200, 3, 8
_MOST_UPDATES = 10_000_000
_LONG_EPOCH = 64  # In updates. A longer one is validated twice.
_SCRATCH_RATE = 3e-3
_RATE, _USUAL_WIDTH = 2e-4, 576  # A fitted head magnifies each change, so higher rates undo it.
_log = logging.getLogger(__name__)


class TrainingPlan:
    """The split, the first weights, the packed rows and the schedule of one training.

    Nothing here depends on the devices, so every mesh makes the same updates.

    Attributes:
      settings: With a number for each one that the user left to us.
      poolings: Those on which a head is to be fitted. Empty if the head is given.
      epoch, updates: How many updates make one pass over the rows, and the most in all.
    """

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
        start = build.untrained(value, template, texts, settings.seed, revision)
        if settings.init:
            start = warm_start.started_from(settings.init, start, value)
            seen = set(start.card.tasks)
            self.training, self.held_out = examples.split_by_task(rollouts, settings, seen)
        has_head = any(start.weights[name].any() for name in ("head.weight", "head.bias"))
        self.poolings: tuple[str, ...] = ()
        self.has_random_head = not (has_head or settings.fit_head)
        if self.has_random_head:
            start = _with_random_head(start, settings.seed)
        elif not has_head:
            self.poolings = (value.pooling,) if value.pooling else _POOLINGS
        self.start, card = start, start.card
        self.encoder = Encoder(start.tokenizer, card.template, value.max_tokens, card.window)

        self.settings = settings = self._with_row_tokens(settings, value)
        runs = examples.runs_for(self.training, settings, template.hidden_rewards)
        self.rows = plan_rows(runs, self.encoder, settings)
        require(self.rows, examples.nothing_to_learn(settings.loss, remedy))
        examples.require_varied_targets(examples_in(self.rows), self.training, settings)
        self.validation_rows = plan_rows(
            self.held_out_runs(settings.loss, settings.keep), self.encoder, settings
        )
        states = (e.state() for e in examples_in(self.rows) if not e.proposing)
        if shortened := sum(map(self.encoder.is_shortened, states)):
            _log.warning("%d training states were too long, and lost their middle.", shortened)

        rows_per_update = settings.rows_per_update or _rows_per_update(self.rows)
        self.epoch = math.ceil(len(self.rows) / rows_per_update)
        epochs = settings.epochs or int(
            np.clip(math.ceil(_ENOUGH_UPDATES / self.epoch), _FEWEST_EPOCHS, _MOST_EPOCHS)
        )
        planned = epochs * self.epoch if value.lora_rank else 0
        self.updates = min(planned, settings.max_updates or planned)
        require(
            self.updates <= _MOST_UPDATES,
            f"train.epochs gives {self.updates:,} updates. The most is {_MOST_UPDATES:,}.",
        )
        self.settings = dataclasses.replace(
            settings,
            rows_per_update=rows_per_update,
            epochs=epochs,
            learning_rate=settings.learning_rate or self._learning_rate(),
            validate_every=settings.validate_every
            or math.ceil(self.epoch / (2 if self.epoch > _LONG_EPOCH else 1)),
        )

    @property
    def chosen(self) -> dict[str, Any]:
        """The settings that we choose unless the user does, as they are used."""
        names = "learning_rate", "epochs", "rows_per_update", "row_tokens", "validate_every"
        return {name: getattr(self.settings, name) for name in names}

    def held_out_runs(self, loss: str, keep: str | None = "all") -> Iterator[examples.Run]:
        changes: Any = {"loss": loss, "pairs_per_task": _HELD_OUT_PAIRS, "states_per_row": 2}
        settings = dataclasses.replace(self.settings, keep=keep, **changes)
        return examples.runs_for(self.held_out, settings, self.encoder.template.hidden_rewards)

    def _learning_rate(self) -> float:
        """Adam moves a wider layer's output further, and so do more updates."""
        card = self.start.card
        if card.backbone == SCRATCH:
            return _SCRATCH_RATE
        length = max(1, _FEWEST_EPOCHS * self.epoch / _ENOUGH_UPDATES)
        rate = _RATE * min(1, _USUAL_WIDTH / card.spec.hidden) / math.sqrt(length)
        return float(f"{rate:.1e}")

    def _with_row_tokens(self, settings: TrainSettings, value: ValueSettings) -> TrainSettings:
        """A scratch model gets rows that just hold its runs."""
        if settings.row_tokens:
            if (needed := self._run_tokens(settings)) > 2 * settings.row_tokens:
                _log.warning(
                    "train.row_tokens is %d, but a trajectory's states take up to %d tokens. Split "
                    "over several rows, they take far more work. Raise it, or leave it unset.",
                    settings.row_tokens,
                    needed,
                )
        elif value.backbone == SCRATCH:
            fitting = max(2 ** (self._run_tokens(settings) - 1).bit_length(), _SHORTEST_ROW)
            return dataclasses.replace(settings, row_tokens=min(fitting, settings.longest_row))
        return dataclasses.replace(settings, row_tokens=settings.longest_row)

    def _run_tokens(self, settings: TrainSettings) -> int:
        """How long a row must be to hold most runs whole."""
        whole = dataclasses.replace(settings, row_tokens=2**30, pairs_per_task=1)
        runs = examples.runs_for(self.training[:32], whole, self.encoder.template.hidden_rewards)
        sizes = [row.size for run in runs for row in plan_rows([run], self.encoder, whole)]
        return int(np.percentile(sizes or [0], 90))


def _rows_per_update(rows: list[Row]) -> int:
    """Returns the fewest that mix enough trajectories. A power of two spreads well over devices."""
    per_row = np.mean([len({id(e.trajectory) for e in row.examples}) for row in rows])
    wanted = max(_LEAST_TRAJECTORIES / per_row, _LEAST_ROWS, len(rows) / _MOST_UPDATES_PER_EPOCH)
    return min(2 ** math.ceil(math.log2(wanted)), len(rows))


def _with_random_head(start: Checkpoint, seed: int) -> Checkpoint:
    """Draws the head as PyTorch draws a linear layer."""
    width = start.card.spec.hidden
    drawn = np.random.default_rng([seed, 1]).uniform(-1, 1, width + 1).astype(np.float32)
    drawn /= math.sqrt(width)
    head = {"head.weight": drawn[1:], "head.bias": drawn[:1].reshape(())}
    return dataclasses.replace(start, weights=start.weights | head)
