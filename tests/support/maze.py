"""A toy task in which an attempt that takes a wrong turn goes in circles for ever."""

import random

from amc_jax.protocols import derive_seed

STEPS = 30


class Maze:
    """The first action decides. On the right way, the fourth step wins."""

    max_reward = 1.0
    blocking = False

    def reset(self, task):
        self.task, self.steps = task, 0
        return f"Leave maze {task}."

    def step(self, action):
        self.steps += 1
        if self.steps == 1:
            self.is_right = int(action) < (1, 3, 6)[derive_seed(self.task) % 3]
        won = self.is_right and self.steps == 4
        return f"Room {min(self.steps, 4)}.", float(won), won


class Queue(Maze):
    """The right way also takes a long wait, unless the task is one of the many easy ones."""

    def step(self, action):
        observation, _, _ = super().step(action)
        won = self.steps == 1 if self.task % 3 else self.is_right and self.steps == 20
        return observation, float(won), won


async def walker(messages, *, seed):
    return str(random.Random(seed).randrange(10))
