"""What a search returns."""

import dataclasses
from pathlib import Path

import numpy as np

from amc_jax.trajectory import Trajectory

COUNTS = (
    "policy_calls",
    "surplus_calls",
    "parse_failures",
    "divergences",
    "shortened",
    "step_limits",
)


@dataclasses.dataclass(frozen=True)
class Check:
    """The population at one step where weights were computed.

    Attributes:
      step: Actions taken so far.
      trajectories: [N] The particles before resampling.
      values: [N] Predicted future reward; 0 for a finished particle.
      weights: [N] The normalised weights that resampling used or would have used.
      ess: Their effective sample size.
      ancestors: [N] The particle that each slot went on from. None if nothing was resampled.
    """

    step: int
    trajectories: tuple[Trajectory, ...]
    values: tuple[float, ...]
    weights: tuple[float, ...]
    ess: float
    ancestors: tuple[int, ...] | None


@dataclasses.dataclass(frozen=True, eq=False)
class Result:
    """The outcome of one search.

    Attributes:
      best: The answer: the highest reward, or the highest final value if rewards are hidden.
      trajectories: [M] The N final particles. Search mode adds those that finished earlier.
      weights: [M] They sum to 1. In search mode they only rank the trajectories.
      checks: The population at each step where weights were computed.
      policy_calls: Replies that the search used.
      surplus_calls: Replies drawn by particles that had run ahead of an early stop.
      parse_failures: Used replies that held no action.
      divergences: Replays that did not repeat their parent's history.
      step_limits: Final trajectories that took `max_steps` actions without ending.
      shortened: Observations that were too long for the value model, and lost their middle.
      failures: The traceback of each copy of the environment that failed and was dropped.
      approach: From a `Solver`: what it did on this task, and why.
      stored: From a `Solver`: whether it comes from the folder, with no new attempt.
      tokens, dollars: From a `Solver`: all that the task has been billed, a judge's part included.
        Dollars are None if a price is unknown.
      estimated: Whether some of those tokens were counted from the text, and not by a provider.
      out_of_budget: Whether a cap ended the task before it was solved or had used its attempts.
      error: From `solve_all`: what ended the task early, where `solve` would have raised it.
      files: The folder with the files of `best`, if its `AgentEnv` has `keep_files`.
    """

    best: Trajectory
    trajectories: list[Trajectory]
    weights: np.ndarray
    checks: tuple[Check, ...] = dataclasses.field(default=(), repr=False)
    policy_calls: int = 0
    surplus_calls: int = 0
    parse_failures: int = 0
    divergences: int = 0
    step_limits: int = 0
    shortened: int = 0
    failures: tuple[str, ...] = dataclasses.field(default=(), repr=False)
    approach: str = ""
    stored: bool = False
    tokens: int | None = None
    dollars: float | None = None
    estimated: bool = False
    out_of_budget: bool = False
    error: Exception | None = None
    files: Path | None = None
