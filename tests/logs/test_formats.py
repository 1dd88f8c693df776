"""Each layout below copies the shape of real files. Their content is our own."""

import gzip
import json
import random
import zipfile

import pytest

import amc_jax
from amc_jax import AmcError, cli
from amc_jax.logs import reading
from amc_jax.store.records import trajectory_record
from amc_jax.util import files
from tests.support import agents, ladder, vault

GO, DONE = {"role": "user", "content": "Go."}, {"role": "assistant", "content": "Done."}
NESTED = {"id": "c", "type": "function", "function": {"name": "look", "arguments": '{"at":"é"}'}}
FLAT = {"id": "c", "name": "look", "arguments": {"at": "é"}}
RESULT = {"role": "tool", "content": "A door."}


def calling(call):
    return [GO, {"role": "assistant", "content": None, "tool_calls": [call]}, RESULT, DONE]


CHAT = calling(NESTED)
BLOCKS = [
    {"role": "user", "content": [{"type": "text", "text": "Go."}]},
    {
        "role": "assistant",
        "content": [
            {"type": "thinking", "thinking": "Hm."},
            {"type": "tool_use", "id": "c", "name": "look", "input": {"at": "é"}},
        ],
    },
    {
        "role": "user",
        "content": [{"type": "tool_result", "content": [{"type": "text", "text": "A door."}]}],
    },
    DONE,
]
OLD = [
    GO,
    {"role": "assistant", "function_call": NESTED["function"]},
    RESULT | {"role": "function"},
    DONE,
]
TURNS = zip(
    ("human", "gpt") * 3,
    ("Rules.", "OK.", "Go.", 'Action: look({"at": "é"})', "A door.", "Done."),
    strict=True,
)
SAMPLE = {"id": 7, "epoch": 1, "scores": {"match": {"value": "C"}}, "attachments": {"a": "A door."}}
SAMPLE["messages"] = calling({"function": "look", "arguments": {"at": "é"}})
SAMPLE["messages"][2] = RESULT | {"content": "attachment://a"}
NODES = [{"message": m} | ({"parent": i - 1} if i else {}) for i, m in enumerate(calling(FLAT))]
HISTORY = {
    "actions": ['look({"at": "é"})', "Done."],
    "observations": ["A door."],
    "rewards": [1, 0],
}
LAYOUTS = {
    "chat": {
        "task": None,
        "task_id": 7,
        "messages": CHAT,
        "reward": 1,
        "rewards": None,
        "steps": 2,
    },
    "old chat": {"task": 7, "messages": OLD, "reward": True},
    "blocks": {"task": "7", "messages": BLOCKS, "reward": 1},
    "sharegpt": {
        "item_id": 7,
        "reward": 1,
        "conversations": [
            {"from": who, "value": text, "loss": text != "OK."} for who, text in TURNS
        ],
    },
    "tau": [
        {
            "task_id": 7,
            "trial": 0,
            "reward": 1.0,
            "traj": [{"role": "system", "content": "Rules."}, *CHAT],
        }
    ],
    "tau2": {
        "simulations": [{"task_id": "7", "messages": calling(FLAT), "reward_info": {"reward": 1}}]
    },
    "verifiers": {
        "example_id": 7,
        "task": "default",
        "prompt": [GO],
        "completion": calling(json.dumps(NESTED))[1:],
        "reward": 1,
    },
    "traces": {
        "traces": [
            {
                "task": {"data": {"idx": 7}},
                "nodes": NODES,
                "ok": True,
                "rewards": {"a": {"score": 2, "weight": 0.5}},
            }
        ]
    },
    "intercode": {"7": {"query": "Go.", "turn_history": HISTORY, "summary": {"max_reward": 1}}},
    "items": {
        "task": 7,
        "reward": 1,
        "messages": [
            GO,
            {"type": "reasoning", "summary": []},
            {"type": "function_call", "call_id": "c"} | NESTED["function"],
            {"type": "function_call_output", "call_id": "c", "output": "A door."},
            {"type": "message", "role": "assistant", "content": [{"text": "Done."}]},
        ],
    },
    "inspect": {"eval": {"task": "doors"}, "samples": [SAMPLE]},
}
EXPECTED = 7, ['look({"at": "é"})', "Done."], ["Go.", "A door.", ""], [0, 1]


def facts(trajectories):
    return [(t.task, t.actions, t.observations, t.rewards) for t in trajectories]


def saved(path, *records):
    path.parent.mkdir(exist_ok=True)
    path.write_text("".join(json.dumps(record) + "\n" for record in records))
    return path


