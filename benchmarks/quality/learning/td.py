"""TD(λ) against plain returns, in one loop of the kind that a user writes with `pack`."""

import argparse
import random
from pathlib import Path

import numpy as np
import optax
from flax import nnx

import amc_jax
from benchmarks import measuring
from benchmarks.quality.learning import data
from benchmarks.quality.learning.__main__ import Truth, with_margin
from benchmarks.quality.learning.games import GAMES, Game

EPOCHS, BATCH = 3, 8
HEAD_RATE, LORA_RATE = 1e-2, 1e-3


def lambda_returns(rewards: list[float], values: np.ndarray, decay: float) -> list[float]:
    later, returns = 0.0, []
    for reward, value in zip(rewards[::-1], [0, *values[:0:-1]], strict=True):
        returns.append(later := reward + decay * later + (1 - decay) * value)
    return returns[::-1]


@nnx.jit(graph_updates=False)
def update(network: amc_jax.ValueNetwork, optimiser: nnx.Optimizer, packed, targets, mask) -> None:
    def loss(network: amc_jax.ValueNetwork):
        return (mask * (network(packed, remat=False) - targets) ** 2).sum() / mask.sum()

    optimiser.update(network, nnx.grad(loss)(network))


def train(game: Game, backbone: Path, split: str, decay: float) -> data.Point:
    attempts, rng = [r.trajectory for r in data.training_attempts(game)], random.Random(0)
    network = amc_jax.ValueNetwork.from_pretrained(backbone, briefing=game.briefing)
    updates = EPOCHS * len(attempts) // BATCH
    rates = {"head": HEAD_RATE, "backbone": LORA_RATE}
    adams = {k: optax.adam(optax.cosine_decay_schedule(rate, updates)) for k, rate in rates.items()}
    by_part = optax.partition(adams, lambda state: nnx.map_state(lambda path, _: path[0], state))
    optimiser = nnx.Optimizer(network, by_part, wrt=nnx.LoRAParam)
    for _ in range(updates):
        batch = rng.sample(attempts, BATCH)
        states = [attempt.until(step) for attempt in batch for step in range(len(attempt.steps))]
        spare = BATCH * game.horizon - len(states)  # Each number of states would be compiled.
        packed = network.pack(states + states[:1] * spare)
        values = np.asarray(network(packed)) if decay < 1 else np.zeros(len(states))
        by_attempt = np.split(values, np.cumsum([len(attempt.steps) for attempt in batch]))
        targets = [
            target
            for attempt, own in zip(batch, by_attempt, strict=False)
            for target in lambda_returns(attempt.rewards, own, decay)
        ]
        padded = np.pad([targets, [1.0] * len(targets)], [(0, 0), (0, spare)])
        update(network, optimiser, packed, *padded)
    return data.Point(
        0, np.asarray(network(network.pack(data.scored_states(game, split)))).tolist()
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--games", nargs="+", choices=GAMES, default=list(GAMES))
    parser.add_argument("--backbone", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    parser.add_argument("--split", choices=("validation", "test"), default="test")
    parser.add_argument("--decay", type=float, default=0.7, help="λ")
    parser.add_argument("--folder", type=Path, default=Path("runs/learning"))
    options = parser.parse_args()
    print(f"{measuring.machine()}. Every agent is a scripted stand-in.")
    backbone = data.first_layers(options.backbone, 4, options.folder / "backbone-4")
    for name in options.games:
        truth = Truth(game := GAMES[name](), options.split)
        plain, td = (
            truth.explained(train(game, backbone, options.split, decay))
            for decay in (1, options.decay)
        )
        print(
            f"{name}: plain returns explain {plain.mean():.3f} of the true value's variance, and "
            f"TD {td.mean():.3f}: {with_margin(td - plain)}.",
            flush=True,
        )


if __name__ == "__main__":
    main()
