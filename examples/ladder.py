"""A toy task with a scripted stand-in for its agent, which `value_network.py` learns to steer."""

import random


class Ladder:
    """Six rungs. Only reaching the top is rewarded."""

    def reset(self, task):
        self.rung = 0
        return "Climb."

    def step(self, action):
        self.rung += action == "up"
        return f"Rung {self.rung}.", float(self.rung == 6), self.rung == 6


def policy(messages, *, seed):
    return random.Random(seed).choices(["up", "wait"], [0.7, 0.3])[0]
