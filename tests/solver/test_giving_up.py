import dataclasses
import itertools
import json
import random
import types

import numpy as np
import pytest

import amc_jax
from amc_jax.report import summary, tables
from amc_jax.solver import allowance
from amc_jax.solver.giving_up import fitting
from amc_jax.solver.giving_up.check import GivingUpCheck
from amc_jax.solver.giving_up.fitting import PlainAttempt
from amc_jax.solver.giving_up.prospects import PARTS, Prospects
from amc_jax.solver.giving_up.rule import Doubt
from amc_jax.solver.thresholds import THRESHOLDS
from amc_jax.store.folder import RunFolder
from amc_jax.store.rounds import Round
from amc_jax.trajectory import Step, Trajectory
from tests.support import ladder, maze

pytestmark = pytest.mark.filterwarnings("ignore:The step")


def solver(kind=maze.Maze, folder=None, attempts=4, **options):
    return amc_jax.Solver(
        kind, maze.walker, folder, attempts=attempts, max_steps=maze.STEPS, **options
    )


def only_retrying(kind):
    return type("Unforkable", (kind,), {"replayable": False})


def totals(results):
    return sum(r.best.total_reward for r in results), sum(r.tokens for r in results)


class Reworded(maze.Maze):
    """No observation ever repeats, but the wrong way has a word of its own."""

    def step(self, action):
        _, reward, done = super().step(action)
        return f"A {'draught' if self.is_right else 'wall'} at {self.steps}.", reward, done


@pytest.mark.parametrize("kind", [maze.Maze, Reworded])
def test_hopeless_attempts_are_given_up_unless_they_have_real_effects(kind):
    ours, theirs = ([*map(solver(k).solve, range(40))] for k in (kind, only_retrying(kind)))
    assert totals(ours)[0] > totals(theirs)[0] and totals(ours)[1] < 0.6 * totals(theirs)[1]
    assert any("gives an attempt up" in result.approach for result in ours)
    assert {len(t.steps) for r in theirs for t in r.trajectories} == {4, maze.STEPS}
    assert max(result.policy_calls for result in ours) <= 4 * maze.STEPS


class Graded(maze.Maze):
    """Every attempt is graded at its tenth step, and the wrong way still earns a little."""

    def step(self, action):
        observation, reward, won = super().step(action)
        return (observation, 0.1, True) if self.steps == 10 else (observation, reward, won)


def test_where_failures_earn_something_no_task_is_left_without_a_graded_attempt():
    results = [*map(solver(Graded, attempts=2).solve, range(60))]
    assert sum("gives an attempt up" in result.approach for result in results) > 10
    assert all(result.best.done for result in results)


def test_quick_wins_at_easy_tasks_do_not_cut_the_long_waits_of_hard_ones():
    ours, theirs = (
        [*map(solver(kind).solve, range(120))][::3]
        for kind in (maze.Queue, only_retrying(maze.Queue))
    )
    assert totals(ours)[0] >= totals(theirs)[0] - 2 > 15


def test_a_solver_that_is_opened_again_gives_up_what_an_unbroken_one_does(tmp_path):
    unbroken = [*map(solver().solve, range(24))]
    list(map(solver(folder=tmp_path).solve, range(12)))
    reopened = [*map(solver(folder=tmp_path).solve, range(12, 24))]
    assert any("gives an attempt up" in result.approach for result in reopened)
    assert [r.trajectories for r in reopened] == [r.trajectories for r in unbroken[12:]]


def test_the_table_marks_a_row_that_an_older_release_began(tmp_path):
    def table():
        return tables.as_text(summary.summarise(RunFolder(tmp_path)))

    list(map(solver(folder=tmp_path).solve, range(3)))
    assert "mixes" not in table()
    episodes = ladder.records(path := tmp_path / "episodes.jsonl")
    for episode in episodes:
        spent, _ = episode["auto"].pop("spent"), episode["auto"].pop("attempts")
        episode["auto"]["costs"] = [[cost, [cost], *flags] for cost, _, _, *flags in spent]
    path.write_text("".join(json.dumps(episode) + "\n" for episode in episodes))
    assert "mixes" not in table()
    results = [*map(solver(folder=tmp_path).solve, range(20))]
    assert [result.stored for result in results] == [True] * 3 + [False] * 17
    assert "mixes two releases" in table() and "ended 3 of its 20 episodes" in table()


def attempt(observations, won=False):
    steps = [Step("", "go", seen) for seen in observations]
    steps[-1] = Step("", "go", observations[-1], float(won))
    return PlainAttempt(Trajectory(0, "Go.", tuple(steps), done=True))


