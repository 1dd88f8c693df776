"""What `amc-jax logs` says that a solver would earn."""

import json
import random

import numpy as np
import pytest

from amc_jax import cli
from amc_jax.commands.logs import replay
from amc_jax.store.records import trajectory_record
from amc_jax.trajectory import Step, Trajectory
from tests.support import maze, vault


def walk(task, rng):
    env = maze.Maze()
    attempt = Trajectory(task, env.reset(task))
    while not attempt.done and len(attempt.steps) < 12:
        observation, reward, done = env.step(action := str(rng.randrange(10)))
        attempt = attempt.then(Step(action, action, observation, reward), done)
    return attempt


MAZES = [
    [walk(task, rng) for _ in range(16)] for task in range(40) for rng in [random.Random(task)]
]


def told(tasks, folder, capsys):
    path = folder / "log.json"
    path.write_text(json.dumps([trajectory_record(t) for task in tasks for t in task]))
    assert cli.main(["logs", str(path)]) == 0
    printed = capsys.readouterr()
    assert not printed.err
    return printed.out


def test_giving_up_pays_where_lost_attempts_go_in_circles(tmp_path, capsys):
    text = told(MAZES, tmp_path, capsys)
    assert "So giving up pays" in text and "best step limit in hindsight, 4, it is -" in text


def test_with_shuffled_rewards_no_gain_is_claimed(tmp_path, capsys):
    text = told(vault.shuffled(vault.attempts(tasks=32), 0), tmp_path, capsys)
    assert "no clear gain" in text and "worth trying" not in text


def test_a_retry_loops_log_is_not_replayed(tmp_path, capsys):
    def until_a_win(task):
        return [t for t in task if not t.total_reward] + [t for t in task if t.total_reward][:1]

    assert "A Solver cannot be replayed here" in told(map(until_a_win, MAZES), tmp_path, capsys)


def test_a_solver_that_cannot_give_up_earns_and_spends_what_retrying_does():
    """Attempts of one step leave nothing to give up. Of four, one wins."""

    def attempt(task, reward):
        played = Trajectory(task, "Go.", (Step("", "go", "Over.", reward),), True)
        return replay.BilledAttempt(played, np.array([100.0]))

    found = replay.replay([[attempt(n, r) for r in (0, 0, 0, 1)] for n in range(200)], 1, runs=600)
    assert found.over_retrying.mean == pytest.approx(0, abs=1e-9)
    assert (found.reward, found.tokens / 100) == pytest.approx((2 / 4, 1 + 3 / 4), abs=0.06)
