"""The settings of the filter. Every method is one choice of them."""

import dataclasses
import math
import numbers
from collections.abc import Callable

from amc_jax import kernels
from amc_jax.errors import require, require_choice
from amc_jax.trajectory import Trajectory
from amc_jax.util import imports

MAX_PARTICLES = MAX_STEPS = 100_000
CANDIDATE_BETA = 0.1  # For choosing among proposals, by a value of unknown confidence.
DEFAULT_TARGET_ESS = 0.5
# Log-odds at their own scale would sample successes fairly. Sharper ones find the first sooner.
SHARPNESS = 3.0


@dataclasses.dataclass(frozen=True)
class Settings:
    """The settings of the filter. `amc_jax.steer` explains most of them.

    Attributes:
      stop_early: End the search at the first step where a particle has the top reward.
      pick_by_weight: With hidden rewards, answer as the paper does: by the last weight, which holds
        only the change since the last resampling, and not by the final value.
      gives_up: A particle acts no more once this is true of its trajectory.
    """

    particles: int = 15
    max_steps: int = 20
    resample_at: tuple[int, ...] | None = None
    ess_threshold: float | None = None
    target_ess: float | None = None
    beta: float = 1.0
    scheme: str = "systematic"
    mode: str = "posterior"
    hedge: float = 0.0
    hidden_rewards: bool = False
    stop_early: bool = False
    pick_by_weight: bool = False
    gives_up: Callable[[Trajectory], bool] | None = None

    def __post_init__(self) -> None:
        require(
            _whole(self.particles) and 1 <= self.particles <= MAX_PARTICLES,
            f"particles must be a whole number from 1 to {MAX_PARTICLES:,}, "
            f"not {self.particles!r}.",
        )
        require(
            _whole(self.max_steps) and 1 <= self.max_steps <= MAX_STEPS,
            f"max_steps must be a whole number from 1 to {MAX_STEPS:,}, not {self.max_steps!r}.",
        )
        for step in self.resample_at or ():
            require(
                _whole(step) and 1 <= step < self.max_steps,
                f"resample_at has step {step!r}, but with max_steps={self.max_steps} a step "
                f"must be a whole number from 1 to {self.max_steps - 1}.",
            )
        for name in ("ess_threshold", "target_ess"):
            share = getattr(self, name)
            require(
                share is None or 0 < share <= 1,
                f"{name} is a share of the particles, above 0 and at most 1, not {share!r}.",
            )
        require(0 < self.beta < math.inf, f"beta must be above 0 and finite, not {self.beta!r}.")
        if not callable(self.resampler):
            require_choice("resampling scheme", self.scheme, kernels.SCHEMES)
        require_choice("mode", self.mode, ("posterior", "search"))
        require(0 <= self.hedge < 1, f"hedge must be at least 0 and below 1, not {self.hedge!r}.")
        require(not self.hedge or self.mode == "search", 'hedge needs mode="search".')

    @property
    def resampler(self) -> str | kernels.Resampler:
        """A built-in scheme, or the function that an import path names."""
        is_path = isinstance(self.scheme, str) and ":" in self.scheme
        return imports.resolve(self.scheme) if is_path else self.scheme

    @property
    def check_steps(self) -> list[int]:
        """The steps at which weights are needed."""
        if self.resample_at is None:
            return list(range(1, self.max_steps))
        return sorted(set(self.resample_at))


def beta_for(confidence: float) -> float:
    """The beta at which weights follow a model's log-odds. With no confidence, they stay even."""
    return 1 / max(SHARPNESS * confidence, 1e-12)


def _whole(number: object) -> bool:
    return isinstance(number, numbers.Integral)
