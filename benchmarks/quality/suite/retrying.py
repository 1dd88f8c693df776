"""The rival: a plain retry loop, written without the product's search."""

import itertools
import statistics
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from amc_jax.protocols import derive_seed
from amc_jax.search.population import turn_seed
from benchmarks.quality.suite.cases import Profile
from benchmarks.quality.suite.chain import Chain
from benchmarks.quality.suite.meter import Chat, Meter

_CATCHING_UP = 3  # The rival may spend this many times a method's tokens to solve as many.


class Outcome(NamedTuple):
    """Means over tasks. `tokens` are those of `Meter`."""

    solved: float
    calls: float
    tokens: float

    @classmethod
    def of(cls, solved: int, meters: Sequence[Meter]) -> "Outcome":
        bills = np.mean([(meter.calls, meter.tokens) for meter in meters], 0)
        return cls(solved / len(meters), *bills.tolist())


Curves = Mapping[int, Sequence[Outcome]]  # By step limit, and then by the number of attempts.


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
    """With 0, 1, 2, ... attempts, until it has solved all tasks or caught up with `until`."""
    unsolved = meters = [Meter(chain, task) for task in tasks]
    points = [Outcome(0, 0, 0)]
    while unsolved and any(_is_behind(points[-1], other) for other in until):
        unsolved = [m for m in unsolved if not attempt(m, seed, len(points) - 1, limit)[0].node.won]
        points.append(Outcome.of(len(meters) - len(unsolved), meters))
    return points


def _is_behind(rival: Outcome, other: Outcome) -> bool:
    return rival.tokens < other.tokens * (_CATCHING_UP if rival.solved < other.solved else 1)


def frontiers(seeds: Sequence[Curves]) -> list[np.ndarray]:
    """For each seed, the [tokens, solved] of the loops that do best over all seeds, by cost.

    A loop is a step limit and a number of attempts. Between two loops, a random share of the tasks
    gets the dearer one. So the best ones lie on the upper concave hull of the means.
    """

    def point(curves: Curves, limit: int, attempts: int) -> tuple[float, float]:
        outcome = curves[limit][min(attempts, len(curves[limit]) - 1)]
        return outcome.tokens, outcome.solved

    loops = [(limit, n) for limit in seeds[0] for n in range(max(len(s[limit]) for s in seeds))]
    points = np.array([[point(curves, *loop) for loop in loops] for curves in seeds])
    (tokens, solved), hull = points.mean(0).T, [0]
    while len(later := np.flatnonzero((tokens > tokens[hull[-1]]) & (solved >= solved[hull[-1]]))):
        slopes = (solved[later] - solved[hull[-1]]) / (tokens[later] - tokens[hull[-1]])
        hull.append(int(later[slopes.argmax()]))
    return [own[own[:, 0].argsort()] for own in points[:, hull]]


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
