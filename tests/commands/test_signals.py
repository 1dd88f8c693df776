"""SIGTERM at any moment of `train` saves it, and ends it with 143."""

import gc
import os
import random
import shutil
import signal
import time
from unittest import mock

import pytest

import amc_jax
from amc_jax import cli
from amc_jax.training import progress, step
from tests.support import ladder, processes

CONFIG = ladder.config(
    methods="amc",
    collect__samples=4,
    train__epochs=12,
    train__checkpoint_every=1,
    train__patience=0,
)


def arguments(folder, **changes):
    return ["train", f"--workdir={folder}", *ladder.flags(CONFIG | changes)]


def signalled(folder, moment, calls, delay):
    """Trains, and signals itself `delay` seconds into one of the calls of `moment`."""
    home, name = {
        "compiling": (step, "hidden_states"),
        "updating": (step, "update"),
        "saving": (progress.Progress, "save"),
    }[moment]
    real, count = getattr(home, name), iter(range(1, 10**6))

    def watched(*args):
        if next(count) == calls:
            signal.signal(signal.SIGALRM, lambda *_: os.kill(os.getpid(), signal.SIGTERM))
            signal.setitimer(signal.ITIMER_REAL, delay)
        return real(*args)

    with mock.patch.object(home, name, watched):
        return cli.main(arguments(folder))


def signalled_while_collecting_garbage():
    def command(argv):
        gc.callbacks.append(lambda *_: (gc.callbacks.pop(), signal.raise_signal(signal.SIGTERM)))
        gc.collect()
        time.sleep(3)
        return 0

    with mock.patch.object(cli, "_main", command):
        return cli.main([])


def test_a_signal_is_not_lost_where_python_ignores_exceptions(capfd):
    assert processes.run(signalled_while_collecting_garbage) == 143
    assert "Traceback" not in capfd.readouterr().err


@pytest.mark.slow
def test_a_signal_at_any_moment_loses_no_update(tmp_path, capfd):
    amc_jax.collect(CONFIG, tmp_path / "calm")
    folder = shutil.copytree(tmp_path / "calm", tmp_path / "stopped")
    assert processes.run(cli.main, arguments(tmp_path / "calm")) == 0
    draw, saved = random.Random(0), 0
    moments = ["compiling"] * 3 + ["saving"] * 2 + draw.choices(["updating", "saving"], k=15)
    for moment in moments:
        delay = draw.uniform(1e-4, 0.05 if moment == "compiling" else 0.01)
        assert processes.run(signalled, folder, moment, 1, delay) == 143
        before, saved = saved, len(progress.read_history(folder / "value").get("losses", ()))
        assert saved >= before + (moment == "saving" and before > 0)
    assert "Traceback" not in capfd.readouterr().err and saved
    assert processes.run(cli.main, arguments(folder)) == 0
    histories = [progress.read_history(run / "value") for run in (folder, tmp_path / "calm")]
    assert histories[0]["losses"] == histories[1]["losses"]


@pytest.mark.slow
def test_a_signal_to_one_host_saves_and_ends_both(tmp_path):
    amc_jax.collect(CONFIG, tmp_path)
    keys = {"hosts.coordinator": f"127.0.0.1:{processes.free_port()}", "hosts.count": 2}
    keys |= {"train.epochs": 10_000, "train.checkpoint_every": 10**6, "train.validate_every": 10**6}
    with (
        processes.started(cli.main, arguments(tmp_path, **keys)) as first,
        processes.started(cli.main, arguments(tmp_path, **keys | {"hosts.index": 1})) as second,
    ):
        log = tmp_path / "progress.log"
        processes.wait_until(lambda: log.exists() and "tensorboard" in log.read_text())
        time.sleep(1)
        os.kill(second.pid, signal.SIGTERM)
        assert [processes.exit_code(host) for host in (first, second)] == [143, 143]
    assert progress.read_history(tmp_path / "value")["losses"]
