"""TextCraft on a laptop, with a scripted policy and a small model."""

import amc_jax


def get_config():
    config = amc_jax.get_config()
    config.env.name = "textcraft"
    config.methods = (
        "single",
        "retry",
        "best_of_n",
        "uniform",
        "amc",
        "uniform_plus",
        "amc_plus",
        "no_fork",
        "auto",
    )
    config.collect.samples = 13
    config.train.samples = 8
    return config
