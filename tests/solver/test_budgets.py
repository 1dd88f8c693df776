"""Caps and bills, against what a server on a real socket says that it has billed."""

import json
import os
import signal

import openai
import pytest

import amc_jax
from amc_jax.solver import recovery
from tests.support import ladder, processes
from tests.support.chat_server import error
from tests.support.counting import Coin, Tosser, never, solver

pytestmark = pytest.mark.filterwarnings("ignore:The step", "ignore:.*copies failed")

PRICES = {"input_price": 2.0, "output_price": 10.0}
TASKS = range(12)


class Provider:
    """Bills by the length of the chat. With `faults`, requests fail, and some of those cost."""

    def __init__(self, server):
        self.bills, self.faults, self.before_answering = [], False, lambda: None
        self._server, self.url, server.intercept = server, server.url, self._answer

    @property
    def tokens(self):
        return sum(map(sum, self.bills))

    @property
    def dollars(self):
        return sum(2 * read + 10 * written for read, written in self.bills) / 1e6

    @property
    def dearest(self):
        return max(map(sum, self.bills))

    def _answer(self, body, handler):
        with self._server.lock:
            self.before_answering()
            turn = len(self._server.requests) % 11 if self.faults else None
            if turn == 3:
                return error(500)
            answer = self._server.completion(body)
            self.bills.append((len(json.dumps(body["messages"])), 7 * body.get("n", 1)))
            usage = dict(zip(("prompt_tokens", "completion_tokens"), self.bills[-1], strict=True))
            if turn == 7:
                answer["choices"][0]["finish_reason"] = "error"
            return 200, answer | {"usage": usage}


@pytest.fixture
def provider(server, monkeypatch):
    monkeypatch.setattr(recovery, "_PAUSES", (0, 0))
    return Provider(server)


class Tall(ladder.Ladder):
    """Each rung pays a little, so a solver steers, and the top is out of reach."""

    def step(self, action):
        return super().step("wait")[0], 0.01 * (action == "up"), False


def climbing(url, folder=None, kind=ladder.Ladder, value=None, **options):
    policy = amc_jax.ChatPolicy("toy", url, **PRICES | options)
    return amc_jax.Solver(kind, policy, folder, value, attempts=8, max_steps=5)


def assert_adds_up(results, provider):
    assert sum(result.tokens for result in results) == provider.tokens
    assert sum(result.dollars for result in results) == pytest.approx(provider.dollars)
    assert not any(result.estimated for result in results)


@pytest.mark.parametrize("faults", [False, True])
@pytest.mark.parametrize("unit", ["tokens", "dollars"])
def test_a_cap_holds_on_one_task_and_across_resumes(provider, tmp_path, unit, faults):
    provider.faults, scale = faults, 1 if unit == "tokens" else 2.2e-6
    for cap in (500, 500, 3000, 3000):
        asked = len(provider.bills)
        result = climbing(provider.url, tmp_path, Tall).solve(0, **{unit: cap * scale})
        assert_adds_up([result], provider)
        assert cap * scale <= getattr(result, unit) < (cap + 4 * provider.dearest) * scale
        assert result.out_of_budget and result.best.steps
        assert result.stored == (len(provider.bills) == asked)
    assert result.stored
    whole = climbing(provider.url, tmp_path, Tall).solve(0)
    assert_adds_up([whole], provider)
    assert not whole.out_of_budget and whole.checks
    if not faults:
        spent = provider.tokens
        assert whole.trajectories == climbing(provider.url, None, Tall).solve(0).trajectories
        assert provider.tokens == 2 * spent


def test_a_plain_attempt_passes_a_cap_by_one_call_at_most(provider):
    result = climbing(provider.url, kind=ladder.Escalator).solve(0, tokens=300)
    assert provider.tokens - sum(provider.bills[-1]) < 300 <= provider.tokens
    assert len(result.best.steps) == result.policy_calls == len(provider.bills)


@pytest.mark.parametrize("retries", [0, 3])
def test_a_batch_keeps_to_its_cap_through_faults(provider, tmp_path, retries):
    provider.faults = True
    for cap in (4000, 4000, 20_000):
        one = climbing(provider.url, tmp_path, retries=retries)
        results = one.solve_all(TASKS, tokens=cap, concurrency=3)
        assert_adds_up(results, provider)
        assert cap <= provider.tokens < cap + 3 * provider.dearest
        assert any(result.out_of_budget for result in results)


def solve_all(url, folder, pid_file):
    pid_file.write_text(str(os.getpid()))
    climbing(url, folder).solve_all(TASKS, dollars=0.05, concurrency=1)


