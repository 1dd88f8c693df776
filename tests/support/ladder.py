"""A toy task for whole runs: climb three rungs."""

import json
import random

from amc_jax.trajectory import Rollout, Step, Trajectory


class Ladder:
    tasks = range(16)
    max_reward = 1.0
    blocking = False
    replayable = True

    def reset(self, task):
        self.height = 0
        return f"Climb ladder {task}."

    def step(self, action):
        self.height = max(0, self.height + {"up": 1, "down": -1}.get(action, 0))
        return f"On rung {self.height}.", float(self.height == 3), self.height == 3


class Escalator(Ladder):
    """Only waiting gets one up."""

    def step(self, action):
        return super().step("up" if action == "wait" else "wait")


def climber(messages, *, seed):
    return f"Action: {random.Random(seed).choice(['up', 'wait', 'down'])}"


def play(task, actions):
    env = Ladder()
    trajectory = Trajectory(task, env.reset(task))
    for action in actions:
        if not trajectory.done:
            observation, reward, done = env.step(action)
            trajectory = trajectory.then(
                Step(f"Action: {action}", action, observation, reward), done
            )
    return trajectory


def rollouts(tasks=12, samples=12):
    rng = random.Random(0)
    return [
        Rollout(play(task, rng.choices(["up", "up", "wait", "down"], k=6)))
        for task in range(tasks)
        for _ in range(samples)
    ]


def config(server=None, **changes):
    """Dotted keys are written with two underscores."""
    keys = {
        "env.name": "tests.support.ladder:Ladder",
        "methods": "best_of_n,uniform",
        "seeds": 2,
        "search.particles": 4,
        "search.max_steps": 6,
        "search.resample_at": "2,4",
        "collect.samples": 16,
        "value.width": 32,
        "value.layers": 1,
        "value.cache_mb": 8,
        "train.learning_rate": 1e-2,
        "train.row_tokens": 128,
        "train.epochs": 1,
    }
    if server is None:
        keys["policy.function"] = "tests.support.ladder:climber"
    else:
        keys |= {"policy.model": "toy", "policy.base_url": server.url}
    return keys | {key.replace("__", "."): value for key, value in changes.items()}


def local_config(model, **changes):
    local = {"policy__function": "", "policy__local": model, "policy__cache_mb": 8}
    return config(**local | {"policy__max_tokens": 6, "seeds": 1} | changes)


def flags(keys):
    return [f"--config.{key}={value}" for key, value in keys.items()]


def records(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def outcomes(folder):
    """All that a run's episodes did, without what they cost."""
    stored = records(folder / "episodes.jsonl")
    return {
        (e["row"], e["seed"], e["task"]): (e["rewards"], e["weights"], e["tree"]) for e in stored
    }
