"""Small tasks that show whose answer a result is, and a policy that counts what it is paid for."""

import collections
import copy
import random
from unittest import mock

import amc_jax


class Echo:
    """One step, which always wins and tells the task."""

    max_reward = 1.0
    blocking = False

    def reset(self, task):
        self.task = task
        return "Say something."

    def step(self, action):
        return repr(getattr(self.task, "secret", self.task)), 1.0, True


class Coin:
    """Two steps. A task that starts with "hard" cannot be won."""

    max_reward = 1.0
    blocking = False

    def reset(self, task):
        self.task, self.tosses = task, []
        return f"Toss for {task}."

    def step(self, action):
        self.tosses = [*self.tosses, action]
        done = len(self.tosses) == 2
        won = self.tosses == ["heads"] * 2 and not str(self.task).startswith("hard")
        return f"{action} for {self.task}", float(won), done

    def fork(self):
        return copy.copy(self)


class Tosser:
    def __init__(self):
        self.paid = collections.Counter()

    async def __call__(self, messages, *, seed):
        self.paid[seed, str(messages)] += 1
        return random.Random(seed).choice(["heads", "tails"])

    @property
    def calls(self):
        return self.paid.total()


def never(messages):
    raise AssertionError("The policy must not be called.")


def solver(make_env=Coin, policy=None, folder=None, **options):
    """All its policy functions count as one, so that `never` can show that nothing is asked."""
    with mock.patch("amc_jax.solver.solver._digest_of_policy", return_value=""):
        return amc_jax.Solver(make_env, policy or Tosser(), folder, **{"attempts": 5} | options)
