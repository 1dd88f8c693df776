"""`amc-jax logs`: what some logs hold, what a shared budget saves, and if steering may help."""

import collections
import math
import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np

from amc_jax.chat.messages import calls_in, message_of
from amc_jax.commands.logs import replay, savings
from amc_jax.logs.entries import Billing
from amc_jax.logs.reading import Logs
from amc_jax.policies.billing import tokens_by_call
from amc_jax.training import advice
from amc_jax.training.linear import fitting
from amc_jax.training.linear import trainer as linear_trainer
from amc_jax.trajectory import Trajectory, reaches, without_middle
from amc_jax.value.text import Template

_LEAST_TASKS = 10
# Folds share their training data, so an interval that only just clears a half proves little.
_CLEARLY_BETTER = 0.55
_WIDE = 0.15
_SHOWN_STEPS, _SHOWN_CHARS = 4, 300

Billed = list[list[tuple[Trajectory, Billing]]]  # By task.


def analyse(logs: Logs, max_reward: float | None = None) -> Iterator[str]:
    """Yields the paragraphs of the analysis, the slowest last."""
    billed = by_task(logs)
    tasks = [[trajectory for trajectory, _ in task] for task in billed]
    top = full_score(tasks) if max_reward is None else max_reward
    formats = collections.Counter(logs.formats.values())
    yield "\n".join(
        [f"Files: {', '.join(f'{n} x {name}' for name, n in formats.items())}.", *logs.notes]
    )
    yield _example(max(tasks, key=len)[0])
    yield "\n".join(_counts(tasks, top))
    yield from _mixed_models(billed)
    yield _savings(billed, top)
    fit = fitting.fit(tasks)
    report = advice.advice([0, 1], linear_trainer.shares_right(fit) if fit else {})
    if fit and report["ranking"] is not None:
        yield (
            f"A linear model ranks {advice.in_words(report)}.\n"
            "Only states from which both attempts go on are compared."
        )
    yield _solver_replay(billed, top)
    yield f"Verdict: {verdict(report)}"


def by_task(logs: Logs) -> Billed:
    tasks = collections.defaultdict(list)
    for (trajectory, branch_at), billing in zip(logs.rollouts, logs.billings, strict=True):
        if branch_at is None:
            tasks[trajectory.task].append((trajectory, billing))
    return list(tasks.values())


def full_score(tasks: list[list[Trajectory]]) -> float:
    highest = max(trajectory.total_reward for task in tasks for trajectory in task)
    return highest if highest > 0 else 1.0


def tokens_of(trajectory: Trajectory, billing: Billing) -> float:
    return billing.tokens or sum(tokens_by_call(trajectory, billing.system_prompt))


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


def _mixed_models(billed: Billed) -> Iterator[str]:
    models = [{billing.model for _, billing in task} - {""} for task in billed]
    if mixed := [names for names in models if len(names) > 1]:
        names = without_middle(", ".join(sorted(set().union(*mixed))), _SHOWN_CHARS)
        yield (
            f"Warning: {len(mixed):,} tasks have attempts by different models ({names}). The "
            "figures below then mix those models, and a value may only be telling them apart. "
            "Read one model's logs at a time."
        )


