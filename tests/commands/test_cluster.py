import contextlib
import subprocess
import sys
import threading

import psutil
import pytest

import amc_jax
from tests.support import ladder, processes
from tests.support.agents import ToolModel

pytestmark = pytest.mark.needs("ray")


@contextlib.contextmanager
def on_ray(name, config, folder, **streams):
    arguments = [name, f"--workdir={folder}", *ladder.flags(config), "--config.ray.workers=2"]
    with subprocess.Popen([sys.executable, "-m", "amc_jax", *arguments], **streams) as process:
        try:
            yield process
        finally:
            process.terminate()


def workers_of(process):
    found = []
    for child in psutil.Process(process.pid).children(recursive=True):
        with contextlib.suppress(psutil.Error):
            found += [child] * ("_WorkerActor" in "".join(child.cmdline()))
    return found


@pytest.mark.slow
def test_two_workers_match_one_process_even_when_one_is_killed(server, tmp_path):
    config = ladder.config(server, methods="best_of_n,amc_plus", collect__samples=8, seeds=4)
    alone, spread = tmp_path / "alone", tmp_path / "spread"
    amc_jax.collect(config, alone)
    (model,) = amc_jax.train(config, alone)
    config["evaluate.plus_checkpoint"] = model
    expected = amc_jax.evaluate(config, alone)["methods"]

    server.requests.clear()
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with on_ray("collect", config | {"budget.calls": 100}, spread, **streams) as process:
        said = process.communicate(timeout=300)[0]
    assert process.returncode == 3 and "never retrieved" not in said and "Traceback" not in said
    assert 90 < server.calls <= 100  # One budget for both workers.
    with on_ray("collect", config, spread) as process:
        assert process.wait(300) == 0
    lines = [sorted((f / "trajectories.jsonl").read_text().splitlines()) for f in (alone, spread)]
    assert lines[0] == lines[1]

    server.requests.clear()
    # The server holds its answers from then on, so the run cannot end before the kill.
    killed = threading.Event()
    server.intercept = lambda *_: len(server.requests) > 60 and not killed.wait(200)
    with on_ray("evaluate", config, spread) as process:
        processes.wait_until(lambda: len(server.requests) > 60)
        processes.wait_until(lambda: workers_of(process))[0].kill()
        killed.set()
        assert process.wait(300) == 0
    found = amc_jax.evaluate(config, spread)["methods"]
    assert [row["score"] for row in found.values()] == [row["score"] for row in expected.values()]
    for key, (rewards, _, tree) in ladder.outcomes(alone).items():
        spread_rewards, _, spread_tree = ladder.outcomes(spread)[key]
        assert (spread_rewards, spread_tree["nodes"]) == (rewards, tree["nodes"])


@pytest.mark.slow
def test_an_agent_and_auto_run_on_workers_as_in_one_process(tmp_path):
    with ToolModel() as model:
        config = ladder.config(model, methods="auto,retry", tasks="1,2", seeds=1)
        config |= {"env.agent": "tests.support.agents:sdk"}
        amc_jax.evaluate(config, tmp_path / "alone")
        with on_ray("evaluate", config, tmp_path) as process:
            assert process.wait(300) == 0
    assert ladder.outcomes(tmp_path) == ladder.outcomes(tmp_path / "alone")
