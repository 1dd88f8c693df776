"""A scripted stand-in for a language model in SciWorld."""

import random

from amc_jax.envs.sciworld.env import parse_action
from amc_jax.envs.sciworld.jvm import Jvm
from amc_jax.protocols import Request, Sampler
from amc_jax.util import concurrency


class ScriptedScientist(Sampler):
    """A noisy follower of the simulator's gold path.

    With probability `skill` it takes the first gold action that it has not yet taken in order.
    Otherwise it takes any action of the gold path (40%), or one that does nothing (60%).
    """

    _IDLE = ("look around", "inventory", "wait1", "look at air", "read recipe", "open window")

    def __init__(self, jvm: Jvm, skill: float = 0.5) -> None:
        self._jvm = jvm
        self._skill = skill
        self._gold_paths: dict[int, list[str]] = {}

    async def sample(self, request: Request) -> list[str]:
        if request.task not in self._gold_paths:
            await concurrency.call(self._find_gold_path, request.task)
        gold = self._gold_paths[request.task]
        position = 0
        for message in request.messages:
            if message["role"] == "assistant" and position < len(gold):
                position += parse_action(message["content"]) == gold[position]
        actions = (self._action(gold, position, random.Random(seed)) for seed in request.seeds)
        return [f"Thought: This may help.\nAction: {action}" for action in actions]

    def _action(self, gold: list[str], position: int, rng: random.Random) -> str:
        if rng.random() < self._skill and position < len(gold):
            return gold[position]
        return rng.choice(gold if gold and rng.random() < 0.4 else self._IDLE)

    def _find_gold_path(self, task: int) -> None:
        with self._jvm.borrowed() as simulator:
            if task not in self._gold_paths:
                self._jvm.load(simulator, task, gold_path=True)
                self._gold_paths[task] = list(simulator.getGoldActionSequence())
