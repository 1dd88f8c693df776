"""A few minutes of TextCraft. Needs no key, GPU or Java."""

import amc_jax


def get_config():
    config = amc_jax.get_config("textcraft_small")
    config.methods = ("single", "best_of_n", "uniform", "amc", "amc_plus")
    return config
