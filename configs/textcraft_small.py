"""TextCraft on a laptop, with a scripted policy and a small model."""

import amc_jax


def get_config():
    config = amc_jax.get_config()
    config.env.name = "textcraft"
    config.methods = "single,best_of_n,uniform,amc,uniform_plus,amc_plus,no_fork"
    config.collect.samples = 128
    config.train.learning_rate = 3e-3
    config.train.epochs = 1
    config.train.row_tokens = 2048
    config.train.validation_share = 0.1
    return config
