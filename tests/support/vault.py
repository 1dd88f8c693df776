"""A toy task that retrying often fails: pull the right lever often enough."""

import copy
import dataclasses
import random

from amc_jax.protocols import derive_seed
from amc_jax.trajectory import Step, Trajectory

LEVERS = ("red", "green", "blue")
STEPS = 10


class Vault:
    tasks = range(160)
    max_reward = 1.0
    blocking = False

    def reset(self, task):
        self.task, self.pulls, self.right = task, 0, 0
        return f"Open vault {task}."

    def step(self, action):
        is_right = action == LEVERS[derive_seed(self.task, self.pulls) % 3]
        self.pulls, self.right = self.pulls + 1, self.right + is_right
        return self.sign(is_right, action), self.reward(is_right), self.pulls == STEPS

    def sign(self, is_right, action):
        return "It clicks." if is_right else "It thuds."

    def reward(self, is_right):
        return float(self.pulls == STEPS and self.right >= 7)

    def fork(self):
        return copy.copy(self)


class Silent(Vault):
    def sign(self, is_right, action):
        return ("It clicks.", "It thuds.")[derive_seed("noise", self.task, self.pulls, action) % 2]


class Reversing(Vault):
    def sign(self, is_right, action):
        return super().sign(is_right == (self.task < 60), action)


class Dense(Silent):
    def reward(self, is_right):
        return is_right / 7 * (self.right <= 7)


class Unspaced(Vault):
    def sign(self, is_right, action):
        return f"保险库{self.task}{'发出咔哒声' if is_right else '没有反应'}"


class Garbled(Vault):
    """No word is in two tasks, so only a model that reads letters can learn from it."""

    def sign(self, is_right, action):
        return f"{'click' if is_right else 'thud'}{self.task}x{self.pulls}"


async def puller(messages, *, seed):
    return f"Action: {random.Random(seed).choice(LEVERS)}"


def play(kind, task, actions):
    env = kind()
    trajectory = Trajectory(task, env.reset(task))
    for action in actions:
        observation, reward, done = env.step(action)
        trajectory = trajectory.then(Step(f"Action: {action}", action, observation, reward), done)
    return trajectory


def right_levers(task, count=STEPS):
    return [LEVERS[derive_seed(task, pull) % 3] for pull in range(count)]


def attempts(kind=Vault, tasks=30, each=12):
    """By a policy that is right more often than `puller`, so that most tasks have both outcomes."""
    rng = random.Random(0)

    def levers(task):
        return [lever if rng.random() < 0.3 else rng.choice(LEVERS) for lever in right_levers(task)]

    return [[play(kind, task, levers(task)) for _ in range(each)] for task in range(tasks)]


def shuffled(tasks, seed):
    """Each attempt ends with the reward of another one at its task."""
    rng = random.Random(seed)

    def ending(attempt, reward):
        last = dataclasses.replace(attempt.steps[-1], reward=reward)
        return dataclasses.replace(attempt, steps=(*attempt.steps[:-1], last))

    return [
        list(map(ending, task, rng.sample([t.total_reward for t in task], len(task))))
        for task in tasks
    ]


def config(kind="Vault", **changes):
    keys = {"env.name": f"tests.support.vault:{kind}", "search.max_steps": STEPS, "seeds": 1}
    keys["policy.function"] = "tests.support.vault:puller"
    return keys | {key.replace("__", "."): value for key, value in changes.items()}
