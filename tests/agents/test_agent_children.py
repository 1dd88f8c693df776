import os
import subprocess
import time
from pathlib import Path

import psutil
import pytest

import amc_jax
from amc_jax import AgentEnv
from tests.support import processes
from tests.support.agents import ask, post

# It ignores a polite request, leaves its session, and outlives the shell that started it.
DAEMON = """setsid sh -c 'trap "" TERM; echo $$ >> {}; exec sleep 600' >/dev/null 2>&1 &"""


def living(path):
    def lives(pid):
        try:
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return [lives(int(pid)) for pid in path.read_text().split()] if path.exists() else []


def start_daemon(pids):
    before = len(living(pids))
    subprocess.run(DAEMON.format(pids), shell=True, env={"PATH": os.environ["PATH"]})
    processes.wait_until(lambda: len(living(pids)) > before)


def test_a_copys_processes_end_with_it_and_no_others(tmp_path):
    pids, seen = tmp_path / "pids", []

    def agent(task, base_url):
        start_daemon(pids)
        if ask(base_url, "Go.") == "Wait.":
            processes.wait_until(lambda: not all(living(pids)))
            seen.append(sorted(living(pids)))
        return 0

    replies = ["Stop.", "Wait."]
    with subprocess.Popen(["sleep", "60"]) as bystander:
        amc_jax.steer(lambda: AgentEnv(agent), lambda messages: replies.pop(), particles=2)
        assert bystander.poll() is None
        bystander.kill()
    assert seen == [[False, True]]
    processes.wait_until(lambda: living(pids) == [False, False])


def test_a_child_that_backs_off_is_ended_and_its_agent_can_clean_up(tmp_path):
    def agent(task, base_url):
        child = subprocess.Popen(["sleep", "600"])
        try:
            ask(base_url, "Go.")
            post(f"{base_url}/chat/completions", {"messages": [{"role": "user", "content": "On."}]})
            child.wait()
        finally:
            subprocess.run(f"sleep 0.1; echo {child.poll()} > cleaned", shell=True, cwd=tmp_path)

    amc_jax.steer(lambda: AgentEnv(agent), lambda messages: "Done.", particles=1, max_steps=1)
    assert (tmp_path / "cleaned").read_text() == "-15\n"


def hang(pids):
    def agent(task, base_url):
        start_daemon(Path(pids))
        time.sleep(600)

    amc_jax.steer(lambda: AgentEnv(agent), lambda messages: "", particles=1)


@pytest.mark.slow
def test_they_end_if_their_own_steering_process_is_killed(tmp_path):
    first, second = tmp_path / "first", tmp_path / "second"
    with processes.started(hang, first):
        with processes.started(hang, second):
            processes.wait_until(lambda: living(first) == living(second) == [True])
        processes.wait_until(lambda: living(second) == [False])
        assert living(first) == [True]
    processes.wait_until(lambda: living(first) == [False])
