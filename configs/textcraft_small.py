"""TextCraft on a laptop, with a scripted policy and a small model."""

import amc_jax
from amc_jax.defaults import default  # Lets a run folder keep the values it started with.


def get_config():
    config = amc_jax.get_config()
    config.env.name = "textcraft"
    before = ("single", "best_of_n", "uniform", "amc", "uniform_plus", "amc_plus", "no_fork")
    config.methods = default(("single", "retry", *before[1:], "auto"), was=before)
    config.collect.samples = default(13, was=128)
    config.train.samples = default(8, was=0)
    config.train.learning_rate = default(config.train.learning_rate, was=3e-3)
    config.train.epochs = default(3, was=1)
    config.train.row_tokens = default(config.train.row_tokens, was=2048)
    config.train.validation_share = default(0.2, was=0.1)
    return config
