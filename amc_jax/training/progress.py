"""What a training run keeps as it goes: resumable state, its history, and TensorBoard logs."""

import contextlib
import dataclasses
import logging
import shlex
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, Self

import jax
import orbax.checkpoint as ocp

from amc_jax.errors import InputError
from amc_jax.training.signals import HeldSignals
from amc_jax.util import files, process
from amc_jax.value import checkpoint

VERSION = 1
HISTORY = "training.json"
_BOARD = "tensorboard"
_log = logging.getLogger(__name__)


@dataclasses.dataclass
class History:
    """The record of a training run.

    Attributes:
      losses: The training loss of each update.
      validations: Metrics on the held-out tasks, each with its `update`.
      best: The index of the validation whose weights are the saved model.
      report: Advice and calibration, once training has finished.
      rounds: For a policy: the `seconds` of each entry in `losses`, and what GRPO played in it.
      target_scale: The reward that an output of 1 stands for. Earlier releases had none.
      head: If one was fitted: its `pooling`, `penalty`, `weight` and `bias`, from all the tasks.
      chosen: The values of the settings that are chosen unless the user sets them.
      first_errors: The error on each held-out task before the first update, for a later model
        to beat. A random head sets no such bar.
      lowest: The index of the last validation that showed progress, if not enough to be `best`.
    """

    losses: list[float] = dataclasses.field(default_factory=list)
    validations: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    best: int | None = None
    report: dict[str, Any] | None = None
    rounds: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    target_scale: float | None = None
    head: dict[str, Any] = dataclasses.field(default_factory=dict)
    chosen: dict[str, Any] = dataclasses.field(default_factory=dict)
    first_errors: list[float] = dataclasses.field(default_factory=list)
    lowest: int = 0

    def has_stalled(self, patience: int) -> bool:
        return 0 < patience <= len(self.validations) - 1 - max(self.best or 0, self.lowest)

    def write(self, folder: Path) -> None:
        files.write_json(folder / HISTORY, {"version": VERSION, **dataclasses.asdict(self)})


class Progress:
    """The saved state, the history and the TensorBoard log of a training run.

    Every host takes part in saving the state; the first one writes the rest.
    """

    def __init__(self, folder: Path) -> None:
        self._cleanup = contextlib.ExitStack()
        self._signals = HeldSignals()
        self._cleanup.enter_context(self._signals.holding())
        self._cleanup.enter_context(process.quieted("absl", logging.ERROR))
        # Orbax unsets the event loop of the thread that calls it.
        self._aside = self._cleanup.enter_context(ThreadPoolExecutor(1)).submit
        self._folder = folder
        self.is_writer = jax.process_index() == 0
        options = ocp.CheckpointManagerOptions(
            max_to_keep=1, enable_async_checkpointing=False, cleanup_tmp_directories=True
        )
        self._states = ocp.CheckpointManager((folder / "state").resolve(), options=options)
        self._board: Any = None
        self._unsaved: tuple[Any, History] | None = None
        self.history = History()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: Any, *error: Any) -> None:
        """Pre-emption or Ctrl-C saves the last whole update."""
        with contextlib.closing(self):
            if kind is not KeyboardInterrupt or self._unsaved is None:
                return
            self._aside(lambda: None).result()  # A checkpoint that has begun is finished first.
            state, self.history = self._unsaved
            if (update := len(self.history.losses)) != self._states.latest_step():
                self.save(state)
            self.write_history()
            _log.info("Update %d is saved.", update)

    def stop_if_signalled(self) -> None:
        """Stops if a signal has come, on all hosts if it came to any."""
        if self._signals.has_any_host_one():
            raise KeyboardInterrupt

    def reach(self, state: dict[str, Any], saves: bool) -> None:
        """Notes the state after an update, which a signal would save."""
        lists: Any = {k: list(v) for k, v in vars(self.history).items() if isinstance(v, list)}
        self._unsaved = dict(state), dataclasses.replace(self.history, **lists)
        if saves:
            self.save(state)
        self.stop_if_signalled()

    def restore(self, state: Any) -> Any:
        """The newest saved state, laid out like `state`; or `state` if there is none."""
        if (update := self._states.latest_step()) is not None:
            wanted = {"state": ocp.args.StandardRestore(state), "history": ocp.args.JsonRestore()}
            restoring = self._aside(self._states.restore, update, args=ocp.args.Composite(**wanted))
            try:
                saved = restoring.result()
            except Exception as error:
                raise InputError(
                    f"The checkpoint in {self._folder / 'state'} is incomplete or damaged. Copy it "
                    f"whole, or delete that folder to train from the start ({error!s:.120})."
                ) from None
            files.check_version(saved["history"], VERSION, str(self._folder / "state"))
            state, self.history = saved["state"], History(**saved["history"]["history"])
        if self.is_writer:
            resumed_at = len(self.history.losses) + 1
            from tensorboardX import SummaryWriter  # It imports PyTorch, if that is installed.

            self._board = SummaryWriter(
                str(self._folder / _BOARD), purge_step=resumed_at, flush_secs=10
            )
        return state

    def announce_board(self) -> None:
        if self.is_writer:
            _log.info(
                "To watch the curves: tensorboard --logdir %s",
                shlex.quote(str(self._folder / _BOARD)),
            )

    def log(self, group: str, metrics: dict[str, Any]) -> None:
        for name, number in metrics.items():
            if self._board is not None and number is not None:
                self._board.add_scalar(f"{group}/{name}", number, len(self.history.losses))

    def log_update(self, loss: float, norm: float, rate: float, speed: float) -> str:
        """Returns the figures in words."""
        figures = {"learning_rate": rate, "tokens_per_second": speed}
        self.log("train", {"loss": loss, "gradient_norm": norm, **figures})
        return f"loss {loss:.4g}, rate {rate:.2g}, {speed:,.0f} tokens/s"

    def log_validation(self, scores: dict[str, Any]) -> None:
        self.log("validation", scores)
        shown = (f"{name} {score:.3f}" for name, score in scores.items() if score is not None)
        _log.info("train: validation at update %d: %s.", len(self.history.losses), ", ".join(shown))

    def save(self, state: Any) -> None:
        history = {"version": VERSION, "history": dataclasses.asdict(self.history)}
        parts = {"state": ocp.args.StandardSave(state), "history": ocp.args.JsonSave(history)}
        update = len(self.history.losses)
        self._aside(self._states.save, update, args=ocp.args.Composite(**parts)).result()
        self.write_history()

    def write_history(self) -> None:
        if self.is_writer:
            self.history.write(self._folder)

    def close(self) -> None:
        with self._cleanup:
            self._states.close()
            if self._board is not None:
                self._board.close()


def read_history(model: Path) -> dict[str, Any]:
    path = model / HISTORY
    return files.read_versioned(path, VERSION) if path.exists() else {}


def warnings_about(model: Path) -> list[str]:
    return (read_history(model).get("report") or {}).get("warnings", [])


def is_doubted(model: Path) -> bool:
    """Returns whether `train` doubted a model. Before that was recorded, any warning counts."""
    report = read_history(model).get("report") or {}
    return report.get("doubted", bool(report.get("warnings")))


def is_finished(model: Path) -> bool:
    return (model / checkpoint.CARD).exists() and bool(read_history(model).get("report"))


def has_state(model: Path) -> bool:
    return any((model / "state").glob("[0-9]*"))


def reopen(model: Path) -> None:
    """Marks a finished training as one that has more to do."""
    files.write_json(model / HISTORY, read_history(model) | {"report": None})
