"""Tests a user's value on logged attempts: does it tell the better ones early?"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from amc_jax.config.schema import Budget, Config
from amc_jax.errors import OutOfBudget, RunStopped
from amc_jax.policies import billing
from amc_jax.policies.billing import text_tokens
from amc_jax.protocols import Request
from amc_jax.search.weights import predict
from amc_jax.solver.values import GivenValue
from amc_jax.store.account import EpisodeAccount
from amc_jax.store.budget import Bill, Cap
from amc_jax.store.ledger import Ledger
from amc_jax.training.metrics import share_right
from amc_jax.trajectory import Trajectory
from amc_jax.util import concurrency, intervals
from amc_jax.value.judge import Judge, transcript

_WAYS = {"A quarter of the way": 0.25, "Half way": 0.5}
_DIGITS = 12  # A user's value may have any scale.
_REPLY_TOKENS = 300  # A guess at a judge's reply, for the estimate.

Task = Sequence[Trajectory]


def examine(value: Any, tasks: Sequence[Task], config: Config) -> Iterator[str]:
    """Yields paragraphs on a value. A judge's cost comes first, and it is asked under a cap."""
    usable = ([t for t in task if len(t.steps) > 1] for task in tasks)
    mixed = [task for task in usable if _is_mixed(task)]
    if len(mixed) < 2:
        yield "Your value was not tested. That takes two tasks with a better and a worse attempt."
        return
    states = {way: [_states(task, share) for task in mixed] for way, share in _WAYS.items()}
    cap = Cap(config.budget.tokens, config.budget.dollars)
    if isinstance(value, Judge):
        yield _cost(value, [s for each in states.values() for task in each for s in task], config)
        if not cap.is_set:
            yield "To spend that, set a cap: --config.budget.tokens=N or --config.budget.dollars=N."
            return
    account = EpisodeAccount(Ledger(None, Budget(), ()), "", [], cap=cap)
    shares = concurrency.run(_shares_right(GivenValue(value), account, mixed, states))
    lines = [_in_words(way, found) for way, found in shares.items() if len(found) > 1]
    if bill := isinstance(value, Judge) and Bill.of(account.usage):
        dollars = "" if bill.dollars is None else f" (${bill.dollars:,.2f})"
        lines.append(
            f"The judge used {'about ' if bill.estimated else ''}{bill.tokens:,} tokens{dollars}."
        )
    yield "\n".join(lines)
    if min(map(len, shares.values())) < len(mixed):
        raise RunStopped("The cap was reached before the judge had seen every task. Raise it.")


def _is_mixed(task: Task) -> bool:
    return bool(task) and np.ptp([t.total_reward for t in task]) > 10.0**-_DIGITS


def _states(task: Task, share: float) -> list[Trajectory]:
    """All at one step, from which each goes on, so that no length gives an outcome away."""
    step = max(1, int(share * min(len(attempt.steps) for attempt in task)))
    return [attempt.until(step) for attempt in task]


async def _shares_right(
    given: GivenValue, account: EpisodeAccount, tasks: list[Any], states: dict[str, list[Any]]
) -> dict[str, list[float]]:
    shares: dict[str, list[float]] = {way: [] for way in states}
    value = given.charged(account, 0)
    try:
        for (index, task), way in itertools.product(enumerate(tasks), states):
            asked = states[way][index]
            scores = await predict(value, asked) + [state.total_reward for state in asked]
            returns = np.array([attempt.total_reward for attempt in task])
            if (share := share_right(returns, scores, _DIGITS)) is not None:
                shares[way].append(share)
    except OutOfBudget:
        pass
    finally:
        await account.drain(None)
    return shares


def _in_words(way: str, shares: list[float]) -> str:
    mean, margin = np.mean(shares), intervals.margin(shares)
    return (
        f"{way}, your value ranks {mean:.0%} of pairs rightly (95% interval: "
        f"{max(0, mean - margin):.0%} to {min(1, mean + margin):.0%}; {len(shares):,} tasks). "
        "Chance is 50%."
    )


def _cost(judge: Judge, states: list[Trajectory], config: Config) -> str:
    chats = ([{"content": judge.prompt}, {"content": transcript(state)}] for state in states)
    read = sum(text_tokens(Request(chat, ()), [""]) for chat in chats)
    written = _REPLY_TOKENS * len(states)
    price = billing.dollars(config.judging_policy, read, 0, written)
    dollars = "at an unknown price" if price is None else f"or ${price:,.2f}"
    return (
        f"Testing the judge takes up to {len(states):,} calls and about {read + written:,} tokens, "
        f"{dollars}."
    )
