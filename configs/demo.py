"""A few minutes of TextCraft. Needs no key, GPU or Java."""

import amc_jax


def get_config():
    config = amc_jax.get_config("textcraft_small")
    config.env.min_train_depth = 3
    config.methods = ("single", "best_of_n", "uniform", "amc", "amc_plus")
    config.seeds = 2
    config.train.pairs_per_task = 32
    return config
