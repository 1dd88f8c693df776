"""The host's work for each token that a local policy writes, beside another checkout's.

240 chats of about 1,250 tokens wait for a tiny model. The time spent on the model is left out.
"""

import argparse
import asyncio
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import amc_jax
from amc_jax.backbone import packing, prefix_cache, slots
from amc_jax.protocols import Request
from measuring import machine, ratio_text

CHATS, LETTERS, REPLY_TOKENS = 240, 1250, 40
PLANNING = (
    (packing, "pack"),
    (prefix_cache, "prefix_hashes"),
    (slots.Slots, "claim"),
    (prefix_cache.PrefixCache, "_chunk"),
)


def milliseconds_a_step(model: str) -> float:
    spent: list[tuple[str, float]] = []

    def timed(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any, **keywords: Any) -> Any:
            started, result = time.perf_counter(), function(*args, **keywords)
            spent.append((function.__name__, time.perf_counter() - started))
            return result

        return call

    for owner, name in PLANNING:
        setattr(owner, name, timed(getattr(owner, name)))
    policy = amc_jax.LocalPolicy(model, max_tokens=REPLY_TOKENS, cache_mb=8)
    policy._writer._format.stops = frozenset()
    rng = np.random.default_rng(0)

    async def ask(count: int) -> None:
        texts = ("".join(rng.choice(list("qzxjv"), LETTERS)) for _ in range(count))
        chats = ([{"role": "user", "content": text}] for text in texts)
        await asyncio.gather(*(policy.sample(Request(c, (i,))) for i, c in enumerate(chats)))

    asyncio.run(ask(CHATS // 10))  # Compiles.
    spent.clear()
    asyncio.run(ask(CHATS))
    return 1e3 * sum(taken for _, taken in spent) / sum(name == "claim" for name, _ in spent)


def in_checkout(checkout: Path, model: str) -> float:
    variables = os.environ | {"PYTHONPATH": str(checkout.resolve())}
    return float(subprocess.check_output([sys.executable, __file__, model], env=variables))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help="the folder of a tiny model, as the tests make them")
    parser.add_argument("--beside", type=Path, help="a checkout of another commit")
    options = parser.parse_args()
    if not options.beside:
        print(milliseconds_a_step(options.model))
        sys.exit()
    checkouts = Path(__file__).parents[1], options.beside
    ours, theirs = np.array(
        [[in_checkout(c, options.model) for c in checkouts] for _ in range(3)]
    ).T
    print(machine())
    print(f"{np.median(ours):.1f} ms against {np.median(theirs):.1f}: {ratio_text(ours, theirs)}")
