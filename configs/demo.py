"""Two minutes of TextCraft. Needs no key, GPU or Java."""

import amc_jax
from amc_jax.defaults import default


def get_config():
    config = amc_jax.get_config("textcraft_small")
    config.methods = default(
        ("retry", "retry_longer", "best_of_n", "amc", "amc_plus", "auto"),
        second=("retry", "best_of_n", "amc", "amc_plus", "auto"),
        was=("single", "best_of_n", "uniform", "amc", "amc_plus"),
    )
    return config