@pytest.mark.slow
@pytest.mark.parametrize("request_number", [7, 70])
def test_a_batch_resumes_after_a_kill_and_pays_for_nothing_twice(
    provider, tmp_path, request_number
):
    def kill():
        if len(provider.bills) == request_number:
            os.kill(int((tmp_path / "pid").read_text()), signal.SIGKILL)

    provider.before_answering = kill
    folder = tmp_path / "run"
    assert processes.run(solve_all, provider.url, folder, tmp_path / "pid") == -signal.SIGKILL
    processes.wait_until(lambda: len(provider.bills) > request_number)
    provider.before_answering = lambda: None
    del provider.bills[request_number:]  # Its answer reached nobody.
    results = climbing(provider.url, folder).solve_all(TASKS, dollars=0.05, concurrency=1)
    assert_adds_up(results, provider)
    assert 0.05 <= provider.dollars < 0.05 + 1e-5 * provider.dearest
    assert sum(result.policy_calls for result in results) == len(provider.bills)


def test_a_judges_tokens_are_billed_and_capped(provider, server):
    judge = amc_jax.Judge(amc_jax.ChatPolicy("judge", provider.url, **PRICES))
    result = climbing(provider.url, kind=Tall, value=judge).solve(0, tokens=6000)
    assert_adds_up([result], provider)
    judged = [
        body["messages"][1]["content"] for body in server.requests if body["model"] == "judge"
    ]
    assert judged and all("Thought: " in text for text in judged)
    assert result.out_of_budget and provider.tokens < 6000 + 4 * provider.dearest


def chatty_agent(task, base_url):
    messages = [{"role": "user", "content": "Climb."}]
    with openai.OpenAI(base_url=base_url, api_key="x") as client:
        for _ in range(4):
            reply = client.chat.completions.create(model="toy", messages=messages).choices[0]
            aside = [{"role": "user", "content": f"Sum up: {reply.message.content}"}]
            client.chat.completions.create(model="toy", messages=aside)
            messages += [{"role": "assistant", "content": reply.message.content}, messages[0]]
    return 0.0


@pytest.mark.parametrize("cap", [50, 150, 400, 1500])
def test_an_agents_own_loop_is_capped_too(provider, cap):
    result = climbing(provider.url, kind=lambda: amc_jax.AgentEnv(chatty_agent)).solve(
        0, tokens=cap
    )
    assert_adds_up([result], provider)
    assert result.out_of_budget and not result.failures
    assert provider.tokens < cap + provider.dearest


def test_a_functions_tokens_are_estimated_marked_and_kept(tmp_path):
    first = solver(folder=tmp_path).solve("hard", tokens=40)
    assert (first.estimated, first.dollars, first.out_of_budget) == (True, None, True)
    resumed, whole = solver(folder=tmp_path).solve("hard"), solver().solve("hard")
    assert 40 <= first.tokens < resumed.tokens == whole.tokens
    assert solver(policy=never, folder=tmp_path).solve("hard", tokens=1).tokens == whole.tokens


def test_with_no_budget_nothing_is_started(tmp_path):
    class Untouched(Coin):
        def reset(self, task):
            raise AssertionError

    one = solver(Untouched, never, tmp_path)
    for result in [one.solve(0, tokens=0), *one.solve_all(TASKS, tokens=0)]:
        assert (result.out_of_budget, result.tokens, result.best.steps) == (True, 0, ())


def test_a_spent_budget_repeats_no_real_action(tmp_path):
    actions = []

    class Real(Coin):
        replayable = False

        def step(self, action):
            actions.append(action)
            return super().step(action)

    policy = Tosser()
    results = [solver(Real, policy, tmp_path).solve("hard", tokens=cap) for cap in (40, 40, 90)]
    assert results[0].trajectories == results[1].trajectories and results[2].tokens >= 90
    assert len(actions) == policy.calls


@pytest.mark.parametrize("cap", [-1, float("nan"), "10", True])
def test_a_cap_that_is_no_amount_is_refused(cap):
    with pytest.raises(amc_jax.AmcError, match="tokens must be a number"):
        solver(policy=never).solve(0, tokens=cap)


def test_dollars_are_refused_where_a_price_is_unknown(provider):
    for one, role in [
        (solver(policy=amc_jax.ChatPolicy("toy", provider.url)), "policy"),
        (climbing(provider.url, value=amc_jax.Judge(never)), "judge"),
    ]:
        with pytest.raises(amc_jax.AmcError, match=f"price of the {role}"):
            one.solve_all(TASKS, dollars=1)
    assert not provider.bills
