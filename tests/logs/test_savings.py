"""What `amc-jax logs` says of money, of mixed models and of a user's value."""

import itertools
import json
import random
import re

import numpy as np
import pytest

import amc_jax
from amc_jax import cli
from amc_jax.commands.logs import savings
from amc_jax.commands.logs.savings import Attempt
from amc_jax.logs import reading
from amc_jax.store.records import trajectory_record
from tests.support import vault

STEPS = [
    {"step_id": 1, "source": "system", "message": "Be brief."},
    {"step_id": 2, "source": "user", "message": "Go."},
    {
        "step_id": 3,
        "source": "agent",
        "message": "Looking.",
        "tool_calls": [{"tool_call_id": "c", "function_name": "look", "arguments": {"at": "é"}}],
        "observation": {"results": [{"source_call_id": "c", "content": "A door."}]},
        "metrics": {"prompt_tokens": 10, "completion_tokens": 2, "cost_usd": 0.25},
    },
    {"step_id": 4, "source": "agent", "message": "Done.", "metrics": {"prompt_tokens": 20}},
]
ATIF = {"schema_version": "ATIF-v1.6", "agent": {"name": "a", "model_name": "m"}, "steps": STEPS}


def saved(path, *records):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join(map(json.dumps, records)))
    return str(path)


def test_atif_is_read_from_a_record_and_from_a_job_folder(tmp_path):
    totals = {"final_metrics": {"total_prompt_tokens": 90, "total_completion_tokens": "9"}}
    record = {"task_name": "door", "trial_name": "t", "reward": 1, "trajectory": ATIF | totals}
    saved(tmp_path / "published.json", record, record | {"trajectory": None})
    for trial, result in {
        "won": {"verifier_result": {"rewards": {"reward": 1.0}}},
        "late": {"verifier_result": {"rewards": {"reward": 0}}, "exception_info": {"type": "Time"}},
        "broken": {"verifier_result": None, "exception_info": {"type": "Docker"}},
    }.items():
        saved(tmp_path / "job" / trial / "result.json", {"task_name": "door"} | result)
        saved(tmp_path / "job" / trial / "agent" / "trajectory.json", ATIF)
    published, job = (reading.read(tmp_path / name) for name in ("published.json", "job"))
    late, won = (rollout.trajectory for rollout in job.rollouts)
    assert won == published.rollouts[0].trajectory and (won.total_reward, late.total_reward) == (
        1,
        0,
    )
    assert (won.task, won.actions[0], won.observations[:2]) == (
        "door",
        'look({"at": "é"})',
        ["Go.", "A door."],
    )
    assert [logs.billings[0][:3] for logs in (published, job)] == [("m", 99, 0.25), ("m", 32, 0.25)]
    assert "has no reply" in published.notes[0] and "ended in an error" in job.notes[0]


def test_a_steps_source_is_read_in_any_case_and_an_unknown_one_is_named(tmp_path):
    def read(source):
        steps = [*STEPS[:-1], STEPS[-1] | {"source": source}]
        record = {"task_name": "door", "reward": 1, "trajectory": ATIF | {"steps": steps}}
        return amc_jax.read_logs(saved(tmp_path / "log.json", record))

    assert read(" Agent") == read("agent")
    with pytest.raises(amc_jax.AmcError, match="line 1: Unknown step source 'robot'"):
        read("robot")


def random_tasks(count, each, seed=0):
    rng = random.Random(seed)
    return [
        [Attempt(rng.random() < chance, size * rng.randint(8, 12)) for _ in range(each)]
        for chance, size in ((rng.random(), int(10 ** rng.uniform(0, 2))) for _ in range(count))
    ]


def test_the_replay_of_retrying_equals_an_enumeration_of_orders():
    tasks = random_tasks(30, 4)
    pairs = [pair for task in tasks for pair in itertools.permutations(task, 2)]
    solved = np.mean([first.won or second.won for first, second in pairs])
    cost = np.mean([first.cost + (not first.won) * second.cost for first, second in pairs])
    mean, low, high = savings.replay(tasks)
    assert (mean.solved, mean.cost) == pytest.approx((solved, cost), rel=0.02)
    assert low.cost_share < mean.cost_share < min(high.cost_share, 0.95) and mean.gain > 0


def test_equal_costs_leave_nothing_to_save():
    tasks = [[Attempt(won, 5) for won, _ in task] for task in random_tasks(30, 4)]
    mean = savings.replay(tasks).mean
    assert (mean.gain, mean.cost_share) == pytest.approx((0, 1), abs=0.02)


