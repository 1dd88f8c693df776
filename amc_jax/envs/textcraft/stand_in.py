"""A scripted stand-in for a language model in TextCraft. It reads only the conversation."""

import asyncio
import collections
import functools
import random
import re
from collections.abc import Callable

from amc_jax.envs.textcraft.env import parse_action
from amc_jax.envs.textcraft.planner import plan
from amc_jax.envs.textcraft.recipes import Recipe, plain_name
from amc_jax.protocols import Request, Sampler
from amc_jax.trajectory import Message

Inventory = tuple[tuple[str, int], ...]


class ScriptedCrafter(Sampler):
    """A scripted stand-in for a language model.

    Takes a useful action with probability `skill`, and otherwise a plausible one.

    The plausible action is a listed craft (50%), a listed ingredient (40%) or `inventory` (10%).
    """

    def __init__(self, skill: float = 0.2) -> None:
        self._skill = skill

    async def sample(self, request: Request) -> list[str]:
        await asyncio.sleep(0)  # Particles take turns, as they would while waiting on a server.
        return [self.reply(request.messages, seed) for seed in request.seeds]

    def reply(self, messages: list[Message], seed: int) -> str:
        chat = [message["content"] for message in messages if message["role"] != "system"]
        action = self.act(chat[0], lambda: _inventory(chat), random.Random(seed))
        return f"Thought: This may help.\nAction: {action}"

    def act(self, task_text: str, inventory: Callable[[], Inventory], rng: random.Random) -> str:
        if rng.random() < self._skill:
            return _useful_action(task_text, inventory())
        recipes, _ = _read_task(task_text)
        kind = rng.random()
        if kind < 0.5:
            return str(rng.choice(recipes))
        if kind < 0.9:
            name, count = rng.choice(rng.choice(recipes).inputs)
            return f"get {count} {name}"
        return "inventory"


@functools.lru_cache(maxsize=65536)
def _useful_action(task_text: str, inventory: Inventory) -> str:
    return next(iter(plan(*_read_task(task_text), dict(inventory))), "inventory")


@functools.lru_cache(maxsize=1024)
def _read_task(text: str) -> tuple[list[Recipe], str]:
    lines = re.findall(r"^craft (\d+) (.+) using (.+)$", text, re.MULTILINE)
    recipes = [Recipe(item, int(count), _inputs(inputs)) for count, item, inputs in lines]
    return recipes, text.rpartition("Goal: craft ")[2].strip().removesuffix(".")


def _inputs(text: str) -> tuple[tuple[str, int], ...]:
    return tuple((name, int(count)) for count, name in re.findall(r"(\d+) ([^,]+)", text))


def _inventory(chat: list[str]) -> Inventory:
    held: collections.Counter[str] = collections.Counter()
    for reply, observation in zip(chat[1::2], chat[2::2], strict=True):
        if gained := re.match(r"(Got|Crafted) (\d+) (.+)", observation):
            held[plain_name(gained[3])] += int(gained[2])
            if gained[1] == "Crafted":
                held.subtract(dict(_inputs(parse_action(reply).partition(" using ")[2])))
    return tuple(sorted((+held).items()))
