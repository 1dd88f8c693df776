import pytest

from amc_jax import cli
from amc_jax.backbone.spec import Spec
from amc_jax.commands import doctor
from tests.support import chat_server, ladder

KEY = "sk-0123456789abcdefghij"


@pytest.fixture
def report(monkeypatch, capsys):
    monkeypatch.setattr(doctor, "_PROBE", Spec(1024, 32, 64, 2, 1, 16, (0, 1)))
    monkeypatch.setenv("OPENAI_API_KEY", KEY)
    monkeypatch.setenv("OTHER_TOKEN", "another-secret")

    def run(config):
        code, output = cli.main(["doctor", *ladder.flags(config)]), capsys.readouterr()
        assert (
            KEY not in output.out + output.err and "another-secret" not in output.out + output.err
        )
        return code, dict(line.split(None, 1) for line in output.out.splitlines())

    return run


def leaking(messages):
    raise RuntimeError(f"{KEY} another-secret http://me:hunter2@127.0.0.1")


def test_a_sound_machine_passes_with_one_call(report, server):
    code, lines = report(ladder.config(server))
    assert (code, server.calls) == (0, 1)
    assert list(lines) == ["system", "versions", "devices", "kernel", "speed", "java", "policy"]
    assert "toy answered" in lines["policy"] and "tokens a second" in lines["speed"]
    assert "missing" not in lines["versions"] and "GB" in lines["devices"]


def test_each_failure_is_reported_without_keys_and_stops_no_other_check(report, server):
    server.intercept = lambda body, handler: chat_server.error(400, f"{KEY} another-secret is odd")
    code, lines = report(ladder.config(server, value__attention="cudnn"))
    assert code == 1 and "is odd" in lines["policy"]
    assert [name for name, line in lines.items() if line.startswith("FAILED")] == [
        "kernel",
        "policy",
    ]


def test_a_users_own_policy_cannot_leak_either(report):
    code, lines = report(ladder.config(policy__function="tests.commands.test_doctor:leaking"))
    assert code == 1 and "RuntimeError" in lines["policy"] and "hunter2" not in lines["policy"]
