"""Trains with its own loss and optimiser, steers with its own resampler, and compares two policies.

Run it from an empty folder. The policies are scripted stand-ins of two skills.
"""

import jax
import optax

import amc_jax
from amc_jax import cli


def huber(outputs, targets):
    return optax.huber_loss(outputs, targets, delta=0.5)


def lion(learning_rate):
    return optax.lion(learning_rate, weight_decay=0.1)


def flatter(key, weights, count):
    """Draws by the roots of the weights, so that more lineages survive."""
    return jax.random.categorical(key, jax.numpy.log(weights) / 2, shape=(count,))


if __name__ == "__main__":
    config = {"methods": "best_of_n,amc", "seeds": 2, "search.particles": 5, "value.layers": 1}
    config |= {"collect.samples": 8, "evaluate.limit": 6, "train.max_updates": 8}
    config |= {"train.loss": f"{__file__}:huber", "train.optimiser": f"{__file__}:lion"}
    config |= {"search.scheme": f"{__file__}:flatter", "train.learning_rate": 1e-3}
    for skill in (0.35, 0.5):
        for command in (amc_jax.collect, amc_jax.train, amc_jax.evaluate):
            command(config | {"policy.skill": skill}, f"runs/skill-{skill}")
    cli.main(["report", "runs/skill-0.35", "runs/skill-0.5"])
