"""SciWorld with LoRA on SmolLM2-135M and a scripted policy. Needs Java, and no key or GPU."""

import amc_jax


def get_config():
    config = amc_jax.get_config()
    config.env.name = "sciworld"
    config.methods = ("single", "best_of_n", "uniform", "amc")
    config.value.backbone = "HuggingFaceTB/SmolLM2-135M-Instruct"
    config.collect.samples = 3
    config.collect.limit = 20
    config.train.max_updates = 3  # As many as a laptop makes in a minute or two.
    config.train.remat = "off"
    config.search.resample_at = (4, 12)
    config.search.stop_early = False
    config.search.particles = 5
    config.evaluate.limit = 5
    config.seeds = 1
    config.concurrency = 2  # Each live particle holds a simulator of about 12 MB.
    return config
