import asyncio
import copy
import itertools
import json
import signal
import sqlite3
import threading
import time

import numpy as np
import psutil
import pytest

import amc_jax
from amc_jax import cli
from amc_jax.errors import RunStopped
from amc_jax.protocols import derive_seed
from amc_jax.report import tables
from tests.support import ladder, processes
from tests.support.ladder import Ladder, climber


def steer(make_env, **options):
    options = {
        "task": 0,
        "particles": 6,
        "max_steps": 6,
        "value": lambda ts: [0] * len(ts),
    } | options
    return amc_jax.steer(make_env, climber, **options)


def config_for(name, **changes):
    return ladder.config(
        env__name=f"{__file__}:{name}", **{"methods": "uniform", "seeds": 1} | changes
    )


class Database(Ladder):
    blocking = True

    def __init__(self):
        with pytest.raises(RuntimeError):
            asyncio.get_running_loop()
        self.connection = sqlite3.connect(":memory:")

    def step(self, action):
        self.connection.execute("select 1")
        return super().step(action)

    def close(self):
        self.connection.close()


class ForkingDatabase(Database):
    def fork(self):
        twin = copy.copy(self)
        twin.connection = sqlite3.connect(":memory:")
        self.connection.backup(twin.connection)
        return twin


@pytest.mark.parametrize("kind", [Database, ForkingDatabase])
def test_each_copy_lives_on_one_thread_which_then_ends(kind, caplog):
    result = steer(lambda: kind(), scheme="multinomial")
    assert result.trajectories == steer(Ladder, scheme="multinomial").trajectories
    assert not result.failures and not caplog.messages
    processes.wait_until(lambda: "amc-jax-copy" not in {t.name for t in threading.enumerate()})


def test_copies_are_made_side_by_side():
    made, together = itertools.count(), threading.Barrier(5, timeout=20)

    class Slow(Ladder):
        blocking = True

        def __init__(self):
            if next(made):
                together.wait()

    assert not steer(Slow, value=None).failures


def test_an_environment_that_is_not_blocking_gets_the_main_thread():
    class Graded(Ladder):
        def step(self, action):
            signal.signal(signal.SIGALRM, signal.getsignal(signal.SIGALRM))
            return super().step(action)

    assert not steer(lambda: Graded()).failures


def test_steer_goes_on_without_a_failed_copy_and_raises_when_none_is_left():
    class Brittle(Ladder):
        def step(self, action):
            return super().step(action) if action != "down" else 1 / 0

    with pytest.warns(UserWarning, match="ZeroDivisionError"):
        result = steer(Brittle, mode="search")
    assert result.failures and not any("down" in t.actions for t in result.trajectories)
    assert result.weights.sum() == pytest.approx(1)
    with pytest.raises(ZeroDivisionError):
        amc_jax.steer(Brittle, lambda _: "down", task=0)
    with pytest.warns(UserWarning, match="ZeroDivisionError"):
        assert amc_jax.Solver(Brittle, climber, attempts=60).solve(0).best.total_reward == 1


def test_one_bad_start_does_not_end_a_search():
    starts = itertools.count()

    class Cold(Ladder):
        def reset(self, task):
            return super().reset(task) if next(starts) else 1 / 0

    with pytest.warns(UserWarning, match="1 copies"):
        assert steer(Cold).trajectories == steer(Ladder).trajectories


@pytest.mark.parametrize(
    ("outcome", "message"),
    [
        (("a", 0, (False,)), "`done`"),
        (("a", 0, "no"), "`done`"),
        ((None, 0, False), "as text"),
        (("a", [1], False), "finite reward"),
        (("a", "1", False), "finite reward"),
    ],
)
def test_a_malformed_step_is_refused_by_name(outcome, message):
    with pytest.raises(amc_jax.AmcError, match=message):
        steer(type("Odd", (Ladder,), {"step": lambda self, action: outcome}))


class Numeric(Ladder):
    max_reward = np.float32(1)
    tasks = np.arange(8)

    def step(self, action):
        observation, reward, done = super().step(action)
        return np.str_(observation), np.float32(reward), np.bool_(done)


def test_numpy_numbers_are_numbers(tmp_path):
    results = amc_jax.evaluate(config_for("Numeric", search__particles=np.int64(9)), tmp_path)
    assert json.loads(json.dumps(results))["max_reward"] == 1
    amc_jax.Solver(Numeric, climber, tmp_path / "solver", attempts=np.int64(2)).solve(np.int64(1))


class OneBadTask(Ladder):
    def reset(self, task):
        self.task = task
        return super().reset(task)

    def step(self, action):
        return super().step(action) if self.task != 3 else {}["missing"]


