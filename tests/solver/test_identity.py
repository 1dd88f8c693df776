import argparse
import dataclasses
import functools
import importlib
import json
import shutil
import sys
import threading
from pathlib import Path

import numpy as np
import pydantic
import pytest

import amc_jax
from amc_jax.report import page, summary
from amc_jax.solver.fingerprint import fingerprint
from amc_jax.store.folder import RunFolder
from amc_jax.util import imports
from tests.support import ladder, processes, reference
from tests.support.counting import Coin, Echo, Tosser, never, solver

SAMPLE = Path(__file__).parents[1] / "compat" / "samples" / "v2" / "ladder_solver"


@dataclasses.dataclass
class Ticket:
    title: str
    secret: object = dataclasses.field(repr=False)


class Form(pydantic.BaseModel):
    secret: int = pydantic.Field(repr=False)


class Plain:
    def __init__(self, secret):
        self.secret = secret


class Named(Plain):
    def __str__(self):
        return "a task"


class Graded(Coin):
    def __init__(self, level=1):
        self.level = level


def with_prompt(text):
    class Prompted(Coin):
        def reset(self, task):
            return super().reset(task) + text

    return Prompted


def from_flags(**flags):
    args = argparse.Namespace(**flags)
    return lambda: Graded(args.level)


def from_dict(**settings):
    return lambda: Graded(**settings)


def described(make_env):
    return fingerprint(make_env).call


def answer(result):
    return result.best.observations[-1]


def test_a_stored_result_is_marked_and_fresh_or_a_key_solves_again(tmp_path):
    first = solver(folder=tmp_path).solve("hard nightly report")
    stored = solver(policy=never, folder=tmp_path).solve("hard nightly report")
    assert (first.stored, stored.stored, stored.trajectories) == (False, True, first.trajectories)
    one = solver(folder=tmp_path)
    fresh = one.solve("hard nightly report", fresh=True)
    monday, tuesday = (one.solve("hard nightly report", key=day) for day in ("mon", "tue"))
    results = [first, fresh, monday, tuesday]
    assert not any(r.stored for r in results) and len({str(r.trajectories) for r in results}) == 4

    later = solver(policy=never, folder=tmp_path)
    assert later.solve("hard nightly report").trajectories == fresh.trajectories
    for _ in range(2):
        assert later.solve("hard nightly report", key="mon").trajectories == monday.trajectories
    with pytest.warns(UserWarning, match="key 'mon' was solved for another task"):
        assert later.solve("backup", key="mon").stored
    assert summary.summarise(RunFolder(tmp_path))["methods"]["auto"]["episodes"] == 4


@pytest.mark.parametrize(
    "tasks",
    [
        [Ticket("a", 1), Ticket("a", 2)],
        [Form(secret=1), Form(secret=2)],
        [Plain(1), Plain(2)],
        [Named(1), Named(2)],
        [1, "1", 1.0, True, [1], (1,)],
        ["a (time 2)", "a", "Fix the segfault at 0x7ffd12"],
        [Plain(np.arange(5000)), Plain(np.arange(5000) * (np.arange(5000) != 2500))],
    ],
)
def test_tasks_that_print_alike_get_their_own_answers(tmp_path, tasks):
    results = [solver(Echo, folder=tmp_path).solve(task) for task in tasks]
    assert not any(result.stored for result in results)
    again = [solver(Echo, never, tmp_path).solve(task) for task in tasks[::-1]]
    assert list(map(answer, again[::-1])) == [repr(getattr(t, "secret", t)) for t in tasks]


def solve_a_set(folder, policy):
    solver(Echo, policy, folder).solve({"words": set("abcdefgh"), "check": Plain(len)})


@pytest.mark.slow
def test_a_task_is_the_same_in_another_process(tmp_path):
    assert processes.run(solve_a_set, tmp_path, ladder.climber) == 0
    solve_a_set(tmp_path, never)


@pytest.mark.parametrize("make", [object, lambda: Plain(threading.Lock())])
def test_a_task_that_cannot_be_read_is_solved_again_unless_it_has_a_key(tmp_path, make):
    def stored(**options):
        return [solver(Echo, folder=tmp_path).solve(make(), **options).stored for _ in range(2)]

    assert (stored(), stored(key=7)) == ([False, False], [False, True])


