"""The one confidence interval that results and advice use."""

from collections.abc import Sequence
from typing import Any

from scipy import stats


def margin(values: Sequence[Any], level: float = 0.95) -> float:
    """Returns half the width of the t interval for the mean of two or more values."""
    return float(stats.t.ppf((1 + level) / 2, len(values) - 1) * stats.sem(values))
