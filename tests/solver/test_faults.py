import gc
import itertools
import threading
import time
import tracemalloc

import pytest

import amc_jax
from amc_jax.solver import model
from amc_jax.store.folder import RunFolder
from amc_jax.value.linear.model import LinearCheckpoint
from tests.support import ladder
from tests.support.chat_server import error
from tests.support.counting import Coin, Tosser, never, solver

pytestmark = pytest.mark.filterwarnings("ignore:.*copies failed", "ignore:The step")


class Strict(Coin):
    def step(self, action):
        if action not in ("heads", "tails"):
            raise ValueError(action)
        return super().step(action)


OUTAGE = []


async def busy_in_an_outage(messages, *, seed):
    return "Service busy" if OUTAGE else await Tosser()(messages, seed=seed)


@pytest.fixture
def outage():
    OUTAGE[:] = [True]
    yield OUTAGE
    OUTAGE.clear()


@pytest.mark.parametrize("how", ["no folder", "same solver", "reopened"])
def test_replies_from_an_outage_do_not_fail_a_task_for_ever(tmp_path, outage, how):
    one = solver(Strict, busy_in_an_outage, None if how == "no folder" else tmp_path)
    with pytest.raises(ValueError, match="Service busy"):
        one.solve("hard")
    outage.clear()
    result = (solver(Strict, busy_in_an_outage, tmp_path) if how == "reopened" else one).solve(
        "hard"
    )
    assert len(result.trajectories) == 5 and not result.failures


@pytest.mark.parametrize("method", ["retry", "best_of_n", "auto"])
def test_nor_do_they_in_a_command(tmp_path, outage, method):
    config = {"env.name": f"{__name__}:Strict", "policy.function": f"{__name__}:busy_in_an_outage"}
    config |= {"methods": method, "tasks": "a", "seeds": 1, "search.particles": 3}
    assert amc_jax.evaluate(config, tmp_path)["methods"][method]["failed"] == 1
    outage.clear()
    assert amc_jax.evaluate(config, tmp_path)["methods"][method]["episodes"] == 1


@pytest.mark.parametrize("method", ["reset", "step"])
def test_a_rerun_makes_the_lost_attempts_and_buys_nothing_twice(tmp_path, outage, method):
    starts, policy = itertools.count(), Tosser()

    class Sandbox(Coin):
        def reset(self, task):
            self.is_down = OUTAGE and next(starts) != 2
            return 1 / 0 if self.is_down and method == "reset" else super().reset(task)

        def step(self, action):
            return 1 / 0 if self.is_down else super().step(action)

    with pytest.warns(UserWarning, match="4 copies"):
        assert len(solver(Sandbox, policy, tmp_path).solve("hard").trajectories) == 1
    outage.clear()
    healed = solver(Sandbox, policy, tmp_path).solve("hard")
    assert healed.trajectories == solver().solve("hard").trajectories
    assert not (healed.stored or healed.failures) and policy.calls == 10
    assert solver(Sandbox, never, tmp_path).solve("hard").stored


def test_a_rerun_heals_a_steered_round_that_lost_only_some_copies(tmp_path):
    class Paying(Strict):
        def step(self, action):
            observation, _, done = super().step(action)
            return observation, 0.1, done

    calls = itertools.count()

    async def policy(messages, *, seed):
        return "Service busy" if next(calls) == 3 else await Tosser()(messages, seed=seed)

    results = [solver(Paying, policy, tmp_path).solve(0) for _ in range(3)]
    assert [(len(r.failures), r.stored) for r in results] == [(1, False), (0, False), (0, True)]
    assert results[0].approach.startswith("steering")


@pytest.mark.parametrize("lost", [0, 1])
def test_a_reset_that_times_out_loses_that_attempt_alone(lost):
    starts, over = itertools.count(), threading.Event()

    class Hanging(Coin):
        blocking = True

        def reset(self, task):
            if next(starts) == lost:
                over.wait(60)
            return super().reset(task)

    result = solver(Hanging, env_timeout=1, attempts=3).solve("hard")
    over.set()
    assert len(result.trajectories) == 2 and "did not return" in result.failures[0]


