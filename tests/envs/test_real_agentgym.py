"""Opt-in: start a real server as docs/paper.md says, and set AMC_JAX_TEST_<NAME>_URL."""

import contextlib
import os
import re

import httpx2
import pytest

import amc_jax
from amc_jax.envs.registry import open_suite
from amc_jax.envs.suite import EnvSettings
from tests.support import ladder


def suite_on_server(name):
    variable = f"AMC_JAX_TEST_{name.upper()}_URL"
    url = os.environ.get(variable) or pytest.skip(f"opt-in: set {variable}")
    return contextlib.closing(open_suite(EnvSettings(name, url)))


def test_sciworld_gives_the_same_scores_as_in_process():
    with (
        suite_on_server("sciworld") as remote,
        contextlib.closing(open_suite(EnvSettings("sciworld"))) as local,
    ):
        totals = set()
        for task in local.tasks("validation")[:10]:
            played = amc_jax.steer(local.make, local.stand_in(0.8), task=task, particles=1).best
            with contextlib.closing(remote.make()) as env:
                assert env.reset(task).partition("\n")[0] == played.instruction.partition("\n")[0]
                outcomes = [env.step(action) for action in played.actions]
            assert [reward for _, reward, _ in outcomes] == pytest.approx(played.rewards), task
            assert outcomes[-1][2] == played.done
            totals.add(played.total_reward)
        assert len(totals) > 3


def test_textcraft_is_solved_and_replays(tmp_path):
    with suite_on_server("textcraft") as suite:
        config = {"env.url": suite.settings.url, "methods": "uniform", "policy.skill": 0.8}
        config |= {"seeds": 1, "search.particles": 4, "evaluate.limit": 8}
        method = amc_jax.evaluate(config, tmp_path)["methods"]["uniform"]
    assert method["score"] > 0.5
    assert (method["episodes"], method["divergences"]) == (8, 0)


def test_weathers_offline_tools():
    with suite_on_server("weather") as suite:
        env = suite.make()
        assert "goal" in env.reset(0)
        assert "20" in env.step("get_user_current_date with Action Input: {}")[0]
        assert (
            "good"
            in env.step('get_air_quality_level with Action Input: {"air_quality_index": 5}')[0]
        )
        assert env.step('finish with Action Input: {"answer": 18.5}')[1:] == (1, True)
        env.reset(0)
        assert env.step('finish with Action Input: {"answer": "18.5"}')[1:] == (0, True)


def test_movies_offline_tools():
    with suite_on_server("movie") as suite:
        env = suite.make()
        assert "goal" in env.reset(0)
        assert "get_search_movie" in env.step("check_valid_actions with Action Input: {}")[0]
        assert env.step('finish with Action Input: {"answer": "no such film"}')[1:] == (0, True)


def browser(messages):
    """Opens the first hit's features on its last turn."""
    instruction = messages[1]["content"].split("[SEP]")[2]
    product = re.search(r"click\[(b0\w+)\]", messages[-1]["content"])
    turns = [
        "search[<r>]",
        "search[<a> x]",
        f"search[{instruction}]",
        product and product[0],
        "click[Features]",
    ]
    return f"Action: {turns[len(messages) // 2 - 1]}"


def test_webshop_buys_from_a_side_page_and_names_a_task_out_of_range(tmp_path):
    with suite_on_server("webshop") as suite:
        url = suite.settings.url
    slots = len(httpx2.get(f"{url}/list_envs").json())
    config = {"env.name": "webshop", "env.url": url, "env.slots": 1, "search.max_steps": 5}
    config |= {"policy.function": f"{__file__}:browser", "tasks": [7000, *range(12)], "seeds": 1}
    row = amc_jax.evaluate(config | {"methods": "single"}, tmp_path)["methods"]["single"]
    assert len(httpx2.get(f"{url}/list_envs").json()) == slots + 1
    assert list(row["failures"]) == ["7000"] and "out of range" in row["failures"]["7000"]
    assert (row["step_limits"], row["parse_failures"], row["server_errors"]) == (12, 24, 0)
    episodes = ladder.records(tmp_path / "episodes.jsonl")
    assert all(episode["done"] == [True] for episode in episodes if "done" in episode)
    results = amc_jax.evaluate(config | {"methods": "best_of_n", "search.particles": 1}, tmp_path)
    openings = {
        (e["task"], e["tree"]["nodes"][0][3])
        for e in ladder.records(tmp_path / "episodes.jsonl")
        if "tree" in e
    }
    assert results["methods"]["single"]["reworded_tasks"] == len(openings) - 12
