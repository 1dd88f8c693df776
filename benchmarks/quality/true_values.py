"""Nearly true values for the scripted stand-ins of TextCraft and SciWorld.

Each is the soft value, beta * log E[exp(future reward / beta)], which is what the method wants.
"""

import contextlib
import functools
import random
from typing import Any

import numpy as np
from scipy import special, stats

from amc_jax.envs.textcraft.env import TextCraft, _listed_recipes
from amc_jax.envs.textcraft.planner import plan
from amc_jax.envs.textcraft.stand_in import Inventory, ScriptedCrafter
from amc_jax.protocols import derive_seed
from amc_jax.trajectory import Trajectory

STEPS, ROLLOUTS, SKILL, SCIENTISTS_SKILL = 20, 24, 0.2, 0.5


def textcraft(suite: Any, agent: Any, beta: float, state: Trajectory) -> float:
    (env := TextCraft()).reset(state.task)
    for action in state.actions:
        env.step(action)
    win = chance(state.task, held(env), STEPS - len(state.steps))
    return soft_value([0, 1], [1 - win, win], beta)


def sciworld(suite: Any, agent: Any, beta: float, state: Trajectory) -> float:
    """From the stand-in's place on the gold path, since rollouts in the simulator are too slow.

    It leaves out that a stray action may spoil the experiment, or do a later part early.
    """
    gold, scores = gold_path(suite, agent, state.task)
    place = 0
    for action in state.actions:
        place += place < len(gold) and action == gold[place]
    advances = np.arange((left := STEPS - len(state.steps)) + 1)
    gains = (scores[(place + advances).clip(max=len(gold))] - state.total_reward).clip(min=0)
    return soft_value(gains, stats.binom.pmf(advances, left, SCIENTISTS_SKILL), beta)


def soft_value(gains: Any, chances: Any, beta: float) -> float:
    return beta * float(special.logsumexp(np.divide(gains, beta), b=chances))


@functools.cache
def gold_path(suite: Any, agent: Any, task: int) -> tuple[list[str], np.ndarray]:
    """Its actions, and the score after each number of them."""
    gold = agent._gold_paths[task][:STEPS]
    with contextlib.closing(suite.make()) as env:
        env.reset(task)
        return gold, np.cumsum([0, *(env.step(action)[1] for action in gold)])


@functools.cache
def chance(goal: str, inventory: Inventory, steps: int) -> float:
    """That the stand-in wins. Rollouts of a more skilful one are reweighted, as wins are rare."""
    rng, start = random.Random(derive_seed(goal, inventory, steps)), TextCraft()
    text, start._inventory = start.reset(goal), dict(inventory)
    needed = len(plan(_listed_recipes(goal), goal, dict(inventory)))
    skill = np.clip(needed / steps, SKILL, 0.95).item()

    def weighted_win() -> float:
        env, weight = start.fork(), 1.0
        for _ in range(steps):
            is_useful = rng.random() < skill
            weight *= SKILL / skill if is_useful else (1 - SKILL) / (1 - skill)
            if env.step(ScriptedCrafter(is_useful).act(text, lambda: held(env), rng))[2]:
                return weight
        return 0.0

    return min(1.0, float(np.mean([weighted_win() for _ in range(ROLLOUTS)])))


def held(env: TextCraft) -> Inventory:
    return tuple(sorted(env._inventory.items()))
