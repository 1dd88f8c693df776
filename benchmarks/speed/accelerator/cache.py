"""Tokens computed over tokens needed, when several searches share one card's cache.

The counts depend only on how many tokens the cache holds. So a tiny model on the CPU gets as many
as Llama-3.1-8B would have on each card.
"""

import argparse
import asyncio
import math

import jax.numpy as jnp
from tabulate import tabulate

from amc_jax.backbone import packing, prefix_cache, sharding
from amc_jax.training import memory
from amc_jax.value.batching import Batched
from amc_jax.value.scoring import DecoderValue
from amc_jax.value.settings import ValueSettings
from benchmarks.speed.accelerator.targets import TARGETS, USABLE_SHARE
from benchmarks.speed.decoder import models, ours
from benchmarks.speed.decoder.workload import Workload


def slots_on(card: str) -> int:
    spec, mesh = models.spec_of("llama-3.1-8b"), sharding.default_device_mesh()
    free = USABLE_SHARE * TARGETS[card].memory - memory.weight_bytes(spec, jnp.bfloat16, mesh)
    return prefix_cache.capacity_for(spec, jnp.bfloat16, ValueSettings().cache_mb, int(free))


def computed_over_needed(work: Workload, slots: int) -> float:
    """Each search asks for its particles' values at each check, and waits for them."""
    spec, mesh = models.spec_of("tiny"), sharding.default_device_mesh()
    network = ours.random_network(spec, work, mesh)
    token_bytes = prefix_cache.token_bytes(spec, network.backbone.embedding.dtype)
    value = DecoderValue(network, mesh, math.ceil(slots * token_bytes / 2**20))
    requests = work.requests("at its checks")

    async def search(batched: Batched, task: int) -> None:
        for states in requests:
            await batched([state for state in states if state.task == task])

    async def searches() -> None:
        batched = Batched(value, has_cache=True)
        await asyncio.gather(*(search(batched, task) for task in range(work.searches)))

    asyncio.run(searches())
    needed = packing.pack([network.encoder.state(s) for states in requests for s in states])
    return value.scorers[0].cache.computed_tokens / len(needed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", type=int, default=8)
    tasks, rows = parser.parse_args().tasks, []
    for card in ("rtx-4090", "2x-rtx-6000-ada", "h100"):
        slots = slots_on(card)
        row = {"card": TARGETS[card].name, "tokens in the cache": slots}
        for name, checks in (("steps 4 and 12", (4, 12)), ("every other step", range(2, 20, 2))):
            work = Workload(searches=tasks, checks=tuple(checks))
            row[f"checks at\n{name}"] = round(computed_over_needed(work, slots), 2)
        rows.append(row)
    print(tabulate(rows, "keys"))


if __name__ == "__main__":
    main()
