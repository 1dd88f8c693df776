"""WebShop with the paper's settings. Needs its server, a key and a GPU."""

import amc_jax


def get_config():
    config = amc_jax.get_config()
    config.env.name = "webshop"
    config.env.url = "http://127.0.0.1:36001"
    config.methods = ("single", "best_of_n", "zero_shot", "foa", "amc")
    config.policy.model = "gpt-6-luna"
    config.policy.reasoning_effort = "off"
    config.value.backbone = "meta-llama/Llama-3.2-11B-Vision-Instruct"
    config.value.pooling = "mean"
    config.train.keep = "best"
    config.evaluate.backbone_judges = True
    config.search.max_steps = 10
    config.search.resample_at = (6,)
    config.search.beta = 1.0
    config.search.stop_early = False
    config.collect.samples = 3
    return config