def agent_with(prompt):
    def agent(task, base_url):
        return len(prompt)

    return lambda: amc_jax.AgentEnv(agent)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ({"system_prompt": "Be brief."}, {"system_prompt": "Be thorough."}),
        ({"max_reward": 1}, {"max_reward": 2}),
        ({"make_env": Coin}, {"make_env": Echo}),
        ({"make_env": lambda: Graded(1)}, {"make_env": lambda: Graded(2)}),
        ({"make_env": functools.partial(Graded, 1)}, {"make_env": functools.partial(Graded, 2)}),
        ({"make_env": from_flags(level=1)}, {"make_env": from_flags(level=2)}),
        ({"make_env": from_dict(level=1)}, {"make_env": from_dict(level=2)}),
        ({"make_env": with_prompt("Go")}, {"make_env": with_prompt("Stop")}),
        ({"make_env": type("E", (Coin,), {})}, {"make_env": type("E", (Coin,), {"max_reward": 2})}),
    ],
)
def test_other_settings_solve_afresh_and_the_old_results_stay(tmp_path, one, other, caplog):
    stored = [solver(folder=tmp_path, **options).solve(0).stored for options in (one, other) * 2]
    assert stored == [False, False, True, True]
    assert f"another {next(iter(one)).replace('make_env', 'environment')}" in caplog.text


def test_an_agents_prompt_is_a_setting_and_a_counter_is_not():
    assert described(agent_with("Be brief.")) == described(agent_with("Be brief."))
    assert described(agent_with("Be brief.")) != described(agent_with("Be thorough."))
    assert described(from_flags(level=1, verbose=0)) == described(from_flags(level=1, verbose=1))
    count, log = 0, []

    class Counted(Echo):
        def __init__(self):
            nonlocal count
            count += 1
            log.append(count)

    before = described(lambda: Counted())
    Counted()
    assert described(lambda: Counted()) == before


def test_changed_logic_is_another_environment_unless_it_states_its_version(tmp_path):
    def digest(name, *lines):
        (tmp_path / f"{name}.py").write_text("\n    ".join(["class Env:", *lines]))
        return described(imports.resolve(f"{tmp_path}/{name}.py:Env"))

    strict, lenient = (f"def step(self, n): return n {sign} 3" for sign in (">", ">="))
    assert digest("a", strict) == digest("b", f"{strict}  # Why.") != digest("c", lenient)
    assert digest("d", "version = 1", strict) == digest("e", "version = 1", lenient)
    assert digest("f", "version = 1", strict) != digest("g", "version = 2", strict)


def test_sampling_settings_count_and_another_models_replies_are_never_used(tmp_path, server):
    def solve(model, **options):
        policy = amc_jax.ChatPolicy(model, server.url, **options)
        return solver(ladder.Ladder, policy, tmp_path, max_steps=4, attempts=1).solve(0)

    server.intercept = lambda body, _: len(server.requests) > 2 and (401, {})
    with pytest.raises(amc_jax.AmcError, match="key"):
        solve("old")
    server.intercept, server.requests = lambda *_: False, []
    assert solve("new").policy_calls == server.calls
    assert solve("new", timeout=9).stored and not solve("new", temperature=0.3).stored
    with pytest.raises(amc_jax.AmcError, match=r"model was 'new'(.|\n)*another folder"):
        solve("newer")


def test_the_folder_opens_when_the_logs_have_grown(tmp_path):
    logs = [rollout.trajectory for rollout in ladder.rollouts()]
    first = solver(ladder.Ladder, ladder.climber, tmp_path, logs=logs[:-1]).solve("new")
    again = solver(ladder.Ladder, never, tmp_path, logs=logs).solve("new")
    assert again.stored and again.trajectories == first.trajectories


@pytest.mark.parametrize("edit", [lambda lines: lines[1:], lambda lines: lines[::-1]])
def test_an_edit_under_an_idle_solver_gives_no_task_anothers_answer(tmp_path, edit):
    for task in "abc":
        solver(Echo, folder=tmp_path).solve(task)
    idle, path = solver(Echo, never, tmp_path), tmp_path / "episodes.jsonl"
    path.write_text("".join(edit(path.read_text().splitlines(keepends=True))))
    assert [answer(idle.solve(task)) for task in "abc"] == ["'a'", "'b'", "'c'"]


@pytest.mark.parametrize("task", [["a"], {"todo": ["a"]}, Ticket("t", ["a"]), Plain(["a"])])
def test_each_attempt_starts_from_the_task_as_given(task):
    class Appending(Coin):
        def reset(self, task):
            items = task["todo"] if isinstance(task, dict) else getattr(task, "secret", task)
            items.append("mine")
            return super().reset(f"hard {items}")

    instructions = {t.instruction for t in solver(Appending).solve(task).trajectories}
    assert instructions == {"Toss for hard ['a', 'mine']."}


