"""What `amc-jax logs` says that dropping weak attempts would save."""

import json
import random
from unittest import mock

import numpy as np
import pytest

from amc_jax import cli
from amc_jax.commands.logs import pruning
from amc_jax.store.records import trajectory_record
from amc_jax.trajectory import Step, Trajectory
from tests.support import vault

TASKS = vault.attempts(tasks=32)


def billed(tasks):
    return [[pruning.BilledAttempt(attempt, "", 1000) for attempt in task] for task in tasks]


def told(tasks, folder, capsys):
    path = folder / "log.json"
    path.write_text(json.dumps([trajectory_record(t) for task in tasks for t in task]))
    assert cli.main(["logs", str(path)]) == 0
    return capsys.readouterr().out


def test_a_value_saves_tokens_and_dropping_at_random_does_not(tmp_path, capsys):
    found = pruning.replay(billed(TASKS))
    assert found.by_value.high < 0.95 < found.at_random.mean
    text = told(TASKS, tmp_path, capsys)
    assert "So the model saves tokens" in text and "leaves out what forks add" in text


@pytest.mark.parametrize("seed", range(3))
def test_with_shuffled_rewards_no_saving_is_claimed(seed, tmp_path, capsys):
    text = told(vault.shuffled(TASKS, seed), tmp_path, capsys)
    assert "no clear saving" in text and "worth trying" not in text


def test_a_retry_loops_log_is_not_replayed(tmp_path, capsys):
    def until_a_win(task):
        return [t for t in task if not t.total_reward] + [t for t in task if t.total_reward][:1]

    text = told(map(until_a_win, TASKS), tmp_path, capsys)
    assert "Dropping weak attempts cannot be replayed here" in text


def test_no_task_is_scored_by_a_model_that_saw_it():
    scores = pruning._Task.scores

    def checked(task, value):
        assert str(task.trajectories[0].task) not in value._card.tasks
        return scores(task, value)

    with mock.patch.object(pruning._Task, "scores", autospec=True, side_effect=checked) as spy:
        pruning.replay(billed(TASKS[:16]))
    assert spy.call_count == 16 * 4


def test_the_rule_for_a_fold_does_not_depend_on_its_own_rewards():
    def rules(tasks):
        choose = pruning._chances_of_being_best
        with mock.patch.object(pruning, "_chances_of_being_best", wraps=choose) as spy:
            pruning.replay(billed(tasks))
        return [choose(*call.args).tolist() for call in spy.call_args_list]

    first_fold = random.Random(0).sample(range(16), 16)[::4]
    changed = [vault.shuffled([t], 0)[0] if t[0].task in first_fold else t for t in TASKS[:16]]
    before, after = rules(TASKS[:16]), rules(changed)
    assert before[0] == after[0] and before[1:] != after[1:]


def test_an_outcome_equals_that_of_plainly_played_orders():
    def attempt(length, reward):
        steps = [Step("", "go", "Gone.", 0)] * (length - 1) + [Step("", "stop", "Over.", reward)]
        return pruning.BilledAttempt(Trajectory(0, "Go.", tuple(steps), True), "", 100 * length)

    attempts = [attempt(2, 0.3), attempt(5, 0), attempt(7, 0.5), attempt(9, 1), attempt(4, 0.1)]
    values = np.array([0.0, 3.0, 2.0, 1.0, 4.0])
    task, outcomes = pruning._Task(attempts, 4, [3], np.random.default_rng(0)), []
    for started in task._orders:
        dropped = sorted((i for i in started if i != 0), key=values.__getitem__)[:-2]
        kept = [attempts[i] for i in started if i not in dropped]
        tokens = sum(a.tokens for a in kept)
        tokens += sum(pruning._tokens_until(attempts[i], 3) for i in dropped)
        outcomes.append((tokens, max(a.trajectory.total_reward for a in kept)))
    np.testing.assert_allclose(task.outcome(3, {3: values[task._orders]}), np.mean(outcomes, 0))
