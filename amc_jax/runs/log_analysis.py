"""`amc-jax logs`: what some logs hold, and whether steering would help, before any call."""

import collections
import math
import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np

from amc_jax import chats
from amc_jax.logs.reading import Logs
from amc_jax.training import advice, linear, linear_trainer
from amc_jax.trajectory import Trajectory, reaches, without_middle
from amc_jax.value.text import Template

_LEAST_TASKS = 10
# Folds share their training data, so an interval that only just clears a half proves little.
_CLEARLY_BETTER = 0.55
_WIDE = 0.15
_SHOWN_STEPS, _SHOWN_CHARS = 4, 300


def analyse(logs: Logs, max_reward: float | None = None) -> Iterator[str]:
    """Paragraphs. The last takes longest."""
    by_task = collections.defaultdict(list)
    for trajectory, branch_at in logs.rollouts:
        if branch_at is None:
            by_task[trajectory.task].append(trajectory)
    tasks = list(by_task.values())
    formats = collections.Counter(logs.formats.values())
    yield "\n".join(
        [f"Files: {', '.join(f'{n} x {name}' for name, n in formats.items())}.", *logs.notes]
    )
    yield _example(max(tasks, key=len)[0])
    yield "\n".join(_counts(tasks, max_reward))
    fit = linear.fit(tasks)
    report = advice.advice([0, 1], linear_trainer.shares_right(fit) if fit else {})
    if fit and report["ranking"] is not None:
        yield (
            f"A linear model ranks {advice.in_words(report)}.\n"
            "Only states from which both attempts go on are compared."
        )
    yield f"Verdict: {verdict(report)}"


def verdict(report: dict[str, Any]) -> str:
    if report["tasks"] < _LEAST_TASKS:
        return (
            f"too little data to tell. {report['tasks']} tasks have a better and a worse attempt "
            f"of two steps or more, and it takes {_LEAST_TASKS}. A Solver gathers more as it goes."
        )
    low, high = report["ranking_interval"]
    if low >= _CLEARLY_BETTER:
        return (
            "steering is worth trying: the model tells better attempts from worse ones. Only real "
            "outcomes can show a gain, and Solver(..., logs=...) checks them as it goes. If these "
            "attempts are by different agents, the model may only be telling those apart."
        )
    if high - low > _WIDE and high >= 0.65:
        return "too little data to tell. The interval holds both chance and a useful model."
    return "no sign that steering would help. The model is not clearly better than chance."


def _example(trajectory: Trajectory) -> str:
    opening, history, newest = Template(layout="append").parts(trajectory)
    steps = history + newest
    shown = [without_middle(text, _SHOWN_CHARS) for text in [opening, *steps[:_SHOWN_STEPS]]]
    more = f"... and {len(steps) - _SHOWN_STEPS} more steps" * (len(steps) > _SHOWN_STEPS)
    text = textwrap.indent(("".join(shown) + more).strip(), "  | ")
    return f"One attempt at task {trajectory.task!s:.60}, as the model sees it:\n{text}"


def _counts(tasks: list[list[Trajectory]], max_reward: float | None) -> Iterator[str]:
    returns = [[trajectory.total_reward for trajectory in task] for task in tasks]
    everything = np.concatenate(returns)
    top = (
        max_reward if max_reward is not None else everything.max() if everything.max() > 0 else 1.0
    )
    wins = [sum(reaches(reward, top) for reward in task) for task in returns]
    sizes = [len(task) for task in tasks]
    steps = [step for task in tasks for trajectory in task for step in trajectory.steps]
    calls = sum(len(chats.calls_in(chats.message_of(s.whole_reply))) for s in steps if s.details)
    yield f"Tasks: {len(tasks):,}. Attempts: {sum(sizes):,} ({min(sizes)} to {max(sizes)} a task)."
    yield f"Steps: {len(steps):,}. Tool calls: {calls:,}. Mean reward: {everything.mean():.3f}."
    yield f"Success rate: {sum(wins) / len(everything):.1%}, where success is a reward of {top:g}."
    yield f"Tasks with mixed outcomes: {sum(max(task) - min(task) > 1e-9 for task in returns):,}."
    most = int(np.median(sizes))
    for tries in sorted({most, *(n for n in (2, 4, 8, 15, 60) if n < most)} - {1}):
        chances = [
            1 - math.comb(n - w, tries) / math.comb(n, tries)
            for n, w in zip(sizes, wins, strict=True)
            if n >= tries
        ]
        among = f" of the {len(chances):,} tasks with that many attempts" * (
            len(chances) < len(tasks)
        )
        yield f"Trying up to {tries} times would solve {np.mean(chances):.1%}{among}."
