import warnings

import pytest

import amc_jax
from amc_jax.report import page, tables
from tests.support import ladder


class Corridor:
    """Its end is as many steps away as the task says. An odd task's end is a wall."""

    max_reward = 1.0
    blocking = False

    def reset(self, task):
        self.left, self.prize = task, 1 - task % 2
        return "Walk."

    def step(self, action):
        self.left -= 1
        return f"{self.left:04}", float(self.prize and not self.left), not self.left


def walker(messages):
    return "walk"


def evaluate(folder, tasks, methods):
    keys = {"env.name": f"{__file__}:Corridor", "policy.function": f"{__file__}:walker"}
    keys |= {"tasks": tasks, "methods": methods, "seeds": 1, "search.particles": 6}
    return amc_jax.evaluate(keys, folder)


def test_the_solver_names_the_share_and_the_setting_once(tmp_path):
    solver = amc_jax.Solver(Corridor, walker, tmp_path, attempts=5)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for task in (3, 20, 26, 28):
            solver.solve(task)
    (warning,) = (str(w.message) for w in caught if w.category is UserWarning)
    assert "50% of the failed attempts (5 of 10), at max_steps=20" in warning
    for text in (solver.status, page.write_report(tmp_path).read_text()):
        assert "67% of the failed attempts (10 of 15), at max_steps=20" in text


def test_evaluate_names_it_and_the_longer_retry_shows_the_cure(tmp_path, caplog):
    results = evaluate(tmp_path, "3,4,26,28", "retry,best_of_n")
    assert "67% of the failed attempts (12 of 18), at search.max_steps=20" in caplog.text
    assert "search.max_steps=60" in tables.as_text(results)
    results = evaluate(tmp_path, "3,4,26,28", "retry,retry_longer,best_of_n")
    longer = results["methods"]["retry_longer"]
    assert (longer["score"], longer["gain_over_retry"]["mean"]) == (0.75, 0.5)
    assert longer["policy_calls"] == (2 * 3 + 4 + 26 + 28) / 4
    for text in (tables.as_text(results), page.write_report(tmp_path).read_text()):
        assert "limit of 20 steps: retry, best_of_n." in text and "search.max_steps=60" not in text


def test_attempts_that_end_by_themselves_or_by_anothers_win_are_not_cut(tmp_path):
    assert "step limit ended" not in tables.as_text(evaluate(tmp_path, "3,5,7,20,26", "retry"))
    config = ladder.config(methods="best_of_n", search__max_steps=200, search__particles=15)
    assert amc_jax.evaluate(config, tmp_path / "won")["methods"]["best_of_n"]["cut_attempts"] == 0


def test_tokens_count_the_prompt_at_every_call(tmp_path, server):
    results = evaluate(tmp_path, "2", "retry")
    first, second, reply = 4 + 5 // 4, 3 * 4 + 13 // 4, 4 + 1
    assert results["methods"]["retry"]["tokens"] == first + second + 2 * reply
    assert " ~30" in tables.as_text(results)
    assert "Tasks solved against all tokens so far" in page.write_report(tmp_path).read_text()
    config = ladder.config(server, methods="retry", tasks=1, seeds=1)
    billed = amc_jax.evaluate(config, tmp_path / "billed")
    assert billed["methods"]["retry"]["tokens"] == pytest.approx(110 * server.calls)
    assert "~" not in tables.as_text(billed)