def _savings(billed: Billed, top: float) -> str:
    billings = [billing for task in billed for _, billing in task]
    is_priced = all(billing.dollars for billing in billings)
    tasks = [
        [
            savings.Attempt(
                reaches(t.total_reward, top), (b.dollars or 0) if is_priced else tokens_of(t, b)
            )
            for t, b in task
        ]
        for task in billed
    ]
    if len(tasks) < _LEAST_TASKS or not (found := savings.replay(tasks)):
        return (
            f"A shared budget cannot be replayed here. That takes {_LEAST_TASKS} tasks, and some "
            f"that failed {savings.TRIES} times and were tried again."
        )
    mean, low, high = found
    estimated = 0 if is_priced else sum(billing.tokens is None for billing in billings)

    def money(share: float) -> str:
        total = share * mean.cost * len(tasks)
        return (
            f"${total:,.2f}" if is_priced else f"{'about ' if estimated else ''}{total:,.0f} tokens"
        )

    lines = [
        f"Trying each task up to {savings.TRIES} times would solve {mean.solved:.0%} for "
        f"{money(1)}.",
        f"One shared budget, as in Solver.solve_all, would solve as many for "
        f"{money(mean.cost_share)}. The saving is {1 - mean.cost_share:.0%} (95% interval: "
        f"{1 - high.cost_share:.0%} to {1 - low.cost_share:.0%}), or {1 - mean.retry_share:.0%} of "
        "what the retries cost.",
        f"For the same cost it would solve {mean.solved + mean.gain:.0%}, a gain of "
        f"{100 * mean.gain:.1f} points (95% interval: {100 * low.gain:.1f} to "
        f"{100 * high.gain:.1f}).",
    ]
    if estimated:
        lines.append(f"The tokens of {estimated:,} attempts are estimated from their text.")
    if savings.is_from_a_retry_loop(tasks):
        lines.append("These look like a retry loop's attempts, so each task's win is kept last.")
    return "\n".join(lines)


def _solver_replay(billed: Billed, top: float) -> str:
    outcomes = [
        [savings.Attempt(reaches(t.total_reward, top), 0) for t, _ in task] for task in billed
    ]
    tasks = [[billed_attempt(*attempt) for attempt in task] for task in billed]
    is_usable = len(tasks) >= _LEAST_TASKS and not savings.is_from_a_retry_loop(outcomes)
    if not (found := is_usable and replay.replay(tasks, top)):
        return (
            f"A Solver cannot be replayed here. That takes {_LEAST_TASKS} tasks, each with "
            f"{replay.LEAST_ATTEMPTS} attempts that did not stop at a win."
        )
    gain = "{:+.3f} (95% interval: {:+.3f} to {:+.3f})".format
    verdict = "So giving up pays." if found.over_retrying.low > 0 else "That is no clear gain."
    return (
        f"A Solver with attempts={found.attempts} would earn a mean reward of {found.reward:.3f}, "
        f"for {found.tokens:,.0f} tokens a task.\n"
        f"Its gain over retrying at equal tokens is {gain(*found.over_retrying)}. {verdict}\n"
        f"Over retrying with the best step limit in hindsight, {found.best_limit}, it is "
        f"{gain(*found.over_limit)}. A replay leaves out what forks add."
    )


def billed_attempt(trajectory: Trajectory, billing: Billing) -> replay.BilledAttempt:
    """Splits an attempt's bill by the length of each call's text."""
    sizes = np.array(tokens_by_call(trajectory, billing.system_prompt), float) + 1
    scale = billing.tokens / sizes.sum() if billing.tokens and sizes.size else 1
    return replay.BilledAttempt(trajectory, scale * sizes)


def _example(trajectory: Trajectory) -> str:
    opening, history, newest = Template(layout="append").parts(trajectory)
    steps = history + newest
    shown = [without_middle(text, _SHOWN_CHARS) for text in [opening, *steps[:_SHOWN_STEPS]]]
    more = f"... and {len(steps) - _SHOWN_STEPS} more steps" if len(steps) > _SHOWN_STEPS else ""
    text = textwrap.indent(("".join(shown) + more).strip(), "  | ")
    return f"One attempt at task {trajectory.task!s:.60}, as the model sees it:\n{text}"


def _counts(tasks: list[list[Trajectory]], top: float) -> Iterator[str]:
    returns = [[trajectory.total_reward for trajectory in task] for task in tasks]
    everything = np.concatenate(returns)
    wins = [sum(reaches(reward, top) for reward in task) for task in returns]
    sizes = [len(task) for task in tasks]
    steps = [step for task in tasks for trajectory in task for step in trajectory.steps]
    calls = sum(len(calls_in(message_of(s.whole_reply))) for s in steps if s.details)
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
        among = (
            f" of the {len(chances):,} tasks with that many attempts"
            if len(chances) < len(tasks)
            else ""
        )
        yield f"Trying up to {tries} times would solve {np.mean(chances):.1%}{among}."
