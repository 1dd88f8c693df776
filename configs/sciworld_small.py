"""SciWorld on a laptop, with a scripted policy and a small model. Needs Java."""

import amc_jax


def get_config():
    config = amc_jax.get_config()
    config.env.name = "sciworld"
    config.methods = (
        "single",
        "best_of_n",
        "uniform",
        "amc",
        "uniform_plus",
        "amc_plus",
        "no_fork",
    )
    config.search.resample_at = (4, 12)
    config.collect.samples = 8
    config.collect.limit = 160
    config.train.epochs = 1
    config.train.row_tokens = 2048
    config.train.validation_share = 0.1
    config.evaluate.limit = 24
    config.concurrency = 2  # Each live particle holds a simulator of about 12 MB.
    return config
