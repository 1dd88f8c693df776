"""Your own environment and policy, taken through collect, train and evaluate.

Run this file, or: amc-jax demo --config examples/help_desk.py
"""

import random

import amc_jax

PROCEDURE = ("find_order", "verify_customer", "reserve_stock", "ship_replacement")
TOOLS = (*PROCEDURE, "apologise")


class HelpDesk:
    """Each tool works only once the one before it has been called. Only the last one pays."""

    tasks = range(100, 160)
    max_reward = 1.0
    system_prompt = (
        f"Replace the broken item. Reply with `Action: TOOL`. Tools: {', '.join(TOOLS)}."
    )

    def reset(self, task):
        self.stage = 0
        return f"Order {task} arrived broken."

    def step(self, action):
        if action not in TOOLS:
            return f"There is no tool {action}.", 0.0, False
        if action != PROCEDURE[self.stage]:
            return "That had no effect.", 0.0, False
        self.stage += 1
        shipped = self.stage == len(PROCEDURE)
        return f"{action} succeeded.", float(shipped), shipped


def stand_in(messages, *, seed):
    """Guesses. Put a call to your own agent here, or set policy.model and policy.base_url."""
    return f"Action: {random.Random(seed).choice(TOOLS)}"


def get_config():
    config = amc_jax.get_config()
    config.env.name = f"{__file__}:HelpDesk"
    config.policy.function = f"{__file__}:stand_in"
    config.search.particles = 6
    config.search.max_steps = 8
    config.collect.samples = 32
    return config


if __name__ == "__main__":
    config, folder = get_config(), "runs/help_desk"
    print(amc_jax.check_env(HelpDesk, stand_in, task=100))
    amc_jax.collect(config, folder)
    amc_jax.train(config, folder)
    for name, method in amc_jax.evaluate(config, folder)["methods"].items():
        print(f"{name}: score {method['score']:.2f}, {method['policy_calls']:.0f} calls a task")
