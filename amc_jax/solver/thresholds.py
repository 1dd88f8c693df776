"""Every number that the solver decides by."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Thresholds:
    """The numbers that the solver decides by.

    A task is informative if it had both a better and a worse attempt.

    Attributes:
      least_tasks: Informative tasks before the first fit, so that each fold holds one out.
      remembered_tasks, episodes_per_task, fitted_steps: The most that a fit uses. They keep its
        cost flat, and keep a task that is asked often from crowding out the others.
      growth: Refit once the data has grown by this share, or has all been replaced. All fits
        together then cost a fixed multiple of the last.
      kept_fits: Stored models, beside those that unfinished tasks use.
      taught_per_round: The trajectories of a round that are learned from. More would be near twins.
      bar: A model steers once the z-score of its held-out skill passes it. It rises as attempts
        repeat each other. It is at least 1 higher where steering has lost or rewards can steer.
      control_every: One task in so many is only retried, to keep the comparison alive. Where
        steering seems worth n times retrying, controls are n times rarer.
      harmful: Steering pauses above this chance that it does worse than retrying.
      first_pause: In tasks. It doubles each time, so a useless model costs ever less.
      good_agreement: How well a value must rank the attempts of a pause to be believed after it.
      easy: While an attempt succeeds this often, a round of several would waste calls.
      first_round: Particles. It is the fewest of which one can be dropped and a choice remains.
      price_power, repeat_power: Of the two costs in the priority of `giving_up/rule.py`.
      penalties: On the squared cumulative and last-step weights of its bias, signs and phrases.
      recent_tasks, calls_per_task: The most that its fit uses, beside each task's best attempt.
      sure: Giving up stops at this chance that going on wins more for its cost.
      clear_gain: Giving up is proven once restarts surely win so many times as often as going on.
      most_given_up: After attempts worth so many are given up, a task's attempts run their course,
        since it may be of a longer kind than the model knows. Where giving up is proven, one that
        runs into the step limit starts the count anew.
      longer: A task's attempts all run their course while each that ended by itself has cost so
        many times as much as a usual failure.
      least_lag, tasks_per_lag, most_lag: A task learns from all but its latest few predecessors.
        That lets a command run them side by side, and still not depend on timing.
    """

    least_tasks: int = 5
    remembered_tasks: int = 400
    episodes_per_task: int = 4
    fitted_steps: int = 60_000
    growth: float = 0.2
    kept_fits: int = 4
    taught_per_round: int = 2
    bar: float = 1.3
    control_every: int = 10
    harmful: float = 0.55
    first_pause: int = 8
    good_agreement: float = 0.2
    easy: float = 0.25
    first_round: int = 3
    price_power: float = 0.4
    repeat_power: float = 0.8
    penalties: tuple[tuple[float, float], ...] = ((1.5, 1.5), (15, 1.5), (40, 1.5))
    recent_tasks: int = 100
    calls_per_task: int = 100
    sure: float = 0.9
    clear_gain: float = 2
    most_given_up: float = 4
    longer: float = 2
    least_lag: int = 3
    tasks_per_lag: int = 32
    most_lag: int = 255


THRESHOLDS = Thresholds()
