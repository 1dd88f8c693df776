"""Trains a value by TD(λ), and compares it with Best-of-N and an oracle. The agent is a stand-in."""
import os
import sys
from pathlib import Path

import numpy as np
import optax
from flax import nnx
from scipy import stats

import amc_jax
from amc_jax import cli

STEPS, LAMBDA = 7, 0.7

def oracle(states):  # The chance that the stand-in goes up often enough in the steps that are left.
    return [stats.binom.sf(5 - s.actions.count("up"), STEPS - len(s.steps), 0.7) for s in states]

def lambda_returns(attempt, values):
    later, returns = 0.0, []
    for reward, value in zip(attempt.rewards[::-1], [0, *values[:0:-1]], strict=True):
        returns.append(later := reward + LAMBDA * later + (1 - LAMBDA) * value)
    return returns[::-1]

@nnx.jit(graph_updates=False)
def update(network, optimiser, packed, targets):
    grads = nnx.grad(lambda net: ((net(packed, remat=False) - targets) ** 2).mean())(network)
    optimiser.update(network, grads)

if __name__ == "__main__":
    ladder = Path(__file__).with_name("ladder.py")
    config = {"env.name": f"{ladder}:Ladder", "policy.function": f"{ladder}:policy", "seeds": 1}
    config |= {"env.task_count": 400, "env.max_reward": 1, "collect.limit": 4}
    config |= {"search.max_steps": STEPS, "search.particles": 3, "search.resample_at": "1,2,3,4,5,6"}
    attempts = amc_jax.read_logs(amc_jax.collect(config, "runs/td"))
    backbone = sys.argv[1] if sys.argv[1:] else "HuggingFaceTB/SmolLM2-135M-Instruct"
    network = amc_jax.ValueNetwork.from_pretrained(backbone, pooling="last")
    rates = optax.cosine_decay_schedule(0.03 / network.head.weight.size**0.5, 60)
    optimiser = nnx.Optimizer(network, optax.adam(rates), wrt=nnx.LoRAParam)
    packed = network.pack([a.until(step) for a in attempts for step in range(len(a.steps))])
    for _ in range(60):
        values = np.split(np.asarray(network(packed)), np.cumsum([len(a.steps) for a in attempts]))
        update(network, optimiser, packed, np.concatenate([*map(lambda_returns, attempts, values)]))
    network.save("runs/td-value")
    config |= {"methods": "best_of_n,amc", "search.beta": 0.1, "evaluate.checkpoint": "runs/td-value"}
    config["sweep.evaluate.checkpoint"] = f"{os.path.relpath(__file__)}:oracle"
    sys.exit(cli.main(["sweep", "--workdir=runs/td", *(f"--config.{k}={v}" for k, v in config.items())]))
