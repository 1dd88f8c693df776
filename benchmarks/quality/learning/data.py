"""What every learner is given, and the states on which all are scored."""

import random
from pathlib import Path
from typing import NamedTuple

import numpy as np

from amc_jax import Trajectory
from amc_jax.trajectory import Rollout
from benchmarks.quality.learning.games import FIRST_TASK, Game

TASKS, ATTEMPTS = 100, 4
SCORED_TASKS, SCORED_STEPS = 150, 2


class Point(NamedTuple):
    """A model's values for the scored states, after so many CPU seconds of training."""

    seconds: float
    values: list[float]


def training_attempts(game: Game) -> list[Rollout]:
    return [Rollout(game.attempt(task, seed)) for task in range(TASKS) for seed in range(ATTEMPTS)]


def scored_states(game: Game, split: str) -> list[Trajectory]:
    """Of unseen tasks, at steps drawn for each. Attempts that are over by then are left out."""
    states = []
    for task in range(FIRST_TASK[split], FIRST_TASK[split] + SCORED_TASKS):
        attempts = [game.attempt(task, seed) for seed in range(ATTEMPTS)]
        for step in random.Random(task).sample(range(game.horizon), SCORED_STEPS):
            states += [attempt.until(step) for attempt in attempts if step < len(attempt.steps)]
    return states


def true_values(game: Game, states: list[Trajectory]) -> np.ndarray:
    return np.array([game.true_value(state) for state in states])


def first_layers(backbone: str, layers: int, folder: Path) -> Path:
    """Saves a model's first layers as a model of their own."""
    if not (folder / "tokenizer.json").exists():
        import transformers

        config = transformers.AutoConfig.from_pretrained(backbone, num_hidden_layers=layers)
        transformers.logging.set_verbosity_error()  # It would list the layers that are left out.
        model = transformers.AutoModelForCausalLM.from_pretrained(backbone, config=config)
        model.save_pretrained(folder)
        transformers.AutoTokenizer.from_pretrained(backbone).save_pretrained(folder)
    return folder
