"""A log is never read as less than it holds without a word."""

import json

import pytest

import amc_jax
from amc_jax.config.schema import LogFields
from amc_jax.logs import reading
from tests.logs.test_savings import ATIF, saved

GO, DONE = {"role": "user", "content": "Go."}, {"role": "assistant", "content": "Done."}


def test_text_in_place_of_content_is_read(tmp_path):
    rows = [
        {"role": "system", "text": None, "system_prompt": "Be brief."},
        {"role": "user", "text": "Fix it."},
        {"role": "ai", "text": "ls"},
        {"role": "user", "text": "a.py"},
    ]
    path = saved(tmp_path / "a.jsonl", {"instance_id": "i", "trajectory": rows, "target": True})
    logs = reading.read(path, LogFields(messages="trajectory", reward="target"))
    (found, _), (billing,) = logs.rollouts[0], logs.billings
    assert (found.instruction, found.steps[0].reply, found.steps[0].observation) == (
        "Fix it.",
        "ls",
        "a.py",
    )
    assert (found.total_reward, billing.system_prompt) == (1, "Be brief.")


def test_replies_that_are_all_empty_are_refused_with_the_fields_that_they_have(tmp_path):
    chat = [{"role": "user", "body": "Go."}, {"role": "assistant", "body": "Done."}]
    with pytest.raises(amc_jax.InputError, match=r"all its replies are empty.*body"):
        amc_jax.read_logs(saved(tmp_path / "a.jsonl", {"messages": chat, "reward": 1}))


def piece(number, block, prompt=10, **more):
    usage = {"input_tokens": prompt, "output_tokens": 3}
    return {"id": f"msg_{number}", "role": "assistant", "content": [block], "usage": usage} | more


def use(name):
    return {"type": "tool_use", "id": name, "name": name, "input": {}}


def result(name):
    return {
        "role": "user",
        "content": [{"type": "tool_result", "tool_use_id": name, "content": name}],
    }


@pytest.mark.parametrize("more", [{}, {"type": "message"}])
@pytest.mark.parametrize("is_interleaved", [False, True])
def test_a_reply_saved_in_pieces_keeps_every_call(tmp_path, more, is_interleaved):
    text, a, b = (
        piece(1, block, **more) for block in ({"type": "text", "text": "Hm."}, use("a"), use("b"))
    )
    first = [text, a, result("a"), b] if is_interleaved else [text, a, b, result("a")]
    # The next reply has the same id, as from a careless proxy, but a longer prompt.
    chat = [GO, *first, result("b"), piece(1, use("c"), 20, **more), result("c")]
    logs = reading.read(saved(tmp_path / "a.jsonl", {"task": 1, "messages": chat, "reward": 1}))
    steps = [(s.reply, s.action, s.observation) for s in logs.rollouts[0].trajectory.steps]
    assert steps == [("Hm.", "a({}); b({})", "a\nb"), ("", "c({})", "c")]
    assert logs.billings[0].tokens == 36


def test_adjacent_replies_with_other_ids_keep_their_calls_too(tmp_path):
    chat = [GO, *(piece(n, use(name), type="message") for n, name in enumerate("ab"))]
    (found,) = amc_jax.read_logs(saved(tmp_path / "a.jsonl", {"messages": chat, "reward": 1}))
    assert found.actions == ["a({}); b({})"]


RUN = {"name": "mine", "grade": 0.25, "task_id": 1, "messages": [GO, DONE]}
STEP = {"action": "a", "observation": "o", "reward": 1}
TURNS = {"actions": ["a"], "observations": ["o"]}
OWN = {"name": "mine", "grade": 0.25}


@pytest.mark.parametrize(
    "record",
    [
        OWN | {"task_name": "t", "trial_name": "x", "reward": 1, "trajectory": ATIF},
        OWN | {"task": 1, "instruction": "Go.", "steps": [STEP]},
        OWN | {"prompt": [GO], "completion": [DONE], "reward": 1},
        {"simulations": [RUN | {"reward_info": {"reward": 1}}]},
        {"eval": {}, "samples": [RUN | {"id": 1, "scores": {"s": {"value": "C"}}}]},
        {"7": OWN | {"query": "Go.", "turn_history": TURNS, "summary": {"max_reward": 1}}},
    ],
    ids=["atif", "ours", "verifiers", "tau2", "inspect", "intercode"],
)
def test_naming_one_field_leaves_the_format_as_it_is(tmp_path, record):
    path = saved(tmp_path / "a.jsonl", record)
    (plain,), (by_task,), (by_reward,) = (
        amc_jax.read_logs(path, **field) for field in ({}, {"task": "name"}, {"reward": "grade"})
    )
    assert (by_task.task, by_task.steps) == ("mine", plain.steps)
    assert (by_reward.task, by_reward.actions) == (plain.task, plain.actions)
    assert (plain.total_reward, by_reward.total_reward) == (1, 0.25)
    with pytest.raises(amc_jax.InputError, match="`nome` is missing"):
        amc_jax.read_logs(path, task="nome")


