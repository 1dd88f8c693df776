"""What wrote this sample: seven tasks, and an eighth that a cap ended."""

import amc_jax
from tests.support import vault


class Short(vault.Vault):
    version = 1

    def step(self, action):
        observation, _, _ = super().step(action)
        return (
            observation,
            float(self.pulls == 3 and self.right >= 2 + self.task % 2),
            self.pulls == 3,
        )


def opened(folder, policy=vault.puller):
    return amc_jax.Solver(Short, policy, folder, clicks, attempts=4, max_steps=3)


def clicks(states):
    return [state.observations.count("It clicks.") - len(state.steps) for state in states]
