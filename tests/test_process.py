"""A library call leaves the process as it found it."""

import ast
import asyncio
import concurrent.futures
import faulthandler
import gc
import logging
import os
import random
import signal
import subprocess
import sys
import threading
from pathlib import Path

import jax
import numpy as np
import pytest

import amc_jax
from amc_jax.util import process
from tests.support import ladder, processes, reference
from tests.support.agents import ask

USERS_FILE = """
from tests.support.ladder import Ladder, climber

class Tower(Ladder):
    def reset(self, task):
        import {sibling}
        return super().reset(task)
"""


def state():
    loggers = logging.root.manager.loggerDict.items()
    caught = [
        line for line in Path("/proc/self/status").read_text().split("\n") if "SigCgt" in line
    ]
    return {
        "signals": ([signal.getsignal(number) for number in signal.valid_signals()], caught),
        "patches": (subprocess.Popen.__init__, ast.parse, sys.excepthook, threading.excepthook),
        "environment": dict(os.environ),
        "paths": (list(sys.path), os.getcwd()),
        "loggers": {
            name: (logger.level, list(logger.handlers), logger.propagate)
            for name, logger in [*loggers, ("", logging.root)]
            if getattr(logger, "level", 0) or getattr(logger, "handlers", 0)
        },
        "collector": (gc.get_threshold(), gc.isenabled()),
        "jax": dict(jax.config.values),
        "generators": (
            random.getstate(),
            np.random.get_state()[1].tobytes(),
            *np.random.get_state()[2:],
        ),
        "event loop": asyncio.get_event_loop_policy().get_event_loop(),
    }


def changes_since(before):
    return {
        key: set(str(before[key]).split(",")) ^ set(str(now).split(","))
        for key, now in state().items()
        if now != before[key]
    }


def agent(task, base_url):
    subprocess.run(["true"])
    return float(ask(base_url, "Go.") == ask(base_url, "Again."))


def public_calls(folder):
    folder.mkdir()
    (folder / f"beside_{folder.name}.py").touch()
    (file := folder / "tower.py").write_text(USERS_FILE.format(sibling=f"beside_{folder.name}"))
    keys = {"env__name": f"{file}:Tower", "methods": "amc,amc_plus,auto", "seeds": 1}
    config = ladder.config(**keys, train__max_updates=1, evaluate__limit=2, sweep__particles="2")
    on_ladder, on_agent = (ladder.Ladder, ladder.climber), (lambda: amc_jax.AgentEnv(agent), str)
    model, states = folder / "run" / "value", [ladder.play(1, ["up"])]
    return {
        "steer": lambda: amc_jax.steer(
            *on_ladder, value=lambda ts: range(len(ts)), resample_at=[1]
        ),
        "steer an agent": lambda: amc_jax.steer(*on_agent, particles=2),
        "no forking": lambda: amc_jax.steer_without_forking(
            *on_ladder, value=lambda ts: range(len(ts))
        ),
        "check_env": lambda: amc_jax.check_env(*on_ladder),
        "check an agent": lambda: amc_jax.check_env(*on_agent, episodes=1),
        "solve": lambda: amc_jax.Solver(*on_ladder, folder / "solver").solve(1),
        "solve_all": lambda: amc_jax.Solver(*on_agent, attempts=2).solve_all([1, 2]),
        "get_config": lambda: amc_jax.get_config("sciworld"),
        "collect": lambda: amc_jax.collect(config, folder / "run"),
        "train": lambda: amc_jax.train(config, folder / "run"),
        "evaluate": lambda: amc_jax.evaluate(config, folder / "run"),
        "sweep": lambda: amc_jax.sweep(config | {"methods": "amc"}, folder / "run"),
        "read_logs": lambda: amc_jax.read_logs(folder / "run" / "trajectories.jsonl"),
        "ValueModel": lambda: amc_jax.ValueModel.load(model, cache_mb=8)(states),
        "ValueNetwork": lambda: amc_jax.ValueNetwork.from_pretrained(reference.FOLDER / "qwen3"),
    }


def call_each(folder):
    """In a new process, where nothing has been changed already. Imports come first."""
    import grain  # noqa: F401
    import tensorboardX  # noqa: F401

    import amc_jax.commands.evaluate
    import amc_jax.training.trainer

    for name in ("JAX_COMPILATION_CACHE_DIR", "XLA_PYTHON_CLIENT_PREALLOCATE"):
        os.environ.pop(name, None)
    faulthandler.register(signal.SIGUSR2), faulthandler.register(signal.SIGURG)
    jax.jit(lambda x: x + 1)(1)
    amc_jax.ValueNetwork.from_pretrained(reference.FOLDER / "llama")
    asyncio.set_event_loop(asyncio.new_event_loop())
    before = state()
    for name, call in public_calls(folder / "alone").items():
        call()
        assert not (changed := changes_since(before)), (name, changed)

    def in_turn(calls):
        for call in calls.values():
            call()

    with concurrent.futures.ThreadPoolExecutor() as threads:
        other = threads.submit(in_turn, public_calls(folder / "other"))
        in_turn(public_calls(folder / "main"))
        other.result()
    assert not (changed := changes_since(before)), changed
    for own, foreign in (("main", "other"), ("other", "main")):
        log = (folder / own / "run" / "progress.log").read_text()
        assert str(folder / own) in log and str(folder / foreign) not in log
    signal.raise_signal(signal.SIGUSR2)  # By default it would end the process.


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_public_calls_leave_the_process_as_it_was_alone_and_overlapping(tmp_path):
    assert processes.run(call_each, tmp_path) == 0


def test_a_shared_change_ends_with_its_last_user_in_any_order():
    before = gc.get_threshold()
    first, second = process.rare_collections(), process.rare_collections()
    first.__enter__(), second.__enter__()
    first.__exit__(None, None, None)
    assert gc.get_threshold() != before
    second.__exit__(None, None, None)
    assert gc.get_threshold() == before