def test_a_reward_that_is_marked_as_not_valid_is_left_out_and_counted(tmp_path):
    trial = {"task_name": "t", "trial_name": "x", "trajectory": ATIF}
    verified = {"verifier_result": {"rewards": {"reward": 0}}}
    records = [trial | verified | {"reward_valid": valid} for valid in (True, False)]
    records.append({"task": "t", "messages": [GO, DONE], "reward": 0, "reward_valid": "false"})
    logs = reading.read(saved(tmp_path / "a.jsonl", *records))
    assert len(logs.rollouts) == 1 and "2 x a run that has a reward that is marked" in logs.notes[0]


@pytest.mark.parametrize("about", [{}, {"scorers": [{"name": "match"}]}])
def test_a_sample_without_the_first_scorer_takes_no_others_score(tmp_path, about):
    match, words = {"match": {"value": "C"}}, {"words": {"value": 300}}
    samples = [
        RUN | {"id": n, "scores": s} for n, s in enumerate([match | words, words, words | match])
    ]
    logs = reading.read(saved(tmp_path / "a.json", {"eval": about, "samples": samples}))
    assert [rollout.trajectory.total_reward for rollout in logs.rollouts] == [1, 1]
    assert "1 x a run that was not scored" in logs.notes[0]


@pytest.mark.parametrize(
    ("name", "content", "advice"),
    [
        ("train-0.parquet", b"PAR1\x15\x04\xff", "from_parquet"),
        ("run.traj", json.dumps({"history": [GO, DONE]}).encode(), "hold no reward"),
        ("job.tar.gz", b"\x1f\x8b", "Unpack"),
    ],
)
def test_files_of_another_kind_are_named_with_what_to_do(tmp_path, name, content, advice):
    (tmp_path / name).write_bytes(content)
    for path in (tmp_path, tmp_path / name):
        with pytest.raises(amc_jax.InputError, match=rf"1 x a \.\w+ file.*{advice}"):
            amc_jax.read_logs(path)
    saved(tmp_path / "a.jsonl", {"task": 1, "messages": [GO, DONE], "reward": 1})
    assert advice in reading.read(tmp_path).notes[0]


def read_chat(tmp_path, *messages):
    record = {"task": 1, "messages": [GO, *messages, DONE], "reward": 1}
    return reading.read(saved(tmp_path / "a.jsonl", record, record))


@pytest.mark.parametrize("empty", ["", [], None])
@pytest.mark.parametrize("name", ["text", "value", "refusal"])
def test_an_empty_content_hides_no_text(tmp_path, name, empty):
    logs = read_chat(tmp_path, {"role": "assistant", "content": empty, name: "No."}, GO)
    assert (logs.rollouts[0].trajectory.steps[0].reply, logs.notes) == ("No.", [])


@pytest.mark.parametrize(
    ("tool", "name"),
    [
        ("shell", "action"),
        ("local_shell", "action"),
        ("computer", "actions"),
        ("apply_patch", "operation"),
    ],
)
def test_a_built_in_tool_that_the_agent_ran_is_a_step(tmp_path, tool, name):
    call = {"type": f"{tool}_call", "id": "i", "call_id": "c", name: {"do": "ls"}}
    logs = read_chat(tmp_path, call, {"type": f"{tool}_call_output", "output": "a.py"})
    first, _ = logs.rollouts[0].trajectory.steps
    assert (first.action, first.observation, logs.notes) == (tool + '({"do": "ls"})', "a.py", [])


SAID = {"role": "assistant", "content": "I will list them."}
SEARCH = {"part_kind": "builtin-tool-call", "tool_name": "search"}


@pytest.mark.parametrize(
    ("messages", "what"),
    [
        ([SAID, {"role": "tool", "tool_call_id": "c", "output": "a.py"}], "'output'"),
        ([SAID, {"role": "user", "content": "", "message": "a.py"}], "'message'"),
        ([{"role": "assistant", "reasoning_content": "Hm."}, GO], "'reasoning_content'"),
        ([SAID | {"toolCalls": [{"name": "ls"}]}, GO], "'toolCalls'"),
        ([SAID | {"action": "ls -a"}, GO], "'action'"),
        ([SAID, {"role": "system", "content": "a.py"}], "system message"),
        ([{"type": "mcp_call", "name": "ls", "output": "a.py"}], "'mcp_call'"),
        ([{"kind": "response", "parts": [SEARCH]}, GO], "'builtin-tool-call'"),
    ],
)
def test_what_no_step_holds_is_named_and_counted(tmp_path, messages, what):
    (note,) = read_chat(tmp_path, *messages).notes
    assert note.startswith("Not read: 2 x") and what in note


def test_bookkeeping_and_an_action_that_the_text_repeats_get_no_note(tmp_path):
    silence = {"role": "tool", "content": "", "name": "ls", "tool_call_id": "c", "timestamp": "1"}
    assert not read_chat(tmp_path, SAID | {"action": "list them\n"}, silence).notes
