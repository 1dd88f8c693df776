import asyncio
import json

import numpy as np
import pytest

import amc_jax
from amc_jax.config import loading
from amc_jax.config.variants import variants_of
from amc_jax.search.filter import Filter
from amc_jax.search.setup import Setup
from amc_jax.store import records
from tests.support import vault


def solver(kind, **options):
    return amc_jax.Solver(kind, vault.puller, **{"max_steps": vault.STEPS} | options)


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
    failed = [r.policy_calls for r in long if not r.best.total_reward]
    assert min(failed) >= 200 and max(failed) <= 300
    assert np.median([sum(t.done for t in r.trajectories) for r in long]) >= 7  # Of 15.


def test_auto_warns_of_evaluated_tasks_in_its_logs(tmp_path, caplog):
    logs = (records.trajectory_record(t) for task in vault.attempts(tasks=3) for t in task)
    (data := tmp_path / "logs.jsonl").write_text("\n".join(map(json.dumps, logs)))
    config = vault.config(methods="auto", train__data=data, tasks="1,2,50", search__particles=2)
    amc_jax.evaluate(config, tmp_path / "run")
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