def test_the_fit_finds_the_minimum_of_the_loss_that_its_model_states():
    """The loss is written out again here, from what `Prospects` says of each state."""
    rng, words = random.Random(0), ["door", "wall", "key", "dust"]
    walks = [[rng.choices(words, k=5) for _ in range(3)] for _ in range(8)]
    tasks = [[attempt(seen, "key" in seen[:2]) for seen in task] for task in walks]
    fitted = fitting.fit([task.copy for task in tasks])
    _, of_signs, of_phrases = penalties = np.array(THRESHOLDS.penalties)

    def loss(weights):
        model, total = Prospects(dataclasses.replace(fitted, weights=weights)), 0
        for whole in (one.trajectory for task in tasks for one in task):
            for call in range(5):
                chance = model.of(whole.until(call))
                label = whole.total_reward * np.exp(-(5 - call) / 5)
                total -= label * np.log(chance) + (1 - label) * np.log1p(-chance)
        size = penalties[0, 0] * weights["bias"][0] ** 2 + (of_signs * weights["signs"] ** 2).sum()
        return (
            (20 / 15) ** 0.5 * total + size + (of_phrases * weights["phrases"][:, PARTS] ** 2).sum()
        )

    least = loss(fitted.weights)
    for (name, weights), factor in itertools.product(fitted.weights.items(), (0.7, 1.3)):
        assert loss(fitted.weights | {name: factor * weights}) > least
    model = Prospects(fitted)
    key, wall = (model.of(attempt([seen]).trajectory) for seen in ("key", "wall"))
    assert key > model.at_start > wall


def test_a_circle_is_doubted_sooner_than_new_ground_and_each_failure_adds_patience():
    flat = types.SimpleNamespace(of=lambda state: 0.2, at_start=0.2)
    circle, onward = (attempt(seen).trajectory for seen in ("abababababab", "abcdefghijkl"))
    failures = [attempt("xyz").trajectory] * 3
    assert Doubt(flat, 0, []).first_in(onward) == 12
    assert Doubt(flat, 0, []).first_in(circle) == 4
    assert Doubt(flat, 0, failures).first_in(circle) == 7
    # The fourth call costs 5.5 of the first, and 5.5 ** 0.4 > 2 ** 0.8 > 4 ** 0.4.
    assert Doubt(flat, 1.5, []).first_in(onward) == 3


def test_an_attempt_that_hits_the_limit_renews_only_the_recent_count_of_what_was_given_up():
    cut, whole = Round(1, 5, 0, cost=1, is_cut=True), Round(1, 20, 0, cost=16, hit_limit=True)
    room = allowance.remaining([cut, cut, whole, cut], 8, 20, None, None)
    assert (room.left, room.given_up, room.given_up_lately) == (6.25, 0.75, 0.25)


@pytest.mark.parametrize(("late_wins", "is_allowed"), [(True, False), (False, True)])
def test_giving_up_stops_once_going_on_has_won_more_for_its_cost(late_wins, is_allowed):
    doubted, fresh = Round(1, 9, 0, cost=2, late_cost=1), Round(1, 3, 0, cost=1)
    check = GivingUpCheck()
    check.observe([doubted, fresh._replace(won=True)], 0)
    for _ in range(12):
        check.observe([doubted._replace(is_cut=True, late_cost=0), fresh], 0)
        check.observe([doubted._replace(won=late_wins)], 0)
    assert [check.allows_giving_up(index, False) for index in (0, 1)] == [is_allowed] * 2


class Errand(maze.Maze):
    """A third of the tasks take 15 steps, and the rest 3. Any attempt wins 60% of the time."""

    def step(self, action):
        self.steps += 1
        if self.steps == 1:
            self.is_right = int(action) < 6
        done = self.steps == (3 if self.task % 3 else 15)
        return f"Street {self.steps}.", float(done and self.is_right), done


@pytest.mark.parametrize("kind", [Errand, maze.Queue])
def test_the_only_attempt_at_a_task_is_never_given_up(kind):
    ours, theirs = (
        [*map(solver(k, attempts=1).solve, range(60))] for k in (kind, only_retrying(kind))
    )
    assert [r.trajectories for r in ours] == [r.trajectories for r in theirs]


@pytest.mark.parametrize("seed", range(3))
def test_long_tasks_among_short_ones_are_solved_as_by_plain_retrying(seed):
    ours, theirs = (
        [*map(solver(kind, seed=seed).solve, range(60))][::3]
        for kind in (Errand, only_retrying(Errand))
    )
    assert totals(ours)[0] >= totals(theirs)[0] - 1 >= 17


@pytest.mark.parametrize("kind", [maze.Maze, Reworded, Errand])
def test_no_task_ends_on_an_attempt_that_was_given_up(kind):
    results = [*map(solver(kind, attempts=3).solve, range(40))]
    newest = (result.trajectories[0] for result in results)
    assert all(attempt.done or len(attempt.steps) == maze.STEPS for attempt in newest)
