"""Movie with the paper's settings. Needs its server, a key and a GPU."""

import amc_jax


def get_config():
    config = amc_jax.get_config("weather")
    config.env.name = "movie"
    config.search.max_steps = 12
    config.search.resample_at = (6,)
    return config
