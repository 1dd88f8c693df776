"""From trajectories to training examples: which states, with which targets."""

import collections
import dataclasses
import itertools
import math
import random
from collections.abc import Container, Iterator, Sequence

from scipy.special import logsumexp

from amc_jax.errors import require
from amc_jax.protocols import derive_seed
from amc_jax.training.settings import TrainSettings
from amc_jax.trajectory import Rollout, Trajectory


@dataclasses.dataclass(frozen=True, slots=True)
class Example:
    """One state with its target.

    Attributes:
      step: How many of the trajectory's actions have been taken.
      target: The reward that followed.
      earned: The reward so far, as far as a search can see it.
      proposing: Whether the next action is shown, without its result.
    """

    trajectory: Trajectory
    step: int
    target: float
    earned: float
    proposing: bool = False

    def state(self) -> Trajectory:
        state = self.trajectory.until(self.step)
        return state.proposing(self.trajectory.steps[self.step].action) if self.proposing else state

    @property
    def group(self) -> tuple[str, int, bool]:
        """The key that is equal for examples which a search would weigh against each other."""
        return str(self.trajectory.task), self.step, self.proposing


# Examples that share a prefix, as a list of groups that must stay in one row.
Run = list[tuple[Example, ...]]
Tasks = list[list[Rollout]]

_REUSE = 4


def nothing_to_learn(loss: str, remedy: str) -> str:
    return {
        "contrast": "No task has both better and worse trajectories of two steps or more. "
        f"{remedy} Or use tasks that the policy sometimes solves.",
        "soft": "The soft loss needs continuations. Collect with --config.collect.continuations=3.",
    }.get(loss, "The data holds only continuations.")


def require_varied_targets(
    examples: Sequence[Example], tasks: Tasks, settings: TrainSettings
) -> None:
    """Refuses data in which keeping only the best trajectories has left nothing to learn."""
    targets = {round(example.target, 9) for example in examples}
    returns = {round(rollout.trajectory.total_reward, 9) for task in tasks for rollout in task}
    require(
        settings.keep != "best" or settings.loss == "soft" or len(targets) > 1 or len(returns) < 2,
        f"train.keep=best keeps only each task's best attempt, and every target is then "
        f"{min(targets):g}, so the value would be a constant. Learn from the worse attempts too, "
        "with --config.train.keep=all.",
    )


def by_task(rollouts: Sequence[Rollout], settings: TrainSettings) -> Tasks:
    """Groups rollouts by task, in an order that looks random, cut to `max_tasks` and `samples`."""
    grouped = collections.defaultdict(list)
    counts: collections.Counter[str] = collections.Counter()
    for rollout in rollouts:
        name, is_whole = str(rollout.trajectory.task), rollout.branch_at is None
        counts[name] += is_whole
        if rollout.trajectory.steps and not (is_whole and counts[name] > settings.samples > 0):
            grouped[name].append(rollout)
    names = sorted(grouped, key=lambda name: derive_seed("validation", settings.seed, name))
    tasks = [grouped[name] for name in names[: settings.max_tasks or None]]
    require(
        len(tasks) >= 2,
        f"Training needs at least 2 tasks, to hold one out; the data has {len(tasks)}. "
        "Add more tasks.",
    )
    return tasks


def calls_in(tasks: Tasks) -> int:
    return sum(len(t.steps[branch_at:]) for task in tasks for t, branch_at in task)


def split_by_task(
    rollouts: Sequence[Rollout], settings: TrainSettings, seen: Container[str] = ()
) -> tuple[Tasks, Tasks]:
    """Returns training and validation tasks. Those that a starting model has `seen` only train."""
    tasks = by_task(rollouts, settings)
    count = min(max(1, round(len(tasks) * settings.validation_share)), len(tasks) - 1)
    held_out = [task for task in tasks if str(task[0].trajectory.task) not in seen][:count]
    places = set(map(id, held_out))
    return [task for task in tasks if id(task) not in places], held_out


def runs_for(tasks: Tasks, settings: TrainSettings, hidden_rewards: bool) -> Iterator[Run]:
    recipe = {"contrast": _pairs, "soft": _soft_targets}.get(settings.loss, _single_states)
    for rollouts in tasks:
        yield from recipe(rollouts, settings, hidden_rewards)


def examples_of(trajectory: Trajectory, discount: float, hidden_rewards: bool) -> list[Example]:
    """Returns an example for each state in which the agent acted."""
    rewards = trajectory.rewards
    to_come = list(itertools.accumulate(rewards[::-1], lambda later, r: r + discount * later))[::-1]
    so_far = itertools.accumulate(rewards, initial=0.0)
    return [
        Example(trajectory, step, earned + future, 0.0)
        if hidden_rewards
        else Example(trajectory, step, future, earned)
        for step, (earned, future) in enumerate(zip(so_far, to_come, strict=False))
    ]


def _single_states(rollouts: list[Rollout], settings: TrainSettings, hidden: bool) -> Iterator[Run]:
    """Each state with the reward that followed it, as in the paper's equation 7."""
    trajectories = [trajectory for trajectory, branch_at in rollouts if branch_at is None]
    if settings.keep == "best" and trajectories:
        trajectories = [max(trajectories, key=lambda trajectory: trajectory.total_reward)]
    for trajectory in trajectories:
        yield [(example,) for example in examples_of(trajectory, settings.discount, hidden)]


def _soft_targets(rollouts: list[Rollout], settings: TrainSettings, hidden: bool) -> Iterator[Run]:
    """The soft value of the paper's equation 4, as a log-mean-exp over continuations."""
    siblings = collections.defaultdict(list)
    for trajectory, step in rollouts:
        if step is not None and step < len(trajectory.steps):
            example = examples_of(trajectory, settings.discount, hidden)[step]
            siblings[trajectory.steps[:step]].append(example)
    run: Run = []
    for examples in siblings.values():
        soft = logsumexp([example.target for example in examples]) - math.log(len(examples))
        run.append((dataclasses.replace(examples[0], target=float(soft)),))
    yield run


def _pairs(rollouts: list[Rollout], settings: TrainSettings, hidden: bool) -> Iterator[Run]:
    """Trajectories above the task's mean against ones below it, step by step."""
    trajectories = [trajectory for trajectory, branch_at in rollouts if branch_at is None]
    if not trajectories:
        return
    random.Random(derive_seed(settings.seed, trajectories[0].task)).shuffle(trajectories)
    returns = [trajectory.total_reward for trajectory in trajectories]
    mean = math.fsum(returns) / len(returns)
    better = [t for t, r in zip(trajectories, returns, strict=True) if r > mean + 1e-9]
    worse = [t for t, r in zip(trajectories, returns, strict=True) if r < mean - 1e-9]
    if not better or not worse:
        return
    # A rare outcome is used a few times, each against another rival.
    fewer, more = sorted((len(better), len(worse)))
    count = min(more, _REUSE * fewer, settings.pairs_per_task)
    for pair in itertools.islice(zip(itertools.cycle(better), itertools.cycle(worse)), count):
        run: Run = []
        for states in zip(*(examples_of(t, settings.discount, hidden) for t in pair), strict=False):
            if states[0].step:
                run.append(states)
            run.append(tuple(dataclasses.replace(e, proposing=True) for e in states))
        yield run