def test_one_bad_task_costs_only_itself_and_keeps_its_traceback(tmp_path):
    config = config_for("OneBadTask", tasks=range(8), methods="amc_plus", evaluate__allow_seen=True)
    with pytest.raises(RunStopped, match="1 tasks failed"):
        amc_jax.collect(config, tmp_path)
    assert '{}[\\"missing\\"]' in (tmp_path / "failures.jsonl").read_text()
    amc_jax.train(config, tmp_path)
    for _ in range(2):
        results = amc_jax.evaluate(config, tmp_path)
        assert (
            results["methods"]["amc_plus"]["episodes"],
            results["methods"]["amc_plus"]["failed"],
        ) == (7, 1)
    assert "task 3: The environment's step raised KeyError" in tables.as_text(results)
    assert "KeyError" in ladder.records(tmp_path / "episodes.jsonl")[-1]["traceback"]
    assert "evaluate: 1 of 1 episodes" in (tmp_path / "progress.log").read_text()


class Broken(Ladder):
    def step(self, action):
        raise OSError("no licence")


def test_many_failures_in_a_row_stop_the_run(tmp_path):
    with pytest.raises(RunStopped, match=r"tasks in a row failed.*no licence"):
        amc_jax.evaluate(config_for("Broken", tasks=range(16), concurrency=1), tmp_path)
    assert len(ladder.records(tmp_path / "episodes.jsonl")) == 5


class Calm(Ladder):
    tasks = range(50)


class Stormy(Calm):
    """One call in ten goes wrong."""

    blocking = True

    def reset(self, task):
        self.path = (task,)
        return super().reset(task)

    def step(self, action):
        self.path += (action,)
        observation, reward, done = super().step(action)
        fault = derive_seed(*self.path) % 40
        if fault == 0:
            raise RuntimeError("storm")
        if fault == 1:
            time.sleep(60)
        huge, malformed = observation + " " * 2_000_000 + "\ud83d\0", None
        return {2: huge, 3: malformed}.get(fault, observation), reward, done


class StormyInline(Stormy):
    blocking = False


@pytest.mark.parametrize("name", ["Stormy", "StormyInline"])
@pytest.mark.slow
def test_a_tenth_of_calls_going_wrong_spares_the_other_tasks(tmp_path, name):
    keys = {
        "tasks": range(50),
        "search__particles": 2,
        "search__max_steps": 3,
        "search__resample_at": 1,
    }
    amc_jax.evaluate(config_for("Calm", **keys), tmp_path / "calm")
    row = amc_jax.evaluate(config_for(name, env__timeout=0.5, **keys), tmp_path)["methods"][
        "uniform"
    ]

    def actions(folder):
        episodes = (e for e in ladder.records(folder / "episodes.jsonl") if "tree" in e)
        return {
            str(e["task"]): (e["rewards"], [n[2] for n in e["tree"]["nodes"]]) for e in episodes
        }

    calm, stormy = actions(tmp_path / "calm"), actions(tmp_path)
    assert stormy == {task: found for task, found in calm.items() if task not in row["failures"]}
    reasons = " ".join(row["failures"].values())
    assert all(words in reasons for words in ("storm", "did not return", "as text"))
    assert len(stormy) > 20


class Hanging(Ladder):
    blocking = True

    def step(self, action):
        open(self.tasks[0], "w").close()
        time.sleep(600)


def hang(folder, blocking):
    Hanging.tasks, Hanging.blocking = [f"{folder}/hanging"], blocking
    keys = ladder.config(env__name=f"{__name__}:Hanging", methods="single")
    return cli.main(["evaluate", f"--workdir={folder}", *ladder.flags(keys)])


@pytest.mark.parametrize("blocking", [True, False])
@pytest.mark.slow
def test_sigterm_ends_a_command_whose_environment_hangs(tmp_path, blocking):
    with processes.started(hang, tmp_path, blocking) as process:
        processes.wait_until((tmp_path / "hanging").exists)
        psutil.Process(process.pid).terminate()
        assert processes.exit_code(process) == 143


class Verbose(Ladder):
    def step(self, action):
        observation, reward, done = super().step(action)
        return f"{observation} \ud83d" + " and so on" * 8000 * (action == "down"), reward, done


@pytest.mark.parametrize("backbone", ["linear", "scratch"])
@pytest.mark.slow
def test_no_observation_ends_training_or_a_search(tmp_path, backbone):
    keys = {"value__backbone": backbone, "value__max_tokens": 64, "train__max_updates": 2}
    config = config_for("Verbose", methods="amc_plus", collect__limit=5, **keys)
    amc_jax.collect(config, tmp_path)
    amc_jax.train(config, tmp_path)
    row = amc_jax.evaluate(config, tmp_path)["methods"]["amc_plus"]
    assert row["shortened"] and not row["failed"]
