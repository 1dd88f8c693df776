"""A reply goes only to a request that is the same as the one that it answered."""

import gzip
import itertools
import json
import random
import re
import subprocess
import tempfile
import time
import uuid
from base64 import b64decode
from pathlib import Path

import pytest

import amc_jax
from amc_jax import AgentEnv
from amc_jax.chat import noise
from amc_jax.report import page
from tests.support.agents import TOOLS, ask
from tests.support.forking import favour_first, forked, resumed, rewards

pytestmark = pytest.mark.filterwarnings("ignore:.*replays diverged")


def append_to_named_folder(messages, *, seed):
    return f"echo x >> {messages[0]['content'].split()[-1]}/lib.py"


def in_own_folder(make_folder):
    def agent(task, base_url):
        folder = make_folder()
        for _ in range(3):
            subprocess.run(ask(base_url, f"Work in {folder}"), shell=True, check=True)
        return Path(folder, "lib.py").read_text() == "x\n" * 3

    return lambda: AgentEnv(agent)


@pytest.mark.parametrize("looks_random", [True, False])
def test_each_run_writes_to_the_folder_that_it_named(tmp_path, looks_random):
    numbers = itertools.count()

    def numbered():
        (folder := tmp_path / f"run{next(numbers)}").mkdir()
        return folder

    make_env = in_own_folder((lambda: tempfile.mkdtemp(dir=tmp_path)) if looks_random else numbered)
    policy = append_to_named_folder
    assert rewards(amc_jax.steer(make_env, policy, particles=3)) == [1, 1, 1]
    search = forked(make_env, policy)
    assert rewards(search) == [1, 1, 1] and bool(search.divergences) != looks_random
    result, replies = resumed(make_env, policy, tmp_path / "solver", stop_after=2)
    assert (rewards(result), replies) == ([1], 3 if looks_random else 5)


@pytest.mark.parametrize("draw", [uuid.uuid4, random.random, time.time_ns])
def test_fresh_runs_that_ask_different_things_get_their_own_replies(draw):
    def agent(task, base_url):
        return ask(base_url, secret := str(draw())) == secret[::-1]

    reverse = lambda messages: messages[0]["content"][::-1]  # noqa: E731
    assert rewards(amc_jax.steer(lambda: AgentEnv(agent), reverse, particles=3)) == [1, 1, 1]


def test_fresh_runs_that_ask_the_same_share_one_request(server):
    make_env = lambda: AgentEnv(lambda task, url: bool(ask(url, "At 12:00:00, go.")))  # noqa: E731
    amc_jax.steer(make_env, amc_jax.ChatPolicy("toy", server.url), particles=3)
    assert [body["n"] for body in server.requests] == [3]


@pytest.mark.parametrize(
    "answers", [("2.71828", "3.14159"), ("2024-01-01", "2025-02-02"), ("0.12s", "9.75s")]
)
def test_a_judge_grades_each_answer(answers):
    given = itertools.cycle(answers)

    async def policy(messages):
        text = messages[0]["content"]
        return text[::-1] if text.startswith("Grade") else next(given)

    def agent(task, base_url):
        question = f"Grade {ask(base_url, 'Answer.')}"
        return ask(f"{base_url}/side", question) == question[::-1]

    assert rewards(amc_jax.steer(lambda: AgentEnv(agent), policy, particles=2)) == [1, 1]


def test_a_noisy_side_call_repeats_in_a_fork_and_a_resume(tmp_path):
    def agent(task, base_url):
        said = "Hello."
        for _ in range(3):
            said = ask(base_url, ask(f"{base_url}/side", f"{said} It is {time.time()}"))
        return 1

    policy = lambda messages, *, seed: f"Word {seed % 997}."  # noqa: E731
    assert forked(lambda: AgentEnv(agent), policy).divergences == 0
    assert resumed(lambda: AgentEnv(agent), policy, tmp_path, stop_after=5)[1] == 6


NOISY = [
    lambda: f"1 failed in {random.random():.2f}s",
    lambda: f"adds ({random.randrange(99)} ms)\nreal\t0m{random.random():.3f}s",
    lambda: f"-rw-r--r-- 1 me me 12 Dec  4 10:{random.randrange(10, 60)} lib.py",
    lambda: f"[main a{random.getrandbits(20):05x}1] Mend\n{object()!r}",
    lambda: f'File "/var/T/tmp{random.getrandbits(32):08x}/a.py", line 1\n{uuid.uuid4()}',
]