def chat(opening="Go.", **fields):
    return {"messages": [GO | {"content": opening}, DONE], "reward": 0} | fields


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_format_gives_the_same_trajectory(name, tmp_path):
    logs = reading.read(saved(tmp_path / "log.json", LAYOUTS[name]))
    assert facts(r.trajectory for r in logs.rollouts) == [EXPECTED] and not logs.notes


EXAMPLE = [{"role": "user", "content": "Wave."}, {"role": "assistant", "content": "Action: wave"}]
MARKED = [*EXAMPLE, *(m | {"source": "generate", "sampled": True, "loss": True} for m in CHAT)]


@pytest.mark.parametrize(
    "record",
    [
        LAYOUTS["verifiers"] | {"prompt": [*EXAMPLE, GO]},
        {"samples": [SAMPLE | {"messages": MARKED}]},
        {"samples": [SAMPLE | {"messages": [m | {"source": "input"} for m in EXAMPLE] + CHAT}]},
        LAYOUTS["traces"]["traces"][0]
        | {
            "nodes": [
                {"message": m, "parent": i - 1 if i else None} | m for i, m in enumerate(MARKED)
            ]
        },
    ],
)
def test_a_worked_example_is_no_step(tmp_path, record):
    (found,) = amc_jax.read_logs(saved(tmp_path / "log.json", record))
    assert (found.instruction, found.actions) == ("Wave.\nAction: wave\nGo.", EXPECTED[1])


def test_a_tools_error_in_inspect_is_its_observation(tmp_path):
    failed = RESULT | {"content": "", "error": {"type": "unknown", "message": "Locked."}}
    log = {"samples": [SAMPLE | {"messages": [*CHAT[:2], failed, DONE]}]}
    assert amc_jax.read_logs(saved(tmp_path / "log", log))[0].observations[1] == "Error: Locked."


@pytest.mark.parametrize(
    ("name", "runs", "spoiled"),
    [
        ("tau2", "simulations", {"reward_info": {"reward": float("nan")}}),
        ("inspect", "samples", {"scores": {"match": {"value": "Perhaps"}}}),
        ("traces", "traces", {"nodes": 3}),
    ],
)
def test_one_bad_run_among_those_of_a_record_is_left_out(tmp_path, name, runs, spoiled):
    (run,) = LAYOUTS[name][runs]
    logs = reading.read(saved(tmp_path / "log", LAYOUTS[name] | {runs: [run | spoiled, run]}))
    assert facts(r.trajectory for r in logs.rollouts) == [EXPECTED]
    assert "1 x a record" in logs.notes[0] and f"line 1, {runs[:-1]} 1:" in logs.notes[1]


@pytest.mark.parametrize("path", ["", "results.json"])
def test_tau2_with_a_file_for_each_simulation(tmp_path, path):
    usage = {"usage": {"prompt_tokens": 9, "completion_tokens": 1}}
    (run,) = LAYOUTS["tau2"]["simulations"]
    messages = [DONE | {"usage": None}, *(message | usage for message in run["messages"])]
    index = {"info": {"agent_info": {"llm": "toy"}}, "simulation_index": [{"id": "a"}, {"id": "b"}]}
    saved(tmp_path / "results.json", index)
    saved(tmp_path / "simulations" / "a.json", run | {"messages": messages, "agent_cost": 0.5})
    logs = reading.read(tmp_path / path)
    assert [r.trajectory.actions for r in logs.rollouts] == [EXPECTED[1]]
    assert logs.billings[0][:3] == ("toy", 20, 0.5) and "b.json, which is missing" in logs.notes[1]


