"""How much of a task's `attempts` is gone. The unit is the cost of one failed attempt."""

from collections.abc import Sequence
from typing import NamedTuple

from amc_jax.store.rounds import Round


class Allowance(NamedTuple):
    """What a task has used and has left, and what one particle takes.

    Attributes:
      used: Here each particle counts as one, whatever it cost.
      given_up: By the attempts that were given up.
      given_up_lately: By those of them that came after the last to run into the step limit.
    """

    used: float
    left: float
    particle: float
    given_up: float
    given_up_lately: float


def attempt_cost(rounds: Sequence[Round], usual: float | None) -> float:
    """What a failed attempt costs: the `usual`, or more if this task's attempts are longer."""
    whole = [one.cost for one in rounds if not (one.is_steered or one.is_cut)]
    mean = sum(whole) / max(len(whole), 1)
    return max(usual or 1, mean, *(one.cost for one in rounds if one.is_cut))


def shares(rounds: Sequence[Round], unit: float) -> list[float]:
    """What each round spent.

    Once an attempt is given up, those that end are the short ones, so they too count by their cost.
    """
    is_by_cost = any(one.is_cut for one in rounds)
    return [
        one.cost / unit if one.cost and (is_by_cost or one.is_steered) else one.particles
        for one in rounds
    ]


def remaining(
    rounds: Sequence[Round],
    attempts: int,
    max_steps: int,
    usual_cost: float | None,
    usual_particle: float | None,
) -> Allowance:
    """Returns what is left of what retrying would spend on a task that it never solved.

    A round gives the slots of finished particles to live ones, so a particle can cost more than
    an attempt does.
    """
    used = spent = given_up = lately = 0.0
    for one, share in zip(rounds, shares(rounds, attempt_cost(rounds, usual_cost)), strict=True):
        share = max(share, one.particles if one.is_steered else one.calls / max_steps)
        used += one.particles if one.is_steered else share
        spent += share
        if one.is_cut:
            given_up, lately = given_up + share, lately + share
        elif one.hit_limit:
            lately = 0.0
    calls = max([1, *(one.calls for one in rounds if not one.is_steered)])
    particle = max(1, usual_particle or min(2, max_steps / calls))
    return Allowance(used, attempts - spent, particle, given_up, lately)
