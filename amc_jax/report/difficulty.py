"""How likely a plain attempt at each task is to win, judged by the attempts that were made.

An attempt wins early, or is doubted and may still win late. Some share of the tasks is hopeless.
Each of the others has an ease, which is normally distributed and raises both chances. So a task
that has never won early is not credited with the late wins of easy tasks. The hopeless share, the
mean of each chance and its spread over tasks have a posterior on a grid.
"""

import collections
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from amc_jax.store.rounds import Round

_HOPELESS_SHARES = np.array([0, 0.05, 0.15, 0.3, 0.5, 0.7])[:, None, None]
_EASES = np.linspace(-3, 3, 25)
# A curve gives a chance for each ease. It has a mean and a spread, both on the probit scale.
_CURVES = [*itertools.product(np.linspace(-3, 2, 41), (0, 0.1, 0.2, 0.4, 0.7, 1.2, 2, 3))]
_MEANS, _SPREADS = np.hsplit(np.array(_CURVES), 2)
_CHANCES = special.ndtr(_MEANS * np.hypot(1, _SPREADS) + _SPREADS * _EASES).clip(1e-9, 1 - 1e-9)
_LOG_PRIOR = -(_MEANS**2) / 2  # Every mean chance is as likely as any other.


class Chances(NamedTuple):
    """The chance of a win before any doubt, and of one after a doubt. Each is [draws, tasks]."""

    early: np.ndarray
    late: np.ndarray


class _Tally(NamedTuple):
    """The attempts at one task. One that was given up shows nothing about late wins."""

    early_wins: int
    others: int
    late_wins: int
    late_losses: int

    @classmethod
    def of(cls, attempts: Sequence[Round]) -> "_Tally":
        early = sum(one.won and not one.is_doubted for one in attempts)
        late = [one.won for one in attempts if one.is_doubted and not one.is_cut]
        return cls(early, len(attempts) - early, sum(late), len(late) - sum(late))

    @property
    def may_be_hopeless(self) -> bool:
        return not (self.early_wins or self.late_wins)

    def likelihoods(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the early and the late outcomes, as [curves, eases]. The first includes the prior."""
        early = _CHANCES**self.early_wins * (1 - _CHANCES) ** self.others
        late = _CHANCES**self.late_wins * (1 - _CHANCES) ** self.late_losses
        return early * special.softmax(-(_EASES**2) / 2), late


def draw_chances(tasks: Sequence[Sequence[Round]], draws: int, rng: np.random.Generator) -> Chances:
    """Draws from the posterior, given the plain attempts at each task."""
    alike = collections.defaultdict(list)
    for index, attempts in enumerate(tasks):
        alike[_Tally.of(attempts)].append(index)
    belief = _belief({tally: len(indices) for tally, indices in alike.items()})
    cells = rng.choice(belief.size, draws, p=belief.ravel())
    share, early_curve, late_curve = np.unravel_index(cells, belief.shape)
    hopeless = _HOPELESS_SHARES[share, 0]

    eases = np.zeros((draws, len(tasks)), int)  # The one after the last stands for no hope.
    for tally, indices in alike.items():
        early, late = tally.likelihoods()
        hopeful = (1 - hopeless) * early[early_curve] * late[late_curve]
        cumulative = np.hstack([hopeful, hopeless * tally.may_be_hopeless]).cumsum(1)[:, None]
        points = rng.random((draws, len(indices), 1)) * cumulative[..., -1:]
        eases[:, indices] = (cumulative < points).sum(-1)
    chances = np.pad(_CHANCES, ((0, 0), (0, 1)))
    return Chances(chances[early_curve[:, None], eases], chances[late_curve[:, None], eases])


def _belief(counts: dict[_Tally, int]) -> np.ndarray:
    """The posterior, as [hopeless shares, curves of early wins, curves of late wins]."""
    log_belief = np.zeros_like(_HOPELESS_SHARES) + _LOG_PRIOR + _LOG_PRIOR.T
    for tally, count in counts.items():
        early, late = tally.likelihoods()
        hopeful = (1 - _HOPELESS_SHARES) * (early @ late.T + 1e-300)
        log_belief += count * np.log(hopeful + _HOPELESS_SHARES * tally.may_be_hopeless)
    return special.softmax(log_belief)
