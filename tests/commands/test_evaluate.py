import itertools
import json

import numpy as np
import pytest
from scipy import stats

import amc_jax
from amc_jax import AmcError
from amc_jax.envs.textcraft.stand_in import ScriptedCrafter
from amc_jax.report import scores, summary, tables
from tests.support import ladder
from tests.support.chat_server import ChatServer, error

PRICES = {"policy__input_price": 1, "policy__output_price": 10}


def test_textcraft_runs_through_a_socket(tmp_path):
    with ChatServer(ScriptedCrafter(0.9).reply) as server:
        config = {"policy.model": "toy", "policy.base_url": server.url, "tasks": "stick,bowl"}
        config |= {"methods": "single", "seeds": 1, "prompts.style": "reflact"}
        results = amc_jax.evaluate(config, tmp_path)
    assert results == json.loads((tmp_path / "summary.json").read_text())
    single = results["methods"]["single"]
    assert (single["score"], single["policy_calls"], single["dollars"]) == (
        1,
        server.calls / 2,
        None,
    )
    assert "Reflection:" in server.requests[0]["messages"][0]["content"]
    assert "unknown" in tables.as_text(results)


def test_every_method_runs_and_every_call_is_accounted_for(server, tmp_path):
    with ChatServer(lambda messages, seed: "Action: up") as tuned:
        methods = "single,best_of_n,uniform,zero_shot,foa,amc,uniform_plus,amc_plus,no_fork,grpo"
        config = ladder.config(
            server, methods=methods, grpo__model="tuned", grpo__base_url=tuned.url, **PRICES
        )
        config |= {"surrogate.function": "tests.support.ladder:climber"}
        amc_jax.collect(config, tmp_path)
        assert not server.requests
        amc_jax.train(config, tmp_path)
        rows = amc_jax.evaluate(config, tmp_path)["methods"]
    assert list(rows) == methods.split(",")
    stages = json.loads((tmp_path / "run.json").read_text())["stages"]
    assert stages["train:value_plus"]["value.backbone"] == "linear"
    assert stages["train:value"]["value.backbone"] == "scratch"
    assert rows.pop("grpo")["score"] == 1
    assert rows["amc_plus"]["score"] > rows["best_of_n"]["score"] > rows["single"]["score"]
    assert rows["no_fork"]["score"] > rows["single"]["score"]
    used = sum(
        8 * row["policy_calls"] + row["surplus_calls"] + row["judge_calls"] for row in rows.values()
    )
    assert (
        used >= server.calls > 0.95 * used
    )  # An early stop can cancel a request before it is sent.
    billed = (100 * len(server.requests) + 10 * 10 * server.calls) / 1e6
    assert sum(8 * row["dollars"] for row in rows.values()) == pytest.approx(billed)


def test_a_run_of_zeros_explains_itself(server, tmp_path):
    server.policy = lambda messages, seed: ""
    results = amc_jax.evaluate(
        ladder.config(server, methods="zero_shot", tasks=1, seeds=1), tmp_path
    )
    (note,) = (note for note in tables.notes(results) if "earned nothing" in note)
    for count in (
        "24 replies held no action",
        "0 server errors",
        "4 trajectories hit",
        "8 judge's",
    ):
        assert count in note


@pytest.mark.parametrize(
    ("method", "changes", "expected"),
    [
        ("zero_shot", {}, (0, 10)),
        ("foa", {"policy__temperature": 0.7, "policy__max_tokens": 50}, (0, 128)),
        ("foa", {"judge__temperature": 1.0, "judge__max_tokens": 300}, (1, 300)),
        ("zero_shot", {"policy__reasoning_effort": "low"}, (0, 4096)),
    ],
)
def test_a_judge_is_greedy_and_brief_unless_it_is_set(method, changes, expected, server, tmp_path):
    amc_jax.evaluate(ladder.config(server, methods=method, tasks=1, seeds=1, **changes), tmp_path)
    judged = (b for b in server.requests if b["messages"][0]["content"].startswith("You judge"))
    assert {(body["temperature"], body["max_tokens"]) for body in judged} == {expected}


