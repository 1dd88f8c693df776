"""Weather with the paper's settings. Needs its server, a key and a GPU."""

import amc_jax


def get_config():
    config = amc_jax.get_config("webshop")
    config.env.name = "weather"
    config.methods = ("single", "best_of_n", "zero_shot", "amc")
    config.search.resample_at = (4,)
    return config
