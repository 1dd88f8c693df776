"""SciWorld with LoRA on SmolLM2-135M and a scripted policy. Needs Java, and no key or GPU."""

import amc_jax


def get_config():
    config = amc_jax.get_config("sciworld")
    config.methods = ("single", "best_of_n", "uniform", "amc")
    config.policy.model = "scripted"
    config.value.backbone = "HuggingFaceTB/SmolLM2-135M-Instruct"
    config.collect.limit = 20
    config.train.learning_rate = 3e-4  # At the paper's rate, so few updates would change nothing.
    config.train.epochs = 1
    config.train.validate_every = 7
    config.train.remat = "off"
    config.search.beta = 0.2  # At the paper's 1, this model's weights are nearly even.
    config.search.particles = 5
    config.evaluate.limit = 5
    config.seeds = 1
    config.concurrency = 2  # Each live particle holds a simulator of about 12 MB.
    return config
