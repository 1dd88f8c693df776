import json

import pytest

import amc_jax
from amc_jax.report import retry_estimate, summary, tables
from amc_jax.report.retry_estimate import Spending
from amc_jax.store.folder import RunFolder
from amc_jax.store.rounds import Round
from amc_jax.trajectory import Step, Trajectory
from tests.support import maze

pytestmark = pytest.mark.filterwarnings("ignore:The step")


def solver(kind=maze.Maze, folder=None, attempts=4, **options):
    return amc_jax.Solver(
        kind, maze.walker, folder, attempts=attempts, max_steps=maze.STEPS, **options
    )


def only_retrying(kind):
    return type("Unforkable", (kind,), {"replayable": False})


def totals(results):
    return sum(r.best.total_reward for r in results), sum(r.tokens for r in results)


def test_a_stall_is_a_run_of_steps_with_nothing_new_and_no_reward():
    steps = [
        Step("", "", seen, r) for seen, r in zip("abababcc", [0, 0, 0, 0, 1, 0, 0, 0], strict=True)
    ]
    assert Trajectory(0, "", tuple(steps)).stalls == [0, 0, 1, 2, 0, 1, 0, 1]


def test_attempts_that_go_in_circles_are_cut_unless_they_have_real_effects():
    ours, theirs = (
        [*map(solver(k).solve, range(40))] for k in (maze.Maze, only_retrying(maze.Maze))
    )
    assert totals(ours)[0] > totals(theirs)[0] and totals(ours)[1] < 0.5 * totals(theirs)[1]
    assert any("show nothing new" in result.approach for result in ours)
    assert {len(t.steps) for r in theirs for t in r.trajectories} == {4, maze.STEPS}


def test_quick_wins_at_easy_tasks_do_not_cut_the_long_waits_of_hard_ones():
    ours, theirs = (
        [*map(solver(kind).solve, range(120))][::3]
        for kind in (maze.Queue, only_retrying(maze.Queue))
    )
    assert totals(ours)[0] >= totals(theirs)[0] - 2 > 15


def test_a_run_of_the_second_release_cuts_nothing(tmp_path):
    (tmp_path / "run.json").write_text(json.dumps({"version": 1, "defaults": 2, "stages": {}}))
    results = map(solver(folder=tmp_path).solve, range(12))
    assert {len(t.steps) for r in results for t in r.trajectories} == {4, maze.STEPS}


def retried_for(tokens, tasks, seed):
    """What a real retry loop solves for as many tokens."""
    solved = spent = 0
    for attempts in range(1, 9):
        one = solver(only_retrying(maze.Maze), attempts=attempts, seed=seed)
        more_solved, more_spent = totals([*map(one.solve, tasks)])
        if more_spent >= tokens:
            return solved + (more_solved - solved) * (tokens - spent) / (more_spent - spent)
        solved, spent = more_solved, more_spent
    raise AssertionError("The solver spent more than 8 attempts at each task would.")


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("is_batch", [False, True])
@pytest.mark.slow
def test_the_estimate_of_retrying_holds_what_retrying_really_solves(tmp_path, seed, is_batch):
    one, tasks = solver(folder=tmp_path, seed=seed), range(100 * seed, 100 * seed + 60)
    assert "too early" in one.status
    results = one.solve_all(tasks, tokens=250_000) if is_batch else [*map(one.solve, tasks)]
    solved, tokens = totals(results)
    whole = summary.summarise(RunFolder(tmp_path))
    found = whole["methods"]["auto"]["retry_estimate"]
    assert found["solved"] == solved > found["retrying"]
    assert found["low"] - 1e-9 <= retried_for(tokens, tasks, seed) <= found["high"]
    assert found["high"] < found["low"] + 25
    words = retry_estimate.in_words(found)
    assert words in tables.as_text(whole) and "95% interval" in one.status
    assert words in solver(folder=tmp_path, seed=seed).status


def test_an_attempt_that_was_cut_might_have_won_for_a_retry_loop():
    won_late = Round(1, 9, 1, won=True, cost=2, by_stall=[1, 0, 1])
    cut, failed = Round(1, 3, 0, cost=1, by_stall=[1, 0], is_cut=True), Round(1, 3, 0, cost=2)
    tasks = [Spending(True, 2, [won_late])] * 20 + [Spending(False, 4, [failed, cut])] * 20
    steered = [Spending(True, 4, [failed])] * 60
    assert retry_estimate.estimate([*tasks, *steered])["retrying"] > 90


def test_a_solver_that_has_only_retried_claims_no_gain():
    one = solver(only_retrying(maze.Maze))
    list(map(one.solve, range(19)))
    assert "too early" in one.status
    one.solve(19)
    assert "of the last 20 tasks, as plain retrying would have" in one.status
