"""With default settings, nothing of the user's is changed, leaked, or executed twice."""

import json
import shutil
import tomllib
import urllib.request
from pathlib import Path

import pytest
from packaging.requirements import Requirement

import amc_jax
from amc_jax.solver import recovery
from tests.support import ladder, reference
from tests.support.chat_server import ChatServer, error

KEY = "sk-0123456789abcdefghij"


def ask(base_url, text="Go."):
    body = json.dumps({"model": "m", "messages": [{"role": "user", "content": text}]}).encode()
    request = urllib.request.Request(
        f"{base_url}/chat/completions", body, {"content-type": "application/json"}
    )
    with urllib.request.urlopen(request) as reply:
        return json.load(reply)["choices"][0]["message"]["content"]


@pytest.mark.parametrize("role", ["surrogate", "judge"])
@pytest.mark.parametrize(
    ("is_same_server", "named", "expected"),
    [
        (False, None, "Bearer none"),
        (False, "OTHER_KEY", "Bearer other"),
        (True, None, f"Bearer {KEY}"),
    ],
)
@pytest.mark.parametrize("variable", ["OPENAI_API_KEY", "MY_KEY"])
def test_a_key_goes_only_to_its_own_server(
    role, is_same_server, named, expected, variable, server, tmp_path, monkeypatch
):
    monkeypatch.setenv("OPENAI_API_KEY", "for-another-provider")
    monkeypatch.setenv(variable, KEY)
    monkeypatch.setenv("OTHER_KEY", "other")
    keys = {"toy": set(), "second": set()}

    def note(body, handler):
        keys[body["model"]].add(handler.headers.get("Authorization"))
        return False

    with ChatServer() as other:
        server.intercept = other.intercept = note
        config = ladder.config(server, methods="zero_shot", tasks=1, seeds=1, collect__samples=1)
        config |= {f"{role}.model": "second", f"{role}.api_key_env": named}
        config |= {f"{role}.base_url": (server if is_same_server else other).url}
        config |= {"policy.api_key_env": variable} if variable == "MY_KEY" else {}
        (amc_jax.collect if role == "surrogate" else amc_jax.evaluate)(config, tmp_path)
    assert keys["second"] == {expected} and keys["toy"] <= {f"Bearer {KEY}"}


def test_no_secret_of_the_environment_is_stored(server, tmp_path, monkeypatch):
    secrets = {
        "ANTHROPIC_API_KEY": "sk-ant-secret-1234",
        "HF_TOKEN": "hf_secret1234",
        "AWS_SECRET_ACCESS_KEY": 'a"secret\nof two lines 12',
        "PGPASSWORD": "secret-5678",
        "DATABASE_URL": "postgres://me:secret-9012@db/main",
        "TOKENIZERS_CACHE": "plain-text-3456",
    }
    for name, secret in secrets.items():
        monkeypatch.setenv(name, secret)

    class Printing(ladder.Ladder):
        def step(self, action):
            return " ".join(secrets.values()), 1.0, True

    amc_jax.Solver(Printing, amc_jax.ChatPolicy("toy", server.url), tmp_path).solve(0)
    stored = "".join(path.read_text() for path in tmp_path.glob("*.json*"))
    assert "secret" not in stored and "plain-text-3456" in stored and "@db/main" in stored


def mailer(executed, allowed):
    """Returns an environment of 4 steps that nobody wins, which lists its actions in `executed`."""

    class Mailer:
        max_reward, blocking = 1.0, False

        def reset(self, task):
            self.sent = 0
            return "Send."

        def step(self, action):
            executed.append(action)
            self.sent += 1
            return "Sent.", 0.01 * (int(action) % 3), self.sent == 4

    if allowed:
        Mailer.replayable = True
    return Mailer


@pytest.mark.parametrize("allowed", ["", "replayable", "value"])
def test_a_solver_executes_an_action_again_only_where_that_is_allowed(allowed):
    executed = []
    make_env = mailer(executed, allowed == "replayable")
    value = (lambda states: [s.total_reward for s in states]) if allowed == "value" else None
    solver = amc_jax.Solver(make_env, lambda messages, *, seed: str(seed), value=value, attempts=8)
    solver.solve_all(range(4), concurrency=1)
    assert (len(executed) > len(set(executed))) == bool(allowed)
    assert ("set replayable = True" in solver.status) == (not allowed)


@pytest.mark.filterwarnings("ignore:.*copies failed")
@pytest.mark.parametrize("has_folder", [False, True])
@pytest.mark.parametrize("allowed", [False, True])
@pytest.mark.parametrize("fails_at", [5, 6])  # Before the second attempt's first action, or after.
def test_an_outage_repeats_actions_only_where_that_is_allowed(
    allowed, has_folder, fails_at, server, tmp_path, monkeypatch
):
    monkeypatch.setattr(recovery, "_PAUSES", (0, 0))
    executed = []
    server.policy = lambda messages, seed: f"Action: {seed}"
    server.intercept = lambda *_: len(server.requests) == fails_at and error(503, "It is down.")
    policy = amc_jax.ChatPolicy("m", server.url, retries=0)
    folder = tmp_path if has_folder else None
    result = amc_jax.Solver(mailer(executed, allowed), policy, folder, attempts=3).solve("task")
    assert (len(executed) > len(set(executed))) == (allowed and (fails_at == 6 or not has_folder))
    is_lost = fails_at == 6 and not allowed
    assert ["It is down." in why for why in result.failures] == [True] * is_lost
    assert len(result.trajectories) == 3 - is_lost