def test_a_request_that_the_provider_refuses_loses_that_attempt_alone(server):
    server.intercept = lambda body, _: len(server.requests) == 3 and error(400, "Bad input.")
    result = solver(policy=amc_jax.ChatPolicy("toy", server.url), attempts=3).solve("hard")
    assert len(result.trajectories) == 2 and "Bad input" in result.failures[0]


def climbing(folder, policy=ladder.climber):
    return solver(ladder.Ladder, policy, folder, attempts=4, max_steps=6)


@pytest.mark.parametrize(
    "name", ["*/value.json", "*/weights.safetensors", "*/phrases.json", "prospects/*/value.json"]
)
def test_a_damaged_model_is_fitted_again(tmp_path, name):
    def opened():
        logs = [rollout.trajectory for rollout in ladder.rollouts()]
        return solver(ladder.Ladder, ladder.climber, tmp_path, max_steps=6, logs=logs)

    expected = opened().solve(0)
    (path,) = tmp_path.glob(f"auto/*/{name}")
    path.write_text("")
    with pytest.warns(UserWarning, match="model could not be read"):
        result = opened().solve(1)
    assert path.stat().st_size
    assert result.approach == expected.approach and "z = " in result.approach


@pytest.mark.parametrize(
    ("home", "name", "words"),
    [(model.fitting, "fit", "fitted"), (LinearCheckpoint, "save", "saved")],
)
def test_tasks_go_on_if_a_model_cannot_be_made(tmp_path, monkeypatch, home, name, words):
    monkeypatch.setattr(home, name, lambda *args, **options: 1 / 0)
    with pytest.warns(UserWarning, match=f"model could not be {words}"):
        results = list(map(climbing(tmp_path).solve, range(17)))
    assert ("z = " in results[-1].approach) == (words == "saved")


@pytest.mark.slow
def test_a_resumed_task_has_the_model_that_it_began_with(tmp_path):
    expected = list(map(climbing(tmp_path / "calm").solve, [*range(16), "late"]))[-1]
    calls, paid = itertools.count(), []

    def failing(messages, *, seed):
        if "late" in messages[0]["content"]:
            assert next(calls) != 3
            paid.append(seed)
        return ladder.climber(messages, seed=seed)

    one = climbing(tmp_path / "run", failing)
    list(map(one.solve, range(16)))
    with pytest.raises(AssertionError):
        one.solve("late")
    list(map(one.solve, range(16, 90)))
    resumed = climbing(tmp_path / "run", failing).solve("late")
    assert (resumed.trajectories, resumed.approach) == (expected.trajectories, expected.approach)
    assert len(paid) == len(set(paid))
    for models in "*", "prospects/*":
        assert len(list(tmp_path.glob(f"run/auto/*/{models}/value.json"))) == 5


@pytest.mark.parametrize("has_folder", [True, False])
@pytest.mark.slow
def test_the_replies_of_failed_tasks_leave_memory(tmp_path, has_folder):
    async def wordy(messages):
        return (
            f"Action: go\nObservation: {time.time()}{'x' * 100_000}" if len(messages) < 2 else 1 / 0
        )

    one = solver(policy=wordy, folder=tmp_path if has_folder else None)
    tracemalloc.start()
    for task in range(60):
        with pytest.raises(ZeroDivisionError):
            one.solve(task)
    gc.collect()
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 20 * 100_000


def test_a_second_process_is_refused_while_a_task_runs_and_works_in_between(tmp_path):
    first, second = solver(folder=tmp_path), solver(policy=never, folder=tmp_path)
    result = first.solve(0)
    with RunFolder(tmp_path).locked(), pytest.raises(amc_jax.AmcError, match="another folder"):
        second.solve(0)
    assert second.solve(0).trajectories == result.trajectories
