"""Real coding agents, with scripted stand-ins for their models."""

import functools
import importlib
import json
import os
import random
import runpy
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import pytest

import amc_jax
from amc_jax import AgentEnv
from tests.support import processes
from tests.support.forking import forked, resumed

pytestmark = pytest.mark.slow
TASK = "Make the tests pass."


@pytest.fixture
def example():
    return importlib.import_module("examples.coding_agent")


@pytest.fixture
def repository(example, tmp_path):
    (folder := tmp_path / "repository").mkdir()
    example.make_repository(folder)
    return folder


def assert_mends(patch, repository, example):
    run = functools.partial(subprocess.run, cwd=repository, capture_output=True, text=True)
    assert run(example.TEST, shell=True).returncode and not run(["git", "diff"]).stdout
    run(["git", "apply"], input=patch, check=True)
    run(example.TEST, shell=True, check=True)


def counting(stand_in):
    """Each command that really runs leaves a line in a log."""

    def policy(messages, *, seed):
        reply = stand_in(messages, seed=seed)
        call = reply["tool_calls"][0]["function"]
        command = json.loads(call["arguments"])["command"]
        call["arguments"] = json.dumps({"command": f"echo >> $COMMAND_LOG; {command}"})
        return reply

    return policy


@pytest.mark.needs("agents")
def test_the_example_retries_to_a_patch_that_applies_and_passes(example, repository, capsys):
    assert len(Path(example.__file__).read_text().splitlines()) < 60
    runpy.run_path(example.__file__, run_name="__main__")
    head, patch = capsys.readouterr().out.split(", with this patch:\n")
    assert head.endswith("Reward 1")
    assert_mends(patch, repository, example)


@pytest.mark.needs("agents")
def test_forks_of_mini_swe_agent_run_no_command_again_and_stop_at_once(
    example, repository, tmp_path, monkeypatch, caplog
):
    monkeypatch.setenv("COMMAND_LOG", str(log := tmp_path / "log"))
    result = amc_jax.steer(
        lambda: AgentEnv(example.agent, workspace=repository),
        counting(example.stand_in),
        task=TASK,
        value=lambda states: [-9 * state.observations[-1].count("FAIL:") for state in states],
        particles=5,
        resample_at=[1, 2, 3],
    )
    assert sum(5 - len(set(check.ancestors)) for check in result.checks) >= 3
    assert (result.divergences, result.failures) == (0, ())
    assert len(log.read_text()) == result.policy_calls == 20
    assert "Retrying" not in caplog.text and "blocked" not in caplog.text
    assert_mends(result.best.output, repository, example)


def solve(repository, folder, hangs_after=None):
    example, log = importlib.import_module("examples.coding_agent"), folder.with_name("log")
    os.environ["COMMAND_LOG"] = str(log)

    def policy(messages, *, seed):
        if log.exists() and len(log.read_text()) == hangs_after:
            folder.with_name("hanging").touch()
            time.sleep(600)
        return counting(example.stand_in)(messages, seed=seed)

    policy.version = 1  # It is the same policy whenever it hangs.
    make_env = functools.partial(AgentEnv, example.agent, workspace=repository)
    return amc_jax.Solver(make_env, policy, folder, attempts=40).solve(TASK)


@pytest.mark.needs("agents")
def test_mini_swe_agent_resumes_after_a_kill_in_the_winning_attempt(
    example, repository, tmp_path, monkeypatch
):
    monkeypatch.setenv("COMMAND_LOG", "")
    (tmp_path / "calm").mkdir()
    calm = solve(repository, tmp_path / "calm/run")
    with processes.started(solve, repository, tmp_path / "run", calm.policy_calls - 2):
        processes.wait_until((tmp_path / "hanging").exists)
    result = solve(repository, tmp_path / "run")
    assert len((tmp_path / "log").read_text()) == result.policy_calls == calm.policy_calls
    assert_mends(result.best.output, repository, example)


OPENCODE = os.environ.get("AMC_JAX_TEST_OPENCODE", "")
_SWITCHES = "AUTOUPDATE MODELS_FETCH DEFAULT_PLUGINS LSP_DOWNLOAD CLAUDE_CODE EXTERNAL_SKILLS"


