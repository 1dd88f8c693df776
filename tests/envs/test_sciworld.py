import contextlib
import gc
import itertools

import pytest

import amc_jax
from amc_jax.envs.sciworld.env import SciWorld
from amc_jax.envs.sciworld.jvm import Jvm
from amc_jax.envs.sciworld.suite import SciWorldSuite
from amc_jax.envs.suite import SPLITS, EnvSettings
from tests.support import ladder, processes

pytestmark = pytest.mark.needs("java")


@pytest.fixture(scope="module")
def suite():
    with contextlib.closing(SciWorldSuite(EnvSettings("sciworld"))) as opened:
        yield opened


@pytest.mark.slow
def test_the_splits_cover_agentgyms_numbering_once(suite):
    assert sorted(task for split in SPLITS for task in suite.tasks(split)) == list(range(4639))


@pytest.mark.slow
def test_scores_agree_with_the_packages_own_step(suite):
    from scienceworld import ScienceWorldEnv

    task = suite.jvm.first_tasks[suite.jvm.topics.index("find-plant")] + 3
    played = amc_jax.steer(suite.make, suite.stand_in(1), task=task, particles=1).best
    with contextlib.closing(ScienceWorldEnv()) as package:
        package.load("find-plant", 3, "")
        package.reset()
        scores = [package.step(action)[3]["score"] / 100 for action in played.actions]
    assert list(itertools.accumulate(played.rewards)) == pytest.approx(scores)
    assert played.done and scores[-1] == 1


def test_a_fatal_mistake_ends_at_minus_one(suite):
    result = amc_jax.steer(suite.make, lambda messages: "focus on air", task=610, particles=1)
    assert result.best.done and result.best.total_reward == -1


@pytest.mark.parametrize("task", [0, 610])
@pytest.mark.slow
def test_simulators_in_one_jvm_replay_exactly(suite, task):
    assert amc_jax.check_env(suite.make, suite.stand_in(0.8), task=task, max_steps=20, episodes=1)


def test_loading_another_task_does_not_disturb_an_episode(suite):
    """In this task the sink makes water, whose id must not be one that its world already has."""
    alone = amc_jax.steer(suite.make, suite.stand_in(1), task=2245, particles=1, max_steps=12).best
    with contextlib.closing(suite.make()) as env, contextlib.closing(suite.make()) as other:
        env.reset(2245)
        for step in alone.steps:
            other.reset(610)
            assert env.step(step.action)[:2] == (step.observation, step.reward)


@pytest.mark.slow
def test_a_killed_jvm_is_recovered_by_replay(tmp_path, monkeypatch):
    config = {
        "env.name": "sciworld",
        "tasks": "610,611",
        "methods": "uniform",
        "seeds": 1,
        "search.particles": 3,
        "search.max_steps": 6,
    }
    amc_jax.evaluate(config, tmp_path / "calm")
    steps, real_step, killed = itertools.count(), SciWorld.step, []

    def step(env, action):
        if next(steps) == 14:
            killed.append(env._jvm.process)
            env._jvm.process.kill()
        return real_step(env, action)

    monkeypatch.setattr(SciWorld, "step", step)
    amc_jax.evaluate(config, tmp_path / "killed")
    assert killed
    assert ladder.outcomes(tmp_path / "killed") == ladder.outcomes(tmp_path / "calm")


def test_a_fork_takes_a_simulator_that_was_loaded_ahead_and_plays_alike(suite, monkeypatch):
    alone = amc_jax.steer(suite.make, suite.stand_in(1), task=2245, particles=1, max_steps=12).best
    suite.make().expect_copies(2245, 1)
    processes.wait_until(lambda: any(spare.task == 2245 for spare in suite._pool._ready))
    with contextlib.closing(suite.make()) as env, contextlib.closing(suite.make()) as other:
        other.reset(610)
        monkeypatch.setattr(suite.jvm, "load", None)
        assert env.reset(2245) == alone.instruction
        assert [env.step(action)[0] for action in alone.actions] == alone.observations[1:]


def test_java_objects_that_outlive_their_jvm_are_collected_in_silence(suite, caplog):
    jvm = Jvm()
    simulator = jvm.acquire()
    jvm.close()
    with caplog.at_level("ERROR", "py4j"):
        del simulator
        gc.collect()
    assert not caplog.records
