import json
import re

import pytest

from amc_jax import AmcError
from amc_jax.logs import reading
from amc_jax.store import records
from amc_jax.util import files
from tests.support import ladder

PLAYED = [ladder.play(1, ["up", "é", "up", "up"]), ladder.play(2, ["wait"])]
RECORDS = [records.trajectory_record(trajectory) for trajectory in PLAYED]
LINES = [json.dumps(record, ensure_ascii=False) for record in RECORDS]
CLEAN = "\n".join(LINES) + "\n"
DEEP = "[" * 100_000
DEEP_CALL = {"role": "assistant", "tool_calls": DEEP}


def read(tmp_path, content):
    path = tmp_path / "log.jsonl"
    path.write_bytes(content if isinstance(content, bytes) else json.dumps(content).encode())
    return [rollout.trajectory for rollout in reading.read_rollouts(path)]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode(),
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n\r\n").encode(),
        CLEAN.strip().encode(),
        json.dumps(RECORDS, indent=2).encode(),
        CLEAN.replace(": 1.0", ': "1.0"').replace('"task": 1', '"task": "1"').encode(),
    ],
    ids=["clean", "bom", "utf16", "utf16-bare", "crlf-blank", "no-newline", "array", "strings"],
)
def test_files_as_people_save_them_read_the_same(tmp_path, monkeypatch, content):
    monkeypatch.setattr(files, "_CHUNK", 7)
    assert read(tmp_path, content) == PLAYED


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (b'{"steps": [', "not valid JSON"),
        (b'{"task": 1}', "needs `steps`"),
        (LINES[1].replace("0.0", '"high"').encode(), "finite number"),
        (LINES[1].replace("0.0", "NaN").encode(), "finite number"),
        (json.dumps({"reward": 1, "messages": [{"role": "user"}, DEEP_CALL]}).encode(), "nested"),
        (LINES[1].replace('"reward"', f'"details": "{DEEP}", "reward"').encode(), "nested"),
        (b'{"a":' * 70 + b"1" + b"}" * 70, "nested deeper"),
        (b"[" * 100_000, "nested deeper"),
        (b'{"messages": [{"role": "user"}, {"role": "assistant"}]}', "no `reward`"),
        (LINES[0].encode().partition(b"\xa9")[0], "not valid JSON"),  # Cut inside a letter.
        (b"\x80\xfe\x81 noise", "not valid JSON"),
    ],
    ids=range(11),
)
@pytest.mark.parametrize("place", [0, 1, 2])
def test_a_bad_record_is_left_out_and_named(tmp_path, monkeypatch, caplog, line, cause, place):
    monkeypatch.setattr(files, "_CHUNK", 7)
    lines = [good.encode() for good in LINES]
    if line.startswith(b"[") and not place:  # The file is then one array.
        with pytest.raises(AmcError, match=cause):
            read(tmp_path, b"\n".join([line, *lines]))
        return
    assert read(tmp_path, b"\n".join([*lines[:place], line, *lines[place:]])) == PLAYED
    assert "Left out: 1 x a record" in caplog.text
    assert re.search(rf"log\.jsonl, line {place + 1}: .*{cause}", caplog.text)
    with pytest.raises(AmcError, match=f"line 1: .*{cause}"):
        read(tmp_path, line)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (LINES[1].replace('"version": 1', '"version": 9').encode(), "Upgrade"),
        (LINES[0].encode("cp1252"), "UTF-8"),
    ],
)
def test_a_fault_of_the_whole_file_refuses_it(tmp_path, line, cause):
    with pytest.raises(AmcError, match=rf"log\.jsonl, line 3: .*{cause}"):
        read(tmp_path, CLEAN.encode() + line)


@pytest.mark.parametrize("indent", [None, 2])
def test_an_array_that_was_cut_off_keeps_its_whole_records(tmp_path, monkeypatch, caplog, indent):
    monkeypatch.setattr(files, "_CHUNK", 64)
    whole = json.dumps([*RECORDS, RECORDS[0] | {"x": [None, False, -1.5e-9]}], indent=indent)
    last = len(json.dumps(RECORDS, indent=indent))
    for size in range(last, len(whole) - 2):
        caplog.clear()
        assert read(tmp_path, whole[:size].encode()) == PLAYED
        assert "the file ends inside a JSON array" in caplog.text


def test_an_array_that_is_broken_midway_is_refused(tmp_path):
    with pytest.raises(AmcError, match="not valid JSON"):
        read(tmp_path, f"[{LINES[0]}, {{oops}}, {LINES[1]}]".encode())


def test_a_demonstration_is_no_step(tmp_path):
    shown = [message | {"is_demo": True} for message in PLAYED[1].messages()]
    (found,) = read(tmp_path, {"reward": 1, "messages": shown + PLAYED[0].messages()})
    assert found.steps == PLAYED[0].steps


def test_an_endless_line_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MAX_RECORD_CHARS", 1000)
    with pytest.raises(AmcError, match=r"line 1: .*limit"):
        read(tmp_path, b'{"a": "' + b"x" * 3_000_000)


def test_a_chat_log_becomes_the_same_trajectory(tmp_path):
    chat = {"task": 1, "messages": PLAYED[0].messages("System.")}
    assert (
        read(tmp_path, [chat | {"reward": 1}, chat | {"rewards": [0, 0, 0, "1"]}]) == PLAYED[:1] * 2
    )


def test_tool_calls_are_actions(tmp_path):
    messages = [
        {"role": "user", "content": [{"type": "text", "text": "Go."}]},
        {
            "role": "assistant",
            "content": None,
            "tool_calls": [{"function": {"name": "f", "arguments": "{}"}}],
        },
        {"role": "tool", "content": "ok", "reward": 0.5},
    ]
    (found,) = read(tmp_path, {"messages": messages})
    assert (found.actions, found.observations, found.rewards) == (["f({})"], ["Go.", "ok"], [0.5])


def test_the_papers_results_format(tmp_path):
    history = [
        {"from": "human", "value": "Rules.", "loss": None},
        {"from": "gpt", "value": "Understood.", "loss": False},
        {"from": "human", "value": "Go.", "loss": None},
        {"from": "gpt", "value": "Thought: so\nAction: look", "loss": True},
        {"from": "human", "value": "A mug.", "loss": None, "reward": 0.25},
        {"from": "human", "value": "Bought.", "loss": None},
    ]
    entry = {"rank": 1, "reward": 1.0, "history": history}
    (found,) = read(
        tmp_path, [{"task_id": "7", "trajectories": [entry, entry | {"is_peak_tracker": True}]}]
    )
    assert (found.task, found.actions, found.rewards) == (
        7,
        ["look", "click[Buy Now]"],
        [0.25, 0.75],
    )
