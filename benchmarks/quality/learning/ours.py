"""Our training with its defaults, the linear model, and a search with the value that they learn."""

import shutil
import time
from pathlib import Path
from typing import Any

import amc_jax
from amc_jax.training.linear import fitting
from amc_jax.training.settings import TrainSettings
from amc_jax.training.trainer import Trainer
from amc_jax.value.checkpoint import Checkpoint
from amc_jax.value.settings import ValueSettings
from amc_jax.value.text import Template
from benchmarks.quality.learning import data
from benchmarks.quality.learning.games import FIRST_TASK, Game

SEARCHED_TASKS = 400


def train(game: Game, backbone: Path, split: str, folder: Path) -> list[data.Point]:
    """The saved model after each validation, and at the end. The first is the head alone."""
    shutil.rmtree(folder, ignore_errors=True)  # A resumed training would have no true time.
    saves: list[tuple[float, Any]] = []

    class Watched(Trainer):
        def _validate(self, *arguments: Any) -> None:
            super()._validate(*arguments)
            saves.append((time.process_time() - started, self._best.model))

    started = time.process_time()
    value = ValueSettings(str(backbone))
    template = Template(game.briefing, "append")
    Watched(data.training_attempts(game), template, value, TrainSettings(), folder).run()
    saves.append((time.process_time() - started, Checkpoint.read(folder)))
    states = data.scored_states(game, split)
    models = {id(model): model for _, model in saves}
    values = {key: amc_jax.ValueModel(one, value)(states).tolist() for key, one in models.items()}
    return [data.Point(seconds, values[id(model)]) for seconds, model in saves]


def linear(game: Game, split: str) -> list[data.Point]:
    started, attempts = time.process_time(), [r.trajectory for r in data.training_attempts(game)]
    tasks = [attempts[i : i + data.ATTEMPTS] for i in range(0, len(attempts), data.ATTEMPTS)]
    model = amc_jax.ValueModel(fitting.fit(tasks).model, ValueSettings())
    seconds = time.process_time() - started
    return [data.Point(seconds, model(data.scored_states(game, split)).tolist())]


def search(game: Game, model: Path, split: str, particles: int, folder: Path) -> dict[str, Any]:
    """The rows of `amc-jax evaluate`, with all the defaults of the search but for N."""
    shutil.rmtree(folder, ignore_errors=True)
    name = f"{type(game).__module__}:{type(game).__name__}"
    config = {
        "env.name": name,
        "policy.function": f"{name}.stand_in",
        "tasks": range(FIRST_TASK[split], FIRST_TASK[split] + SEARCHED_TASKS),
        "methods": "best_of_n,uniform,amc",
        "seeds": 1,
        "search.particles": particles,
        "search.max_steps": game.horizon,
        "evaluate.checkpoint": model,
    }
    return amc_jax.evaluate(config, folder)["methods"]