@pytest.mark.filterwarnings("ignore:The environment has no max_reward")
def test_an_agent_that_is_graded_out_of_ten_is_not_stopped_at_two():
    grades = iter([2, 1, 7, 3])

    def agent(task, base_url):
        ask(base_url)
        return next(grades)

    solver = amc_jax.Solver(lambda: amc_jax.AgentEnv(agent), lambda messages: "Done.", attempts=4)
    assert solver.solve(0).best.total_reward == 7


def test_a_stored_result_is_for_the_files_and_the_policy_that_made_it(tmp_path):
    (folder := tmp_path / "project").mkdir()

    def agent(task, base_url, workspace):
        return 1.0, (workspace / "lib").read_text() + ask(base_url)

    tally = {"calls": 0}

    def first(messages):
        tally["calls"] += 1
        return "first"

    def second(messages):
        return "second"

    def solved(text, policy):
        (folder / "lib").write_text(text)
        make_env = lambda: amc_jax.AgentEnv(agent, workspace=folder)  # noqa: E731
        result = amc_jax.Solver(make_env, policy, tmp_path / "run").solve("Mend it.")
        return result.best.output, result.stored

    assert solved("old ", first) == ("old first", False)
    assert solved("old ", first) == ("old first", True)
    assert solved("new ", first) == ("new first", False)
    assert solved("new ", second) == ("new second", False)
    assert solved("new ", first) == ("new first", True)


def test_an_interrupted_task_does_not_resume_on_other_files(tmp_path):
    (folder := tmp_path / "project").mkdir()

    @amc_jax.once
    def read(workspace):
        return (workspace / "lib").read_text()

    def agent(task, base_url, workspace):
        ask(base_url)
        ask(base_url, text := read(workspace))
        return 1.0, text

    def policy(messages):
        assert messages[0]["content"] != "old", "It is down."
        return "Done."

    def solve(text):
        (folder / "lib").write_text(text)
        make_env = lambda: amc_jax.AgentEnv(agent, workspace=folder)  # noqa: E731
        return amc_jax.Solver(make_env, policy, tmp_path / "run").solve("Mend it.")

    with pytest.raises(AssertionError, match="down"):
        solve("old")
    assert solve("new").best.output == "new"


def reading(task, base_url, workspace):
    return 1.0, (workspace / "lib").read_text() + ask(base_url)


def test_an_evaluation_does_not_resume_on_other_files(tmp_path, monkeypatch):
    (folder := tmp_path / "project").mkdir()
    (folder / "lib").write_text("old")
    monkeypatch.setattr(reading, "workspace", folder, raising=False)
    config = ladder.config(methods="single", tasks=1, seeds=1, env__name="textcraft")
    config["env.agent"] = f"{__name__}:reading"
    for _ in range(2):
        assert amc_jax.evaluate(config, tmp_path / "run")["methods"]["single"]["score"] == 1
    (folder / "lib").write_text("new")
    with pytest.raises(amc_jax.InputError, match="project has changed"):
        amc_jax.evaluate(config, tmp_path / "run")


def test_saving_overwrites_no_other_model_and_knows_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    model = shutil.copytree(reference.FOLDER / "qwen3", tmp_path / "model")
    before = {path: path.read_bytes() for path in model.iterdir()}
    network = amc_jax.ValueNetwork.from_pretrained(model)
    for _ in range(2):
        network.save("~/value")
    assert (tmp_path / "value/value.json").exists() and not (tmp_path / "~").exists()
    for save in (network.save, amc_jax.ValueModel.load("~/value").export_peft):
        with pytest.raises(amc_jax.InputError, match="holds another model"):
            save(model)
    assert {path: path.read_bytes() for path in model.iterdir()} == before


def test_no_pytorch_is_admitted_whose_safe_loading_can_run_code():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    (torch,) = map(Requirement, project["optional-dependencies"]["exchange"])
    assert "2.9.1" not in torch.specifier and "2.10" in torch.specifier


@pytest.mark.needs("java")
def test_sciworlds_gateway_wants_a_token():
    from py4j import java_gateway, protocol

    from amc_jax.envs.sciworld.jvm import Jvm

    jvm = Jvm()
    try:
        jvm.acquire()
        parameters = java_gateway.GatewayParameters(port=jvm._gateway.gateway_parameters.port)
        with pytest.raises(protocol.Py4JError):
            java_gateway.JavaGateway(gateway_parameters=parameters).jvm.System.nanoTime()
        assert jvm._gateway.jvm.System.nanoTime()
    finally:
        jvm.close()