def test_a_server_that_refuses_a_greedy_judge_still_judges_when_the_run_resumes(server, tmp_path):
    refusal = error(400, "Unsupported", param="temperature")
    server.intercept = lambda body, _: body.get("temperature") == 0 and refusal
    config = ladder.config(server, methods="zero_shot", tasks="1,2", seeds=1, concurrency=1)
    amc_jax.evaluate(config, tmp_path / "whole")
    with pytest.raises(amc_jax.RunStopped, match="budget"):
        amc_jax.evaluate(config | {"budget.calls": server.calls // 2}, tmp_path / "cut")
    before = len(server.requests)
    assert amc_jax.evaluate(config, tmp_path / "cut")["methods"]["zero_shot"]["episodes"] == 2
    assert len(server.requests) > before


def test_an_outage_is_a_failed_task_and_never_a_zero(server, tmp_path):
    server.intercept = lambda body, _: "ladder 1." in body["messages"][0]["content"] and error(500)
    server.policy = lambda messages, seed: "up"
    config = ladder.config(server, methods="single", tasks="1,2", seeds=1, policy__retries=0)
    single = amc_jax.evaluate(config, tmp_path)["methods"]["single"]
    assert (single["score"], single["episodes"], single["failed"]) == (1, 1, 1)
    server.intercept = lambda *_: False
    single = amc_jax.evaluate(config, tmp_path)["methods"]["single"]
    assert (single["episodes"], single["failed"]) == (2, 0)


def test_a_prompt_file_replaces_the_prompt(server, tmp_path):
    (tmp_path / "prompt.txt").write_text("Be {brief}.\r\n", "utf-16")
    amc_jax.evaluate(
        ladder.config(server, tasks=1, prompts__agent=tmp_path / "prompt.txt"), tmp_path
    )
    assert {body["messages"][0]["content"] for body in server.requests} == {"Be {brief}."}


@pytest.mark.slow
def test_a_sweep_changes_one_axis_at_a_time_and_runs_best_of_n_once(tmp_path):
    axes = {
        "particles": "2,8",
        "resample_at": "1+3",
        "ess_threshold": 0.9,
        "beta": 0.1,
        "loss": "bce,soft",
    }
    config = ladder.config(methods="best_of_n,amc", tasks="1,2", seeds=1, collect__continuations=3)
    amc_jax.collect(config | {"tasks": ()}, tmp_path)
    rows = amc_jax.sweep(config | {f"sweep.{k}": v for k, v in axes.items()}, tmp_path)["methods"]
    assert len(rows) == 3 + 8
    assert rows["amc[particles=2]"]["gain"]["over"] == "best_of_n[particles=2]"
    assert rows["best_of_n[particles=2]"]["subsets_of"] == 8
    episodes = ladder.records(tmp_path / "episodes.jsonl")
    assert sum(episode["row"].startswith("best_of_n") for episode in episodes) == 2
    checks = {e["row"]: [check["step"] for check in e["tree"]["checks"]] for e in episodes}
    assert checks["amc[resample_at=1+3]"][0] == 1 and checks["amc"][0] == 2
    assert json.loads((tmp_path / "value-soft" / "value.json").read_text())["loss"] == "soft"


@pytest.mark.parametrize("size", [1, 3, 6, 7])
def test_subset_figures_equal_an_enumeration_of_the_subsets(size):
    rewards, turns = np.array([1, 0.5, 1, -1, 0, 0.5, 0.2]), np.array([3, 9, 6, 2, 9, 9, 4])
    episode = {"rewards": rewards, "turns": turns, "done": turns < 9, "weights": rewards, "best": 0}
    found = scores.of_subsets(
        episode | {"usage": {}, "policy_calls": turns.sum()}, 1, 9, size, True
    )
    expected = []
    for subset in map(list, itertools.combinations(range(7), size)):
        stop = min(turns[subset][rewards[subset] == 1], default=9)
        best = np.sort(rewards[subset])
        expected.append(
            [best[-1], best[-1] == 1, best[-5:].mean(), turns[subset].clip(max=stop).sum()]
        )
    names = "score", "success_rate", "top5_mean", "policy_calls"
    assert [found[name] for name in names] == pytest.approx(np.mean(expected, 0))


def test_the_paired_interval_is_scipys_over_tasks():
    a, b = np.random.default_rng(0).random((2, 3, 10))
    first, second = (
        {(s, str(t)): {"score": x[s, t]} for s, t in np.ndindex(3, 10)} for x in (a, b)
    )
    gain = summary.paired_gain(first, second)
    assert (gain["low"], gain["high"]) == pytest.approx(
        stats.ttest_rel(a.mean(0), b.mean(0)).confidence_interval()
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"methods": "single,amc"}, "amc-jax train"),
        ({"search__resample_at": 9}, "resample_at"),
        ({"search__scheme": "best"}, "scheme"),
        ({"methods": "single,grpo"}, "grpo.model"),
        ({"tasks": "1,99"}, "99"),
        ({"budget__dollars": 5}, "price of toy is unknown"),
        ({"prompts__agent": "missing.txt"}, "missing.txt"),
    ],
)
def test_impossible_settings_fail_before_any_call(server, tmp_path, changes, message):
    with pytest.raises(AmcError, match=message):
        amc_jax.evaluate(ladder.config(server, **changes), tmp_path)
    assert not server.requests
