"""The settings of the solver's search and of its learning."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Thresholds:
    """The settings of the search. They were chosen on training and validation tasks.

    Attributes:
      powers: Of the three costs in `decision.priority`.
      fork_share: Forks may take this share of a task's cost, until they prove better than fresh
        attempts. It is capped because a fork inherits any wrong plan of its parent.
      spares: The most copies of the environment that a task holds, to fork from later.
      control_every: On one task in so many, the solver also does what it has found to be worse.
      sure: At this chance that one way wins more for its cost than another, it acts on that.
      least_trust: A user's value is left out while a fit gives it less than this weight.
      least_tasks: Before the first fit.
      growth: It fits again once this share of its data is new.
      half_life: In tasks. Older ones count for less, since the tasks may change.
      remembered_tasks, kept_calls: The most tasks that a fit uses, and the most calls of each
        that led nowhere. They keep its cost flat.
      penalties: On the squared weights of: the bias; the trust in scores; a sign anywhere on the
        path, and in the newest step; and a phrase in the same two places.
    """

    powers: tuple[float, float, float] = (0.25, 1.25, 0.8)
    fork_share: float = 0.3
    spares: int = 8
    control_every: int = 10
    sure: float = 0.85
    least_trust: float = 0.3
    least_tasks: int = 3
    growth: float = 0.3
    half_life: float = 30
    remembered_tasks: int = 400
    kept_calls: int = 100
    penalties: tuple[float, ...] = (1.5, 8, 3, 0.5, 3, 10)


THRESHOLDS = Thresholds()
