"""An environment that sends mail. Every reply names another mail, so a repeat is a fault."""

import itertools
import os
import signal
import threading
import uuid
from pathlib import Path

import openai
import pytest

import amc_jax
from amc_jax.solver import recovery
from tests.support import processes
from tests.support.chat_server import error

pytestmark = pytest.mark.filterwarnings("ignore:.*copies failed")

SENDING = threading.Lock()  # Copies send side by side, and the count must not skip the fuse's.


def send(outbox, mail):
    with SENDING:
        with open(outbox, "a") as file:
            print(mail, file=file)
        if len(sent(outbox)) == 5 and (fuse := Path(f"{outbox}.kill")).exists():
            fuse.unlink()
            os.kill(os.getpid(), signal.SIGKILL)


def sent(outbox):
    mails = Path(outbox).read_text().split()
    assert len(mails) == len(set(mails))
    return mails


class Mailer:
    """A task is the folder that its mail goes to. Early rewards would make a solver fork."""

    replayable = False
    max_reward = 1.0

    def reset(self, task):
        self.outbox, self.count = f"{task}/outbox", 0
        return "Write three mails."

    def step(self, action):
        send(self.outbox, action)
        self.count += 1
        return "Sent.", 0.1, self.count == 3


def mailing_agent(task, base_url):
    messages = [{"role": "user", "content": "Write three mails."}]
    with openai.OpenAI(base_url=base_url, api_key="x") as client:
        for _ in range(3):
            reply = client.chat.completions.create(model="m", messages=messages)
            send(f"{task}/outbox", mail := reply.choices[0].message.content)
            messages += [{"role": "assistant", "content": mail}, {"role": "user", "content": "Ok"}]
    return 0.0


mailing_agent.replayable = False
KINDS = {"env": Mailer, "agent": lambda: amc_jax.AgentEnv(mailing_agent)}


def writer(messages, seed=None):
    return uuid.uuid4().hex


def solve(folder, kind="env"):
    return amc_jax.Solver(KINDS[kind], writer, folder / "run", attempts=4).solve(str(folder))


def evaluate(folder, methods, **keys):
    config = {"env.name": f"{__name__}:Mailer", "tasks": str(folder), "methods": methods}
    config |= keys or {"policy.function": f"{__name__}:writer"}
    return amc_jax.evaluate(config | {"seeds": 1, "search.particles": 4}, folder / "run")["methods"]


@pytest.mark.parametrize("kind", KINDS)
def test_after_a_kill_the_attempt_is_lost_and_counted_and_later_made_anew(tmp_path, kind):
    (tmp_path / "outbox.kill").touch()
    assert processes.run(solve, tmp_path, kind) == -signal.SIGKILL
    resumed = solve(tmp_path, kind)
    assert (len(resumed.trajectories), len(resumed.failures)) == (3, 1)
    assert "not replayable" in resumed.approach and len(sent(tmp_path / "outbox")) == 5 + 6
    assert len(solve(tmp_path, kind).trajectories) == 4 and solve(tmp_path, kind).stored
    assert len(sent(tmp_path / "outbox")) == 5 + 9


@pytest.mark.parametrize(
    ("method", "count"),
    [("retry", "lost_copies"), ("auto", "lost_copies"), ("best_of_n", "failed")],
)
@pytest.mark.parametrize("fault", ["kill", "server"])
def test_no_command_repeats_an_action(tmp_path, server, monkeypatch, method, count, fault):
    keys = {}
    if fault == "kill":
        (tmp_path / "outbox.kill").touch()
        assert processes.run(evaluate, tmp_path, method) == -signal.SIGKILL
    else:
        monkeypatch.setattr(recovery, "_PAUSES", (0, 0))
        server.policy, numbers = writer, itertools.count(1)
        server.intercept = lambda *_: next(numbers) == 3 and error(500)
        keys = {"policy.model": "toy", "policy.base_url": server.url, "policy.retries": 0}
    assert evaluate(tmp_path, method, **keys)[method][count] == 1
    assert evaluate(tmp_path, method, **keys)[method]["episodes"] == 1
    assert len(sent(tmp_path / "outbox")) >= 9


def test_nothing_forks_or_replays_it(tmp_path):
    outbox = tmp_path / "outbox"
    with pytest.raises(amc_jax.AmcError, match="replayable = False"):
        amc_jax.steer(Mailer, writer, task=tmp_path, value=lambda states: [0] * len(states))
    with pytest.raises(amc_jax.AmcError, match="uniform forks"):
        evaluate(tmp_path, "retry,uniform")
    assert not outbox.exists()
    verdict = amc_jax.check_env(Mailer, writer, task=tmp_path)
    assert verdict and "nothing was repeated" in str(verdict) and len(sent(outbox)) == 3
    evaluate(tmp_path, "best_of_n,retry")
    assert len(sent(outbox)) == 3 + 2 * 12
