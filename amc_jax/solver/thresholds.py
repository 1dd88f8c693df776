"""Every number that the solver decides by."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Thresholds:
    """A task is informative if it had both a better and a worse attempt.

    Attributes:
      least_tasks: Informative tasks before the first fit, so that each fold holds one out.
      remembered_tasks, episodes_per_task, fitted_steps: The most that a fit uses. They keep its
        cost flat, and keep a task that is asked often from crowding out the others.
      growth, growth_when_full: Refit once the data has grown by this share. All fits together then
        cost a fixed multiple of the last.
      kept_fits: Stored models, beside those that unfinished tasks use.
      taught_per_round: The trajectories of a round that are learned from. More would be near twins.
      low_bar, high_bar, bar_per_root_task: A model steers once the z-score of its held-out skill
        passes a bar. The bar rises with the data, since chance gets more tries at it. It is high
        where steering has failed, or where rewards can steer.
      control_every, control_every_once_safe: One task in so many is only retried, to keep the
        comparison alive.
      safe, harmful: Chances that steering does worse than retrying. Below the first, fewer controls
        are needed. Above the second it pauses, since retrying is the known quantity.
      first_pause: In tasks. It doubles each time, so a useless model costs ever less.
      good_agreement: How well a model must rank the attempts of a pause for its data to be kept.
      easy: While an attempt succeeds this often, a round of several would waste calls.
      first_round: Particles. It is the fewest of which one can be dropped and a choice remains.
      least_lag, tasks_per_lag, most_lag: A task learns from all but its latest few predecessors.
        That lets a command run them side by side, and still not depend on timing.
    """

    least_tasks: int = 5
    remembered_tasks: int = 400
    episodes_per_task: int = 4
    fitted_steps: int = 60_000
    growth: float = 0.2
    growth_when_full: float = 0.5
    kept_fits: int = 4
    taught_per_round: int = 2
    low_bar: float = 1.3
    high_bar: float = 2.2
    bar_per_root_task: float = 0.36
    control_every: int = 10
    control_every_once_safe: int = 20
    safe: float = 0.15
    harmful: float = 0.55
    first_pause: int = 8
    good_agreement: float = 0.2
    easy: float = 0.25
    first_round: int = 3
    least_lag: int = 3
    tasks_per_lag: int = 32
    most_lag: int = 255


THRESHOLDS = Thresholds()