def opencode(package, task, base_url, workspace):
    provider = {
        "npm": package,
        "options": {"baseURL": base_url, "apiKey": "x"},
        "models": {"m": {}},
    }
    config = {
        "model": "steered/m",
        "provider": {"steered": provider},
        "permission": {"bash": "allow", "edit": "allow"},
        "autoupdate": False,
        "share": "disabled",
    }
    with tempfile.TemporaryDirectory() as home:
        variables = {f"OPENCODE_DISABLE_{name}": "1" for name in _SWITCHES.split()} | {
            "PATH": os.environ["PATH"],
            "HOME": home,
            "OPENCODE_PURE": "1",
            "OPENCODE_CONFIG_CONTENT": json.dumps(config),
        }
        quiet = {"stdin": subprocess.DEVNULL, "capture_output": True}
        subprocess.run([OPENCODE, "run", task], cwd=workspace, env=variables, check=True, **quiet)
    lines = (workspace / "notes").read_text().split()
    return len(lines) == 2, lines


def scribbler(messages, *, seed, tools):
    if not tools or sum(message["role"] == "tool" for message in messages) == 2:
        return "Done."
    assert "/working-copy/project" in messages[0]["content"]
    command = f"echo {random.Random(seed).randrange(1000)} >> /working-copy/project/notes"
    arguments = json.dumps({"command": command, "description": "Takes a note"})
    return {"tool_calls": [{"function": {"name": "bash", "arguments": arguments}}]}


@pytest.mark.skipif(not OPENCODE, reason="set AMC_JAX_TEST_OPENCODE to the program's path")
@pytest.mark.parametrize("package", ["@ai-sdk/openai-compatible", "@ai-sdk/anthropic"])
def test_opencode_is_steered_as_a_subprocess(package, tmp_path):
    assert shutil.which(OPENCODE)
    (project := tmp_path / "project").mkdir()
    agent = functools.partial(opencode, package)
    make_env = lambda: AgentEnv(agent, workspace=project, is_side_call=lambda c: "tools" not in c)  # noqa: E731
    options = {"value": lambda states: [50, 0], "resample_at": [1], "particles": 2}
    result = amc_jax.steer(make_env, scribbler, task="Take two notes.", **options)
    assert (result.divergences, result.failures, result.policy_calls) == (0, (), 6)
    assert "Take two notes." in result.best.instruction and not list(project.iterdir())
    first, second = (trajectory.output for trajectory in result.trajectories)
    assert first[0] == second[0] and first[1] != second[1] and len(first) == len(second) == 2


CODEX = os.environ.get("AMC_JAX_TEST_CODEX", "")
_CODEX_CONFIG = """
model = "m"
model_provider = "steered"
web_search = "disabled"
check_for_update_on_startup = false
analytics.enabled = false
feedback.enabled = false
otel = {{ exporter = "none", metrics_exporter = "none", trace_exporter = "none" }}
features = {{ plugins = false, apps = false, shell_snapshot = false }}
model_providers.steered = {{ name = "steered", base_url = "{base_url}", wire_api = "responses" }}
"""


def codex(task, base_url, workspace):
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as home:
        Path(home, "config.toml").write_text(_CODEX_CONFIG.format(base_url=base_url))
        variables = {"PATH": os.environ["PATH"], "HOME": home, "CODEX_HOME": home}
        command = [CODEX, "exec", "--skip-git-repo-check", "--sandbox=danger-full-access", task]
        quiet = {"stdin": subprocess.DEVNULL, "capture_output": True}
        subprocess.run(command, cwd=workspace, env=variables, check=True, **quiet)
    lines = (workspace / "notes").read_text().split()
    return len(lines) == 3, lines


def note_taker(messages, *, seed):
    if sum(message["role"] == "tool" for message in messages) == 3:
        return "Done."
    arguments = json.dumps({"cmd": f"echo {random.Random(seed).randrange(10**6)} | tee -a notes"})
    return {"tool_calls": [{"function": {"name": "exec_command", "arguments": arguments}}]}


@pytest.mark.skipif(not CODEX, reason="set AMC_JAX_TEST_CODEX to the program's path")
def test_codex_pays_for_nothing_twice_in_forks_and_a_resume(tmp_path):
    (project := tmp_path / "project").mkdir()
    plain = functools.partial(AgentEnv, codex, workspace=project)
    assert r'ignore=[r"Chunk ID: \w+"]' in str(
        amc_jax.check_env(plain, note_taker, task="Note.", episodes=1)
    )
    make_env = functools.partial(plain, ignore=[r"Chunk ID: \w+"])
    result = forked(make_env, note_taker, particles=2)
    assert (result.divergences, result.failures, result.policy_calls) == (0, (), 8)
    first, second = (trajectory.output for trajectory in result.trajectories)
    assert first == second and len(first) == 3 and not list(project.iterdir())
    result, replies = resumed(make_env, note_taker, tmp_path / "run", stop_after=3)
    assert (result.best.total_reward, replies) == (1, 4)
