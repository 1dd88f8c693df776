"""The authors' recipe, written from the paper's description, in transformers with PEFT.

One prompt for each state in the paper's layout, final states among them, a head that starts at
random, 32 shuffled states an update, and at most 3 epochs with a patience of 1 on correlation.
"""

import math
import random
import time
from pathlib import Path

import numpy as np
import torch
import transformers

from amc_jax import Trajectory
from amc_jax.training import examples
from amc_jax.training.settings import TrainSettings
from amc_jax.value.text import Template
from benchmarks.quality.learning import data
from benchmarks.quality.learning.games import Game
from benchmarks.speed.torch_peer import Peer

RATES = 1e-4, 3e-4, 1e-3
_EPOCHS, _STATES_PER_UPDATE = 3, 32
_STATES_PER_PASS = 8  # Sorted by length, so that little is padding.


def train(game: Game, backbone: Path, split: str, rate: float, dtype: str) -> list[data.Point]:
    """The best model so far, after each epoch. Scoring it against the truth is not timed."""
    torch.manual_seed(0)
    started = time.process_time()
    tokenizer = transformers.AutoTokenizer.from_pretrained(backbone)
    peer = Peer.untrained(backbone, dtype)

    def prompts(states: list[Trajectory]) -> list[list[int]]:
        return tokenizer(list(map(Template(game.briefing, "paper").render, states))).input_ids

    def labelled(tasks: examples.Tasks) -> list[tuple[list[int], float]]:
        attempts = [rollout.trajectory for task in tasks for rollout in task]
        states = [(a, a.until(step)) for a in attempts for step in range(len(a.steps) + 1)]
        targets = [attempt.total_reward - state.total_reward for attempt, state in states]
        return list(zip(prompts([state for _, state in states]), targets, strict=True))

    tasks = examples.split_by_task(data.training_attempts(game), TrainSettings())
    training, held_out = map(labelled, tasks)
    updates = _EPOCHS * math.ceil(len(training) / _STATES_PER_UPDATE)
    schedule = transformers.get_cosine_schedule_with_warmup(
        peer.optimiser_at(rate), updates // 10, updates
    )
    points: list[data.Point] = []
    best = -math.inf
    for epoch in range(_EPOCHS):
        random.Random(epoch).shuffle(training)
        for first in range(0, len(training), _STATES_PER_UPDATE):
            batch = training[first : first + _STATES_PER_UPDATE]
            peer.update(*zip(*batch, strict=True), _STATES_PER_PASS)
            schedule.step()
        texts, targets = zip(*held_out, strict=True)
        correlation = np.corrcoef(peer.score(texts, _STATES_PER_PASS), targets)[0, 1]
        seconds = time.process_time() - started
        if correlation <= best:
            return [*points, points[-1]._replace(seconds=seconds)]
        best = correlation
        values = peer.score(prompts(data.scored_states(game, split)), _STATES_PER_PASS)
        points.append(data.Point(seconds, values.tolist()))
        started = time.process_time() - seconds
    return points