def test_noise_in_a_tools_output_is_no_divergence_and_costs_a_resume_nothing(tmp_path):
    def agent(task, base_url):
        return all(ask(base_url, "Output:\n" + output()) for output in NOISY * 2)

    policy = lambda messages, *, seed: "Go on."  # noqa: E731
    assert forked(lambda: AgentEnv(agent), policy, particles=2).divergences == 0
    assert resumed(lambda: AgentEnv(agent), policy, tmp_path, stop_after=7)[1] == 10


@pytest.mark.parametrize(
    "text", ["2.71828", "48213765 * 3", "sleep 5s", "on May 5", "decaffed", "3 failed", "/tmp/a"]
)
def test_what_may_matter_is_not_noise(text):
    assert noise.steady(text) == text


def test_a_fork_whose_system_prompt_differs_is_asked_again():
    numbers = itertools.count()

    def agent(task, base_url):
        rule = {"role": "system", "content": f"Say {next(numbers)}."}
        chat = [rule, {"role": "user", "content": "Go."}]
        return all(ask(base_url, "", messages=chat) == rule["content"] for _ in range(3))

    result = forked(lambda: AgentEnv(agent), lambda messages: messages[0]["content"])
    assert rewards(result) == [1, 1, 1] and result.divergences == 4


def titled(task, base_url):
    ask(base_url, "Name this chat.")
    return bool(ask(base_url, "Do the task.", tools=TOOLS))


def test_a_request_for_a_title_can_be_marked_and_the_check_says_how():
    policy = lambda messages: "Done."  # noqa: E731
    marked = lambda: AgentEnv(titled, is_side_call=lambda chat: "tools" not in chat)  # noqa: E731
    best = amc_jax.steer(marked, policy, particles=2, value=favour_first).best
    assert (best.instruction, len(best.steps), best.total_reward) == ("Do the task.", 1, 1)
    assert "is_side_call" in str(amc_jax.check_env(lambda: AgentEnv(titled), policy, episodes=1))
    assert "is_side_call" not in str(amc_jax.check_env(marked, policy, episodes=1))


def test_an_agent_that_answers_from_its_cache_is_told_so():
    cache = {}

    def agent(task, base_url):
        return bool(cache.get(task) or cache.setdefault(task, ask(base_url, "Go."))) / 2

    with pytest.raises(amc_jax.AmcError, match="turn the cache off"):
        for _ in range(2):
            amc_jax.steer(lambda: AgentEnv(agent), lambda messages: "Done.", particles=1)


def test_a_key_that_a_tool_prints_is_in_no_file_and_a_resume_works(server, tmp_path, monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", key := "sk-test-Zq81LmN0pQ7rStUvWx")
    (project := tmp_path / "project").mkdir()

    @amc_jax.once
    def shell(command, folder):
        return subprocess.check_output(command, shell=True, cwd=folder, text=True)

    def agent(task, base_url, workspace):
        for command in ("echo $OPENAI_API_KEY", "echo $OPENAI_API_KEY | tee saved", "cat saved"):
            ask(base_url, seen := shell(command, workspace))
        return key in seen, seen

    def solve():
        policy = amc_jax.ChatPolicy("toy", server.url)
        return amc_jax.Solver(lambda: AgentEnv(agent, workspace=project), policy, run).solve("a")

    run = tmp_path / "run"
    server.intercept = lambda *_: len(server.requests) == 3 and (402, {"error": "No credit."})
    with pytest.raises(amc_jax.AmcError, match="credit"):
        solve()
    assert (solve().best.total_reward, len(server.requests)) == (1, 4)
    packed = re.findall(r'id="episode-\d+"[^>]*>([^<]+)', page.write_report(run).read_text())
    texts = [gzip.decompress(b64decode(one)) for one in packed]
    assert json.loads(texts[0])["outputs"] == ["[key]\n"]
    texts += [file.read_bytes() for file in run.rglob("*") if file.is_file()]
    assert not [text for text in texts if key.encode() in text]
    notes = [json.loads(line)["results"] for line in (run / "replies.jsonl").open()]
    assert not [n for note in notes for n in note.values() if "saved" in n.get("changes", ())]