def test_a_task_that_is_looked_up_by_identity_keeps_it():
    task, lock = Plain(1), threading.Lock()

    class Looking(Echo):
        def reset(self, given):
            return super().reset({task: "found"}[given[0]] + str(given[1] is lock))

    assert answer(solver(Looking).solve([task, lock])) == "'foundTrue'"


def test_a_folder_of_the_second_release_gives_its_results_and_goes_on(tmp_path):
    folder = shutil.copytree(SAMPLE / "run", tmp_path / "run")
    expected = json.loads((SAMPLE / "expected.json").read_text())
    paid = []

    def policy(messages, *, seed):
        paid.append(seed)
        return ladder.climber(messages, seed=seed)

    def opened(**options):
        return solver(ladder.Ladder, policy, folder, attempts=4, max_steps=6, **options)

    for one in opened(), opened():
        results = [one.solve(task) for task, _, _ in expected]
        found = [[[t.actions for t in r.trajectories], r.approach] for r in results]
        assert found == [e[1:] for e in expected] and all(r.stored for r in results) and not paid
        assert {result.tokens for result in results} == {None}
    cut_short = one.solve(99)
    assert len(paid) == cut_short.policy_calls + cut_short.surplus_calls - 4
    assert cut_short.approach.startswith("steering") and opened().solve(99).stored
    assert not opened(system_prompt="Climb.").solve(0).stored
    assert summary.summarise(RunFolder(folder))["methods"]["auto"]["episodes"] == len(expected) + 2
    assert "at the top" in page.write_report(folder).read_text()


def test_a_policys_fixed_keywords_are_settings(tmp_path):
    async def policy(messages, temperature, *, seed):
        return await Tosser()(messages, seed=seed)

    policies = (functools.partial(policy, temperature=t) for t in (0.1, 0.9, 0.1))
    assert [solver(Coin, p, tmp_path).solve(0).stored for p in policies] == [False, False, True]


GAME = """
import os
from rules import BONUS
GOAL, WORD, STOPS, LEVEL = 3, "up", [1, 2], int(os.environ["LEVEL"])
class Env:
    max_reward, height = 1.0, 5
    def reset(self, task): return "Go."
    def step(self, action): return str([GOAL, WORD, STOPS, LEVEL, BONUS, self.height]), 1.0, True
def main(solver): return solver.solve_all([0], tokens=900)  # Why.
"""


@pytest.mark.parametrize(
    ("old", "new", "is_kept"),
    [
        *((old, new, False) for old, new in [("= 3", "= 77"), ("1.0, 5", "1.0, 6"), ("up", "on")]),
        *((old, new, False) for old, new in [("[1, 2]", "[1]"), ("[8]", "[9]"), ("41", "42")]),
        *((old, new, True) for old, new in [("900", "1800"), ("Why", "How")]),
    ],
)
@pytest.mark.parametrize("version", ["", "    version = 1\n"])
def test_an_edit_solves_afresh_unless_there_is_a_version(
    tmp_path, monkeypatch, old, new, is_kept, version
):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def is_stored(edit):
        (tmp_path / "game.py").write_text(edit(GAME).replace("Env:\n", f"Env:\n{version}"))
        (tmp_path / "rules.py").write_text(edit("BONUS = [8]"))
        monkeypatch.setenv("LEVEL", edit("41"))
        importlib.invalidate_caches()
        game = importlib.import_module("game")
        try:
            return game.main(solver(game.Env, folder=tmp_path / "run"))[0].stored
        finally:
            del sys.modules["game"], sys.modules["rules"]

    edits = [str, lambda text: text.replace(old, new)] * 2
    assert list(map(is_stored, edits)) == [False, is_kept or bool(version), True, True]


def test_local_policies_of_one_name_are_told_apart_by_their_weights(tmp_path):
    def policy(name):
        return amc_jax.LocalPolicy(tmp_path / name / "final", max_tokens=2, cache_mb=8)

    for name in "abc":
        shutil.copytree(reference.FOLDER / "llama", tmp_path / name / "final")
    with (tmp_path / "b/final/model.safetensors").open("r+b") as file:
        file.seek(8 + int.from_bytes(file.read(8), "little"))
        file.write(b"\1\1")
    assert policy("a").model == policy("b").model
    assert [solver(Echo, policy(n), tmp_path / "run").solve(0).stored for n in "abc"] == [0, 0, 1]
