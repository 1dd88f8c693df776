"""The rival: a plain retry loop, written without the product's search."""

import itertools
import statistics
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from amc_jax.protocols import derive_seed
from amc_jax.search.population import turn_seed
from benchmarks.quality.suite.cases import Profile
from benchmarks.quality.suite.chain import Chain
from benchmarks.quality.suite.meter import Chat, Meter


class Outcome(NamedTuple):
    """Means over tasks. `tokens` and `discounted` are those of `Meter`."""

    solved: float
    calls: float
    tokens: float
    discounted: float

    @classmethod
    def of(cls, solved: int, meters: Sequence[Meter]) -> "Outcome":
        bills = np.mean([(meter.calls, meter.tokens, meter.discounted) for meter in meters], 0)
        return cls(solved / len(meters), *bills.tolist())


def stream_of(seed: int, task: int) -> int:
    """`Solver`'s own. Attempt k then draws alike on both sides, which narrows the intervals."""
    return derive_seed("evaluate", seed, task)


def attempt(meter: Meter, seed: int, number: int, limit: int) -> tuple[Chat, list[str]]:
    """Its last chat, and its replies."""
    chat, replies, stream = meter.opening, [], stream_of(seed, meter.task)
    while not chat.node.over and chat.steps < limit:
        replies.append(meter.reply(chat, turn_seed(stream, chat.steps, number)))
        chat = chat.then(replies[-1])
    return chat, replies


def curve(
    chain: Chain, tasks: Sequence[int], seed: int, limit: int, until: Sequence[Outcome]
) -> list[Outcome]:
    """With 0, 1, 2, ... attempts, until it has solved all tasks or outspent all of `until`."""
    unsolved = meters = [Meter(chain, task) for task in tasks]
    points = [Outcome(0, 0, 0, 0)]
    while unsolved and any(
        points[-1].tokens < other.tokens or points[-1].discounted < other.discounted
        for other in until
    ):
        unsolved = [m for m in unsolved if not attempt(m, seed, len(points) - 1, limit)[0].node.won]
        points.append(Outcome.of(len(meters) - len(unsolved), meters))
    return points


def solved_for(points: Sequence[Outcome], cost: str, spent: float) -> float:
    """Between two counts of attempts, a random share of the tasks gets the higher one."""
    costs = [getattr(point, cost) for point in points]
    assert spent <= costs[-1] or points[-1].solved == 1, "The curve ends too soon."
    return float(np.interp(spent, costs, [point.solved for point in points]))


def profile(chain: Chain, tasks: Sequence[int], seed: int, limit: int, tries: int) -> Profile:
    wins, steps, same_starts = [], [], []
    for task in tasks:
        meter = Meter(chain, task)
        chats, replies = zip(*(attempt(meter, seed, n, limit) for n in range(tries)), strict=True)
        wins.append(statistics.fmean(chat.node.won for chat in chats))
        steps += [chat.steps for chat in chats]
        starts = [[reply.rpartition("Action: ")[2] for reply in said[:3]] for said in replies]
        same_starts += [one == other for one, other in itertools.combinations(starts, 2)]
    always, never = (wins.count(share) / len(wins) for share in (1, 0))
    mean = statistics.fmean
    return Profile(
        "", tries, always, never, mean(wins), statistics.median(steps), mean(same_starts)
    )