def test_an_archive_of_inspect(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "log.eval", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("header.json", json.dumps({"eval": {"task": "doors"}}))
        archive.writestr("samples/7_epoch_1.json", json.dumps(SAMPLE))
    assert facts(amc_jax.read_logs(tmp_path)) == [EXPECTED]
    monkeypatch.setattr(files, "MAX_RECORD_CHARS", 100)
    with pytest.raises(AmcError, match="limit"):
        amc_jax.read_logs(tmp_path)


def test_folders_patterns_gzip_and_named_fields(tmp_path, caplog):
    (tmp_path / "a.jsonl.gz").write_bytes(
        gzip.compress(json.dumps(LAYOUTS["chat"]).encode("utf-16"))
    )
    saved(tmp_path / "deep" / "b.json", LAYOUTS["blocks"])
    saved(tmp_path / "settings.json", {"model": "toy"})
    assert facts(amc_jax.read_logs(tmp_path)) == [EXPECTED] * 2 and "settings.json" in caplog.text
    assert facts(amc_jax.read_logs(f"{tmp_path}/*.gz")) == [EXPECTED]
    own = saved(
        tmp_path / "own.json", {"runs": [{"case": {"n": 7}, "log": CHAT, "grades": [0, "1"]}]}
    )
    with pytest.raises(AmcError, match="name its fields"):
        amc_jax.read_logs(own)
    assert facts(amc_jax.read_logs(own, messages="log", task="case.n", reward="grades.-1")) == [
        EXPECTED
    ]
    with pytest.raises(AmcError, match="`score` is missing"):
        amc_jax.read_logs(own, messages="log", reward="score")


@pytest.mark.parametrize(
    ("content", "limit", "message"),
    [
        (b" " * 10**6, "MAX_UNPACKED_BYTES", "unpacks to"),
        (b'"' + b"x" * 10**6, "MAX_RECORD_CHARS", "limit"),
    ],
    ids=["file", "record"],
)
def test_a_compressed_file_is_held_to_the_limits(tmp_path, monkeypatch, content, limit, message):
    monkeypatch.setattr(files, limit, 10**5)
    (tmp_path / "log.gz").write_bytes(gzip.compress(content))
    with pytest.raises(AmcError, match=message):
        amc_jax.read_logs(tmp_path / "log.gz")
    (tmp_path / "log.gz").write_bytes(gzip.compress(b"[1, 2]" * 99)[:-12])
    with pytest.raises(AmcError, match="ended before"):
        amc_jax.read_logs(tmp_path / "log.gz")


def test_nothing_is_lost_silently(tmp_path):
    picture = {"role": "user", "content": [{"type": "image_url", "image_url": {"url": "x"}}]}
    rows = {"role": "tool", "content": [{"type": "seat", "row": 3}, {"type": "seat", "row": 4}]}
    greeting = {"role": "assistant", "content": "Hello."}
    kept = chat(task=1, messages=[greeting, GO, DONE, picture, DONE, rows])
    logs = reading.read(
        saved(tmp_path / "log", kept, chat(error="503"), chat(reward=None), chat(messages=[GO]))
    )
    ((trajectory, _),) = logs.rollouts
    assert trajectory.observations == ["Hello.\nGo.", "[image]", json.dumps(rows["content"])]
    assert all(
        f"1 x {what}" in " ".join(logs.notes)
        for what in (
            "image_url",
            "a run that ended in an error",
            "a run that was not scored",
            "a run that has no reply",
        )
    )


@pytest.mark.parametrize(
    ("records", "tasks", "doubt"),
    [
        ([chat(task="default", id=n % 2) for n in range(4)], [0, 1, 0, 1], ""),
        ([chat(f"Go {n}.", task="default", id=n) for n in range(2)], [0, 1], ""),
        ([chat(task="a", id="run-1"), chat(task="a", id="run-2")], ["a", "a"], ""),
        (
            [chat(t, task=t, task_id=n) for t in "ab" for n in (0, 1)],
            ["a/0", "a/1", "b/0", "b/1"],
            "",
        ),
        ([chat(d, task_id=0, domain=d) for d in ("air", "shop")], ["air/0", "shop/0"], ""),
        ([chat(task=0, messages=[GO, DONE, GO | {"role": "bot"}])], [0], "unknown role"),
        ([chat("Go.", task_id=0), chat("Run.", task_id=0)], [0, 0], "open differently"),
    ],
)
def test_task_identity_is_right_or_the_doubt_is_stated(tmp_path, records, tasks, doubt):
    logs = reading.read(saved(tmp_path / "log", *records))
    assert [rollout.trajectory.task for rollout in logs.rollouts] == tasks
    assert doubt in " ".join(logs.notes) and bool(logs.notes) == bool(doubt)


def test_equal_ids_in_two_files_are_one_task_only_if_they_mean_the_same(tmp_path):
    for name, words in {"air": "Fly", "air2": "Fly", "shop": "Buy"}.items():
        saved(tmp_path / f"{name}.jsonl", *(chat(f"{words} {n}.", task_id=n) for n in (0, 1)))
    assert [t.task for t in amc_jax.read_logs(tmp_path)] == ["air/0", "air/1"] * 2 + [
        "shop/0",
        "shop/1",
    ]
    assert {t.task for t in amc_jax.read_logs(tmp_path, task="task_id")} == {0, 1}


def test_a_logged_episode_reads_as_it_did_live(tmp_path):
    def agent(task, base_url):
        reward, messages = agents.chat(task, base_url)
        saved(tmp_path / "log.jsonl", {"task": task, "messages": messages, "reward": reward})
        return reward

    def policy(messages, *, seed):
        return agents.guess(messages, seed)

    live = amc_jax.steer(lambda: amc_jax.AgentEnv(agent), policy, task=3, particles=1).best
    assert facts(amc_jax.read_logs(tmp_path)) == facts([live]) and len(live.steps) == 4


class Shouting(ladder.Ladder):
    briefing = "Ladders."

    def parse_action(self, reply):
        return reply.split()[-1].upper()


def test_only_a_chosen_environment_parses_and_briefs_imported_chats(tmp_path):
    rollouts = [r.trajectory for r in ladder.rollouts()]
    data = saved(
        tmp_path / "log",
        *({"task": t.task, "messages": t.messages(), "rewards": t.rewards} for t in rollouts),
    )
    for name, chosen in {"foreign": [], "own": [f"--config.env.name={__file__}:Shouting"]}.items():
        flags = [
            f"--workdir={tmp_path / name}",
            f"--config.train.data={data}",
            "--config.methods=amc_plus",
        ]
        assert cli.main(["train", *flags, *chosen]) == 0
    foreign, own = (
        amc_jax.ValueModel.load(tmp_path / n).render(rollouts[0]) for n in ("foreign", "own")
    )
    assert "Minecraft" not in foreign and own.startswith("Ladders.")
    found = amc_jax.read_logs(data, parse_action=Shouting().parse_action)
    assert found[0].actions == [action.upper() for action in rollouts[0].actions]


def vault_log(path, tasks, shuffle=False):
    records = [[trajectory_record(t) for t in task] for task in vault.attempts(tasks=tasks, each=8)]
    for task in records * shuffle:
        rewards = [record["steps"][-1]["reward"] for record in task]
        for record, reward in zip(
            task, random.Random(task[0]["task"]).sample(rewards, 8), strict=True
        ):
            record["steps"][-1]["reward"] = reward
    return saved(path, *(record for task in records for record in task))


@pytest.mark.parametrize(
    ("tasks", "shuffle", "verdict"),
    [(40, False, "worth trying"), (80, True, "no sign"), (4, False, "too little data")],
)
def test_the_command_gives_counts_and_a_verdict(tmp_path, capsys, tasks, shuffle, verdict):
    assert cli.main(["logs", str(vault_log(tmp_path / "log.jsonl", tasks, shuffle))]) == 0
    printed = capsys.readouterr().out
    solved = [any(t.total_reward for t in task) for task in vault.attempts(tasks=tasks, each=8)]
    assert f"Tasks: {tasks}. Attempts: {8 * tasks}" in printed and "| State: It" in printed
    assert f"up to 8 times would solve {sum(solved) / tasks:.1%}" in printed
    assert verdict in printed.partition("Verdict:")[2]


def test_a_solver_and_auto_steer_from_the_first_task_with_logs(tmp_path):
    log = vault_log(tmp_path / "log.jsonl", 30)
    for logs in (log, amc_jax.read_logs(log)):
        solver = amc_jax.Solver(vault.Vault, vault.puller, max_steps=vault.STEPS, logs=logs)
        assert solver.solve(100).approach.startswith("steering")
    config = vault.config(methods="auto", tasks=range(100, 108), train__data=log)
    row = amc_jax.evaluate(config, tmp_path / "run")["methods"]["auto"]
    assert row["score"] > 0.6 and row["training_calls"] == 30 * 8 * vault.STEPS


def test_replies_that_are_whole_response_objects_are_read(tmp_path):
    call = {
        "type": "function_call",
        "call_id": "c",
        "name": "bash",
        "arguments": '{"command": "ls"}',
    }
    said = {
        "type": "message",
        "role": "assistant",
        "content": [{"type": "output_text", "text": "Hm"}],
    }
    messages = [
        {"role": "user", "content": "Look."},
        {"object": "response", "id": "r", "output": [said, call], "extra": {"cost": 0.1}},
        {"type": "function_call_output", "call_id": "c", "output": "a.py"},
    ]
    (path := tmp_path / "log.json").write_text(json.dumps({"messages": messages, "reward": 1}))
    ((step,),) = (attempt.steps for attempt in amc_jax.read_logs(path))
    assert (step.reply, step.observation) == ("Hm", "a.py") and "ls" in step.action
