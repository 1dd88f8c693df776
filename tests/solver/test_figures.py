"""The status and the report count every task, and all that was spent."""

import pytest

import amc_jax
from amc_jax.report import summary, tables
from amc_jax.store.folder import RunFolder
from tests.solver.test_batch import Ungraded
from tests.support.agents import ask
from tests.support.counting import Tosser, never, solver

pytestmark = pytest.mark.filterwarnings("ignore:.*ended in an error")


def test_failed_tasks_are_counted_with_their_cost(tmp_path):
    tasks = [f"{kind} {number}" for number in range(5) for kind in ("broken", "sound")]
    one = solver(Ungraded, folder=tmp_path, attempts=30)
    results = one.solve_all(tasks)
    spent, lost = (sum(result.tokens for result in part) for part in (results, results[::2]))
    found = summary.summarise(RunFolder(tmp_path))
    assert (found["tasks"], found["methods"]["auto"]["failed"]) == (10, 5)
    text = tables.as_text(found)
    assert "solved 5 of all 10" in text and "ZeroDivisionError" in text
    for words in (text, one.status, solver(Ungraded, never, tmp_path, attempts=30).status):
        assert f"{spent:,} tokens in all" in words and f"took {lost:,} of those" in words
    assert "Tasks: 5 solved, 5 failed" in one.status


def test_a_run_under_way_shows_what_is_done_spent_and_left(tmp_path):
    tosser, seen = Tosser(), []

    async def policy(messages, *, seed):
        if tosser.calls == 35:
            seen.extend([one.status, summary.summarise(RunFolder(tmp_path))])
        return await tosser(messages, seed=seed)

    one = solver(policy=policy, folder=tmp_path)
    results = one.solve_all([f"hard {number}" for number in range(9)], concurrency=1)
    status, found = seen
    assert "Tasks: 3 unsolved, 6 pending" in status and "no task has been tried" not in status
    assert (found["tasks"], found["methods"]["auto"]["pending"]) == (9, 6)
    spent = found["spent"]["auto"]
    assert spent["tokens"] - spent["unfinished_tokens"] == sum(r.tokens for r in results[:3])
    assert spent["unfinished_tokens"] and f"{spent['tokens']:,} tokens in all" in status


def test_the_agent_the_judge_and_side_calls_are_billed_apart(tmp_path):
    paid = dict.fromkeys(["agent", "side", "judge"], 0)

    def model(messages):
        role = messages[0]["content"] if messages[0]["content"] in paid else "judge"
        paid[role] += 7
        usage = {"prompt_tokens": 5, "completion_tokens": 2}
        return {"choices": [{"message": {"content": "Score: 4"}}], "usage": usage}

    def agent(task, base_url):
        (
            ask(base_url, "agent"),
            ask(base_url.removesuffix("/") + "/side", "side"),
            ask(base_url, "agent"),
        )
        return 0

    one = solver(lambda: amc_jax.AgentEnv(agent), model, tmp_path, value=amc_jax.Judge(model))
    one.solve(0)
    spent = summary.summarise(RunFolder(tmp_path))["spent"]["auto"]
    assert all(paid.values()) and {role: spent[f"{role}_tokens"] for role in paid} == paid
    assert f"{paid['judge']} tokens on the judge, {paid['side']} tokens on side calls" in one.status
