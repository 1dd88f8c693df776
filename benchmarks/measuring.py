"""What the benchmarks share."""

import contextlib
import multiprocessing
import os
import platform
import statistics
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import psutil

_STARTED: list[Iterator[Any]] = []


def seconds(function: Callable[[], Any]) -> float:
    started = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - started


def times_in_turn(functions: list[Callable[[], Any]], repeats: int) -> list[Sequence[float]]:
    """The rivals take turns, so that a slow spell of the machine falls on all of them."""
    rounds = [[seconds(function) for function in functions] for _ in range(repeats)]
    return list(zip(*rounds, strict=True))


def median_times(functions: list[Callable[[], Any]], repeats: int) -> list[float]:
    return [statistics.median(times) for times in times_in_turn(functions, repeats)]


def ratio_text(numerators: Iterable[float], denominators: Iterable[float]) -> str:
    """The median of the runs' ratios, with their range."""
    ratios = [a / b for a, b in zip(numerators, denominators, strict=True)]
    return f"{statistics.median(ratios):.2f}x ({min(ratios):.2f} to {max(ratios):.2f})"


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


@contextlib.contextmanager
def compile_time() -> Iterator[Callable[[], float]]:
    """Gives a function for the seconds in which JAX traced, lowered or compiled in the block."""
    spans: list[tuple[float, float]] = []

    def record(event: str, start: float, end: float, **details: Any) -> None:
        spans.append((start, end))

    def covered() -> float:
        """The spans nest, and two threads may compile at once."""
        total = reached = 0.0
        for start, end in sorted(spans):
            total, reached = total + max(0, end - max(start, reached)), max(reached, end)
        return total

    jax.monitoring.register_event_time_span_listener(record)
    try:
        yield covered
    finally:
        jax.monitoring.unregister_event_time_span_listener(record)


def machine() -> str:
    device = jax.devices()[0].device_kind
    return f"{os.cpu_count()} {platform.machine()} cores, JAX {jax.__version__} on {device}"


def in_new_process(function: Callable[..., Any], *args: Any) -> Any:
    with _new_process() as process:
        return process.submit(function, *args).result()


@contextlib.contextmanager
def stepped(generator: Callable[[], Iterator[Any]]) -> Iterator[Callable[[], Any]]:
    """Runs `generator` in a new process. Each call gives its next result."""
    with _new_process() as process:
        yield lambda: process.submit(_advance, generator).result()


def _new_process() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def _advance(generator: Callable[[], Iterator[Any]]) -> Any:
    if not _STARTED:
        _STARTED.append(generator())
    return next(_STARTED[0])
