"""Puts a model that learned only contrasts on the scale of rewards.

The contrast loss leaves one constant free for each task and one for each step. They change no
ranking, but a live particle could not be weighed against a finished one until they are fixed.
"""

from collections.abc import Sequence

import numpy as np

from amc_jax.trajectory import Trajectory


def starts_of(trajectories: Sequence[Trajectory]) -> list[Trajectory]:
    """The distinct states in which they began."""
    return list({t.instruction: Trajectory(t.task, t.instruction) for t in trajectories}.values())


def since_start(trajectories: Sequence[Trajectory], values: np.ndarray) -> np.ndarray:
    """Each state's change in value. `values` are the states', then those of `starts_of` them."""
    instructions = [trajectory.instruction for trajectory in trajectories]
    own, of_starts = np.split(values, [len(trajectories)])
    at_start = dict(zip(dict.fromkeys(instructions), of_starts, strict=True))
    return own - [at_start[instruction] for instruction in instructions]


def centred(changes: np.ndarray, steps: Sequence[int], offsets: Sequence[float]) -> np.ndarray:
    return changes + np.take(offsets, np.array(steps, int), mode="clip")