def test_the_attempts_of_a_retry_loop_are_not_shuffled():
    whole = random_tasks(40, 5)
    stopped = [t[: next((i + 1 for i, a in enumerate(t) if a.won), 5)] for t in whole]
    expected = np.mean([task[0].won or task[1].won for task in whole])
    assert savings.replay([task[::-1] for task in stopped]).mean.solved == pytest.approx(expected)
    assert savings.replay([task[:2] for task in whole]) is None


def chats(tasks, **more):
    messages = [{"role": "user", "content": "Go."}, {"role": "assistant", "content": "Done."}]
    for task, attempts in enumerate(tasks):
        for number, (won, cost) in enumerate(attempts):
            fields = {name: make(number, cost) for name, make in more.items()}
            yield {"task": task, "messages": messages, "reward": float(won)} | fields


@pytest.mark.parametrize(
    ("usage", "money"),
    [
        (lambda _, cost: {"prompt_tokens": cost, "completion_tokens": 0}, "for {:,.0f} tokens"),
        (lambda _, cost: {"total_tokens": 1, "cost": cost}, "for ${:,.2f}"),
        (lambda *_: None, "are estimated from their text"),
    ],
)
def test_the_command_answers_in_the_logs_own_money(tmp_path, capsys, usage, money):
    tasks = random_tasks(20, 4)
    assert cli.main(["logs", saved(tmp_path / "log.jsonl", *chats(tasks, usage=usage))]) == 0
    printed = capsys.readouterr().out
    assert money.format(20 * savings.replay(tasks).mean.cost) in printed
    assert re.search(r"saving is -?\d+% \(95% interval", printed) and "Warning" not in printed


def test_it_warns_when_a_tasks_attempts_are_by_different_models(tmp_path, capsys):
    records = chats(random_tasks(3, 2), model=lambda number, _: ["big", "small"][number])
    cli.main(["logs", saved(tmp_path / "log.jsonl", *records)])
    assert "3 tasks have attempts by different models (big, small)" in capsys.readouterr().out


def clicks(states):
    return [state.observations.count("It clicks.") for state in states]


def lengths(states):
    return [len(state.steps) for state in states]


@pytest.fixture
def vault_log(tmp_path):
    attempts = (t for task in vault.attempts(tasks=12, each=5) for t in task)
    return saved(tmp_path / "log.jsonl", *map(trajectory_record, attempts))


def ranked_rightly(printed):
    return int(re.search(r"Half way, your value ranks (\d+)%", printed)[1])


@pytest.mark.slow
def test_it_tests_a_function_and_a_trained_model(tmp_path, capsys, vault_log):
    config = vault.config(methods="amc_plus", train__data=vault_log)
    (model,) = amc_jax.train(config, tmp_path / "run")
    shown = {}
    for name in ("clicks", "lengths", model):
        value = f"{__name__}:{name}" if isinstance(name, str) else str(name)
        command = ["logs", vault_log, "--value", value]
        if name == model:
            assert cli.main(command) == 2 and "has learned from" in capsys.readouterr().err
            command.append("--config.evaluate.allow_seen=true")
        assert cli.main(command) == 0
        shown[name] = capsys.readouterr()
    assert ranked_rightly(shown["clicks"].out) > 70 and ranked_rightly(shown["lengths"].out) == 50
    assert ranked_rightly(shown[model].out) > 60 and "was trained on" in shown[model].err


@pytest.mark.slow
def test_a_judge_is_asked_only_after_its_cost_is_stated_and_under_a_cap(server, capsys, vault_log):
    server.policy = lambda messages, _: f"Score: {messages[1]['content'].count('clicks')}"
    keys = {"model": "toy", "base_url": server.url, "input_price": 1000, "output_price": 0}
    command = [
        "logs",
        vault_log,
        "--value=judge",
        *(f"--config.judge.{k}={v}" for k, v in keys.items()),
    ]
    assert cli.main(command) == 0 and not server.requests
    most = re.search(
        r"takes up to (\d+) calls and about [\d,]+ tokens, or \$", capsys.readouterr().out
    )
    assert cli.main([*command, "--config.budget.dollars=1000"]) == 0
    printed, calls = capsys.readouterr().out, server.calls
    assert ranked_rightly(printed) > 70 and f"used {110 * calls:,} tokens" in printed
    assert 0 < calls <= int(most[1])
    assert cli.main([*command, "--config.budget.tokens=1000"]) == 3 and server.calls < calls + 15
