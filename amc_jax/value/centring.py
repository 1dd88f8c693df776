"""Puts a model that learned only contrasts on the scale of rewards.

The contrast loss leaves one constant free for each task and one for each step. They change no
ranking, but a live particle could not be weighed against a finished one until they are fixed.
"""

import collections
from collections.abc import Sequence

import numpy as np

from amc_jax.trajectory import Trajectory
from amc_jax.value import metrics
from amc_jax.value.examples import Example

_TRUSTS = (1.0, 0.3, 0.1, 0.03, 0.01)


def starts_of(trajectories: Sequence[Trajectory]) -> list[Trajectory]:
    """The distinct states in which they began."""
    return list({t.instruction: Trajectory(t.task, t.instruction) for t in trajectories}.values())


def since_start(trajectories: Sequence[Trajectory], values: np.ndarray) -> np.ndarray:
    """Each state's change in value. `values` are the states', then those of `starts_of` them."""
    instructions = [trajectory.instruction for trajectory in trajectories]
    own, of_starts = np.split(values, [len(trajectories)])
    at_start = dict(zip(dict.fromkeys(instructions), of_starts, strict=True))
    return own - [at_start[instruction] for instruction in instructions]


def fit_trust(examples: Sequence[Example], values: np.ndarray) -> float:
    """The factor on the values that ranks best once they are added to the reward so far.

    Where rewards are dense, a noisy value at full size drowns the better signal.
    """
    rankings = [metrics.mean_ranking(examples, trust * values) or 0 for trust in _TRUSTS]
    good_enough = max(rankings) - 0.002
    return next(t for t, ranking in zip(_TRUSTS, rankings, strict=True) if ranking >= good_enough)


def fit_offsets(examples: Sequence[Example], changes: np.ndarray) -> tuple[float, ...]:
    """For each step, what to add to a value's change since the start of its task."""
    errors = collections.defaultdict(list)
    for example, change in zip(examples, changes, strict=True):
        if not example.proposing or not example.step:
            errors[example.step].append(example.target - (0 if example.proposing else change))
    return tuple(float(np.mean(errors[step])) for step in sorted(errors))


def centred(changes: np.ndarray, steps: Sequence[int], offsets: Sequence[float]) -> np.ndarray:
    return changes + np.take(offsets, np.array(steps, int), mode="clip")
