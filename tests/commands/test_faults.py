import json
import random
import resource
import signal
import time

import psutil
import pytest

import amc_jax
from amc_jax import AmcError, cli
from amc_jax.errors import RunStopped
from amc_jax.store.folder import RunFolder
from tests.support import checks, ladder, processes
from tests.support.agentgym import LadderServer
from tests.support.chat_server import error

IN_FLIGHT = 4


def config_for(server, **changes):
    limits = {"policy__max_requests": IN_FLIGHT, "search__stop_early": False}
    return ladder.config(server, **limits | changes)


def command(name, config, folder):
    return [name, f"--workdir={folder}", *ladder.flags(config)]


def trajectories(folder):
    return sorted((folder / "trajectories.jsonl").read_text().splitlines())


def distinct(server):
    return {json.dumps(body) for body in server.requests}


@pytest.mark.parametrize(
    ("name", "results"), [("evaluate", ladder.outcomes), ("collect", trajectories)]
)
@pytest.mark.slow
def test_twenty_kills_repeat_only_the_requests_in_flight(server, tmp_path, name, results):
    config = config_for(server, methods="best_of_n,foa", collect__samples=10)
    getattr(amc_jax, name)(config, tmp_path / "calm")
    needed, asked = len(server.requests), distinct(server)
    server.requests.clear()
    rng = random.Random(0)
    for _ in range(20):
        moment = len(server.requests) + rng.randrange(1, needed // 22)
        with processes.started(cli.main, command(name, config, tmp_path / "killed")) as process:
            processes.wait_until(lambda moment=moment: len(server.requests) >= moment)
        assert process.exitcode == -signal.SIGKILL
    getattr(amc_jax, name)(config, tmp_path / "killed")
    assert results(tmp_path / "killed") == results(tmp_path / "calm")
    assert distinct(server) == asked
    assert len(server.requests) <= needed + 20 * IN_FLIGHT


@pytest.mark.slow
def test_a_fifth_of_requests_failing_changes_no_result(server, tmp_path):
    config = ladder.config(server, policy__timeout=2, concurrency=16)
    amc_jax.evaluate(config, tmp_path / "calm")
    rng, seen = random.Random(0), set()

    def flaky(body, handler):
        fault = rng.choice(["429", "500", "slow", "dropped", "cut"] + [None] * 20)
        seen.add(fault)
        if fault == "slow":
            time.sleep(2.2)
        if fault == "cut":
            handler.reply(200, server.completion(body), cut=20)
        return {None: False, "429": error(429), "500": error(500)}.get(fault)

    server.intercept = flaky
    rows = amc_jax.evaluate(config, tmp_path / "flaky")["methods"]
    assert len(seen) == 6 and all(row["server_errors"] for row in rows.values())
    assert ladder.outcomes(tmp_path / "flaky") == ladder.outcomes(tmp_path / "calm")


@pytest.mark.parametrize("room", [3_000, 20_000])
@pytest.mark.slow
def test_a_full_disk_and_a_torn_record_lose_nothing(server, tmp_path, room):
    config, folder = config_for(server, concurrency=1), tmp_path / "full"
    amc_jax.evaluate(config, tmp_path / "calm")
    needed = len(server.requests)
    limit = resource.RLIMIT_FSIZE, (room, room)
    assert processes.run(checks.limited, limit, cli.main, command("evaluate", config, folder)) == 3
    for name in ("episodes.jsonl", "replies.jsonl"):
        with (folder / name).open("a") as log:
            log.write('{"version":1,"epis')
    amc_jax.evaluate(config, folder)
    assert ladder.outcomes(folder) == ladder.outcomes(tmp_path / "calm")
    assert len(server.requests) <= 2 * needed + IN_FLIGHT


@pytest.mark.parametrize(("unit", "cap"), [("calls", 60), ("tokens", 5000), ("dollars", 0.01)])
@pytest.mark.slow
def test_a_budget_holds_across_resumes(server, tmp_path, unit, cap):
    config = config_for(server, policy__input_price=1, policy__output_price=10)

    def cost(requests, calls):
        return {
            "calls": calls,
            "tokens": 100 * requests + 10 * calls,
            "dollars": (requests + calls) / 1e4,
        }[unit]

    overshoot = 0 if unit == "calls" else cost(IN_FLIGHT, 4 * IN_FLIGHT)
    for _ in range(3):
        with pytest.raises(RunStopped, match=f"budget.{unit}"):
            amc_jax.evaluate(config | {f"budget.{unit}": cap}, tmp_path)
        assert 0.9 * cap <= cost(len(server.requests), server.calls) <= cap + overshoot
    assert not amc_jax.evaluate(config, tmp_path)["methods"]["uniform"]["pending"]
    assert len(ladder.records(tmp_path / "replies.jsonl")) == len(server.requests)


def test_the_rate_limit_spaces_requests(server, tmp_path):
    started = time.monotonic()
    amc_jax.evaluate(
        config_for(server, tasks=1, seeds=1, budget__requests_per_minute=1200), tmp_path
    )
    assert time.monotonic() - started >= (len(server.requests) - 1) / 20


def test_a_bad_key_stops_at_once_and_reaches_no_file_or_message(
    server, tmp_path, monkeypatch, capsys
):
    monkeypatch.setenv("OPENAI_API_KEY", key := "test-key-0123456789")
    arguments = command("evaluate", config_for(server, tasks=1, seeds=1), tmp_path)
    server.intercept = lambda _, handler: error(401, handler.headers["Authorization"])
    assert cli.main(arguments) == 3
    assert len(server.requests) <= IN_FLIGHT
    server.intercept = lambda _, handler: error(400, handler.headers["Authorization"])
    assert cli.main(arguments) == 3
    assert "Bearer [key]" in (tmp_path / "episodes.jsonl").read_text()
    server.intercept = lambda *_: False
    assert cli.main(arguments) == 0
    assert key not in "".join(
        [*capsys.readouterr(), *(file.read_text() for file in tmp_path.iterdir())]
    )


def test_a_changed_config_and_a_second_process_are_refused_by_name(server, tmp_path):
    config = config_for(server, tasks=1)
    amc_jax.evaluate(config, tmp_path)
    with pytest.raises(AmcError, match=r"search\.particles was 4, and is now 5"):
        amc_jax.evaluate(config | {"search.particles": 5}, tmp_path)
    with RunFolder(tmp_path).locked(), pytest.raises(AmcError, match="Another process"):
        amc_jax.evaluate(config, tmp_path)
    server.requests.clear()
    amc_jax.evaluate(config | {"concurrency": 1, "policy.timeout": 9}, tmp_path)
    assert not server.requests


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_cleanly_and_leaves_no_slot(server, tmp_path, number):
    with LadderServer() as gym:
        config = config_for(server, env__name="agentgym", env__url=gym.url, env__task_count=400)
        with processes.started(cli.main, command("evaluate", config, tmp_path)) as process:
            processes.wait_until(lambda: len(server.requests) > 20)
            psutil.Process(process.pid).send_signal(number)
            assert processes.exit_code(process) == 128 + number
    assert gym.creates and not gym.slots
    assert len(ladder.records(tmp_path / "replies.jsonl")) == len(server.requests)


@pytest.mark.needs("java")
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
@pytest.mark.slow
def test_a_signal_leaves_no_jvm(server, tmp_path, number):
    config = config_for(server, env__name="sciworld", tasks="610,611,612")
    with processes.started(cli.main, command("evaluate", config, tmp_path)) as process:
        processes.wait_until(lambda: server.requests)
        (jvm,) = psutil.Process(process.pid).children()
        psutil.Process(process.pid).send_signal(number)
        assert processes.exit_code(process) in (128 + number, -number)
    processes.wait_until(lambda: not jvm.is_running() or jvm.status() == psutil.STATUS_ZOMBIE)
