"""What the benchmarks share."""

import contextlib
import os
import platform
import statistics
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import psutil


def seconds(function: Callable[[], Any]) -> float:
    started = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - started


def median_times(functions: list[Callable[[], Any]], repeats: int) -> list[float]:
    """The rivals take turns, so that a slow spell of the machine falls on all of them."""
    rounds = [[seconds(function) for function in functions] for _ in range(repeats)]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


@contextlib.contextmanager
def resident_bytes(pid: int | None = None) -> Iterator[list[int]]:
    """Samples a process's resident memory into a list while the block runs."""
    process, stop = psutil.Process(pid), threading.Event()
    samples = [process.memory_info().rss]

    def watch() -> None:
        while not stop.wait(0.02):
            samples.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield samples
    finally:
        stop.set()
        watcher.join()


def machine() -> str:
    device = jax.devices()[0].device_kind
    return f"{os.cpu_count()} {platform.machine()} cores, JAX {jax.__version__} on {device}"
