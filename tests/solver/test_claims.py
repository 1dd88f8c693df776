import asyncio
import json
import re
import types

import numpy as np
import pytest

import amc_jax
from amc_jax.config import loading
from amc_jax.config.variants import variants_of
from amc_jax.search.filter import Filter
from amc_jax.search.setup import Setup
from amc_jax.solver import model
from amc_jax.solver.learner import Learner
from amc_jax.solver.progress import Finished
from amc_jax.store import records
from tests.support import vault


def solver(kind, **options):
    return amc_jax.Solver(kind, vault.puller, **{"max_steps": vault.STEPS} | options)


def test_a_task_that_is_asked_often_proves_nothing_about_others():
    one = solver(vault.Silent)
    results = [one.solve(7) for _ in range(40)]
    assert sum(result.best.total_reward for result in results) >= 5
    assert all("(1 so far)" in r.approach or "(0 so far)" in r.approach for r in results)


def test_all_episodes_of_a_task_are_in_one_fold(monkeypatch):
    fitted, logs = [], [t for task in vault.attempts(tasks=8) for t in task]
    monkeypatch.setattr(model.fitting, "fit", lambda tasks, **_: fitted.append(tasks))
    one = solver(vault.Vault, logs=logs, attempts=40)
    for task in [*range(8)] * 2:
        one.solve(task)
    tasks = [{str(trajectory.task) for trajectory in task} for task in fitted[-1]]
    assert len(fitted) > 1 and sorted(map(len, tasks)) == [1] * len(set().union(*tasks))


@pytest.mark.slow
def test_on_noise_it_claims_nothing_and_seldom_steers():
    approaches = []
    for seed in range(4):
        one = solver(vault.Silent, seed=seed)
        approaches += [one.solve(100 * seed + task).approach for task in range(70)]
    with_a_model = [approach for approach in approaches if "z = " in approach]
    claims = {re.sub(r" \(z = .*", "", approach) for approach in with_a_model}
    assert len(with_a_model) > 100 and claims <= {
        "retrying, since the model shows too little skill on held-out tasks",
        "steering, since the model looks worth trying on held-out tasks",
    }
    assert np.mean([approach.startswith("steering") for approach in with_a_model]) < 0.3


def test_some_tasks_are_only_retried_for_comparison():
    one = solver(vault.Vault, logs=[t for task in vault.attempts() for t in task], attempts=4)
    results = [one.solve(task) for task in range(100, 120)]
    controls = [result for result in results if "to check that steering" in result.approach]
    assert controls and not any(result.checks for result in controls)
    assert any(result.checks for result in results)


@pytest.mark.parametrize(("repetition", "steers"), [(0.0, True), (0.5, False)])
def test_attempts_that_repeat_each_other_ask_more_of_the_model(repetition, steers):
    card = types.SimpleNamespace(evidence=2.5)
    fitted = model.Model("", types.SimpleNamespace(card=card))
    values = types.SimpleNamespace(made=lambda *_: fitted)
    learner = Learner(model.Fits.kept_in(None)._replace(values=values))
    notes = {"rounds": [[1, 9, 1.0]], "solved": True, "dense": False, "lesson": [0, 1]}
    notes |= {"spent": [[]], "kind": "LEARNING", "repetition": repetition}
    for task in range(5):
        learner.absorb(Finished(str(task), str(task), notes, dict))
    assert learner.planner(5, wait=True)().approach.startswith("steering") == steers


def test_repetition_is_the_share_of_an_attempt_that_the_one_before_had_too(tmp_path):
    levers = iter(["red"] * 14 + ["blue"] * 6)
    one = amc_jax.Solver(vault.Vault, lambda messages: next(levers), tmp_path, attempts=2)
    one.solve(0)
    assert json.loads((tmp_path / "episodes.jsonl").read_text())["auto"]["repetition"] == 0.4


class Mixed(vault.Vault):
    """One task in 8 takes 20 steps, and the rest 3. Only a long one's last pulls count."""

    def step(self, action):
        length = 3 if self.task % 8 else 20
        is_right = action == vault.right_levers(self.task, 20)[self.pulls]
        self.pulls += 1
        self.right += is_right and self.pulls > length - 3
        done = self.pulls == length
        return self.sign(is_right, action), float(done and self.right == 3), done


@pytest.mark.slow
def test_long_tasks_get_their_share_of_the_calls():
    one = solver(Mixed, max_steps=20)
    results = [one.solve(task) for task in range(1, 201)]
    long = results[7::8]
    retried = [solver(Mixed, max_steps=20).solve(task) for task in range(8, 201, 8)]
    failed = [r.policy_calls for r in long if r.checks and not r.best.total_reward]
    assert min(failed) >= 280 and max(failed) <= 300
    assert sum(r.best.total_reward for r in long) >= sum(r.best.total_reward for r in retried)


def test_auto_refuses_evaluated_tasks_in_its_logs(tmp_path, caplog):
    logs = (records.trajectory_record(t) for task in vault.attempts(tasks=3) for t in task)
    (data := tmp_path / "logs.jsonl").write_text("\n".join(map(json.dumps, logs)))
    config = vault.config(methods="auto", train__data=data, tasks="1,2,50", search__particles=2)
    with pytest.raises(amc_jax.InputError, match="has learned from 2 of these tasks"):
        amc_jax.evaluate(config, tmp_path / "run")
    amc_jax.evaluate(config | {"evaluate.allow_seen": True}, tmp_path / "run")
    assert "was trained on 2 of these tasks" in caplog.text


def clicks(states):
    return [state.observations.count("It clicks.") for state in states]


def test_with_hidden_rewards_the_answer_has_the_highest_final_value():
    for seed in range(8):
        result = amc_jax.steer(
            vault.Vault, vault.puller, task=seed, value=clicks, hidden_rewards=True, seed=seed
        )
        assert clicks([result.best]) == [max(clicks(result.trajectories))]


def test_the_method_amc_keeps_the_papers_rule():
    (row,) = variants_of(loading.load(vault.config(methods="amc", search__hidden_rewards=True)))
    setup, differs = Setup.of(vault.Vault, vault.puller), []
    for task in range(8):
        result = asyncio.run(Filter(setup.on(task), clicks, row.settings, task).run())
        assert result.best == result.trajectories[np.argmax(result.weights)]
        differs.append(clicks([result.best]) != [max(clicks(result.trajectories))])
    assert any(differs)
