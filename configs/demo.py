"""Two minutes of TextCraft. Needs no key, GPU or Java."""

import amc_jax


def get_config():
    config = amc_jax.get_config("textcraft_small")
    config.methods = ("retry", "retry_longer", "best_of_n", "amc", "amc_plus", "auto")
    return config
