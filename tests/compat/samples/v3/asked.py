"""What the solver's folder beside this file was asked. Its code is part of the sample."""

import dataclasses

import amc_jax

GREETING = "Say the word."


@dataclasses.dataclass
class Ticket:
    title: str
    word: str = dataclasses.field(repr=False)


class Parrot:
    max_reward = 1.0

    def __init__(self, patience):
        self.patience = patience

    def reset(self, task):
        self.word = getattr(task, "word", "yes")
        return GREETING

    def step(self, action):
        return f"It was {self.word}.", float(action == self.word), True


def results(policy, folder):
    solver = amc_jax.Solver(lambda: Parrot(3), policy, folder, attempts=2, system_prompt="Go.")
    tasks = [7, 7, "text", {"a": [1, 2.5, None], "b": {"x", "y"}}, Ticket("t", "no")]
    return [*map(solver.solve, tasks), solver.solve(object(), key=("day", 3))]
