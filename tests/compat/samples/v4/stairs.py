"""What the solver's folder beside this file was asked. Its code is part of the sample."""

import functools
import random

import amc_jax

MOVES = ("up", "up", "wait", "down")
resets = 0


class Stairs:
    max_reward = 1.0

    def __init__(self, height):
        self.height = height

    def reset(self, task):
        global resets
        resets += 1
        self.step_number = 0
        return f"Climb stairs {task}."

    def step(self, action):
        self.step_number = max(0, self.step_number + {"up": 1, "down": -9}.get(action, 0))
        is_up = self.step_number == self.height
        return f"On step {self.step_number}.", float(is_up), is_up


def climb(messages, seed):
    return f"Action: {random.Random(seed).choice(MOVES)}"


def solver(policy, folder, height=4):
    make_env = functools.partial(Stairs, height=height)
    return amc_jax.Solver(make_env, policy, folder, attempts=3, max_steps=6)
