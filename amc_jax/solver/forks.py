"""Notices that forks do not get where their parents were, so that steering cannot pay."""

from amc_jax.search.result import Result
from amc_jax.util import reporting

_LEAST_FORKS = 4
WHY = "most forks did not repeat their parents' steps"


class Forks:
    """A count of a solver's forks, and of those whose replay diverged."""

    def __init__(self) -> None:
        self.keep_diverging = False
        self._made = self._diverged = 0

    def add(self, result: Result) -> None:
        drawn = (check.ancestors for check in result.checks if check.ancestors)
        self._made += sum(len(ancestors) - len(set(ancestors)) for ancestors in drawn)
        self._diverged += result.divergences
        if not self.keep_diverging and _LEAST_FORKS <= self._made < 2 * self._diverged:
            self.keep_diverging = True
            reporting.warn(
                f"The solver only retries from now on, since {WHY}. `check_env` says why."
            )
