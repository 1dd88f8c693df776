"""Stored work is reused only for the same inputs, and each figure compares like with like."""

import inspect
import json
import random
import shutil

import openai
import pytest

import amc_jax
from amc_jax import cli
from amc_jax.commands.demo import demo
from amc_jax.config import loading
from amc_jax.report import comparison, figures, tables
from amc_jax.training import progress
from amc_jax.util import imports, plain
from tests.support import ladder, reference

HERE = "tests.commands.test_like_with_like"
LINEAR = {"value__backbone": "linear", "seeds": 1}


def waiter(messages):
    return "Action: wait"


def winner(messages):
    return "Action: up"


def contents(folder):
    kept = (p for p in folder.rglob("*") if p.name not in ("progress.log", "times.json", ".lock"))
    return {path: path.read_bytes() for path in kept if path.is_file()}


@pytest.mark.parametrize(
    "keys",
    [
        {"policy__function": f"{HERE}:waiter", "sweep__policy__function": f"{HERE}:winner"},
        {
            "policy__function": f"{HERE}:winner",
            "search__max_steps": 2,
            "sweep__search__max_steps": 6,
        },
    ],
)
def test_a_gain_is_over_the_baseline_with_the_same_policy_and_limit(keys, tmp_path):
    config = ladder.config(seeds=1, search__resample_at=1, **keys)
    rows = amc_jax.sweep(config, tmp_path)["methods"]
    (swept,) = (label for label in rows if label.startswith("uniform["))
    assert (rows["uniform"]["score"], rows[swept]["score"]) == (0, 1)
    assert rows[swept]["gain"]["mean"] == 0
    assert rows[swept]["gain"]["over"] == swept.replace("uniform", "best_of_n")


def test_a_later_grid_leaves_finished_rows_and_gets_its_own_lines(tmp_path):
    first = amc_jax.sweep(ladder.config(sweep__particles="2,8"), tmp_path)["methods"]
    grid = {"sweep__grid": True, "sweep__particles": 2, "sweep__resample_at": "1,3"}
    rows = amc_jax.sweep(ladder.config(**grid), tmp_path)["methods"]
    assert {label: rows[label] for label in first} == first and len(rows) == len(first) + 2
    assert sorted({figures._without("search.particles", label) for label in rows}) == [
        *("best_of_n", "uniform"),
        *("uniform[resample_at=1]", "uniform[resample_at=3]"),
    ]


def test_runs_of_one_name_are_told_apart(tmp_path):
    folders = [tmp_path / name for name in ("a/run", "b/run", "b/other")]
    for folder in folders:
        amc_jax.evaluate(ladder.config(methods="single", tasks=1, seeds=1), folder)
    assert [row["run"] for row in comparison.compare(folders).figures] == [
        "a/run",
        "b/run",
        "other",
    ]


def test_a_failure_of_several_lines_stays_text():
    sheet = tables.Sheet(["a"], [["b"]], ["Failed: no\n# Heading\n```\n~~~\ncode"], [])
    assert sheet.as_markdown().endswith("\n\nFailed: no # Heading \\`\\`\\` \\~\\~\\~ code\n")


def test_no_task_is_scored_that_a_model_has_learned_from(tmp_path):
    config = ladder.config(methods="amc", **LINEAR)
    demo(config | {"tasks": "1,2"}, tmp_path / "demo")
    learned = json.loads((tmp_path / "demo/value/value.json").read_text())["tasks"]
    assert len(learned) > 5 and not {"1", "2"} & {*learned}
    seen = config | {"tasks": learned[0], "evaluate.checkpoint": tmp_path / "demo/value"}
    with pytest.raises(amc_jax.InputError, match=r"learned from 1 of.*allow_seen"):
        amc_jax.evaluate(seen, tmp_path / "seen")
    asked = amc_jax.evaluate(seen | {"evaluate.allow_seen": True}, tmp_path / "seen")
    assert asked["methods"]["amc"]["episodes"] == 1


@pytest.mark.parametrize("limit", [8, 0])
@pytest.mark.slow
def test_the_tasks_of_a_starting_model_are_never_held_out(limit, tmp_path):
    config = ladder.config(methods="amc", train__max_updates=1, collect__samples=4)
    amc_jax.collect(config | {"collect.limit": limit}, tmp_path / "first")
    (first,) = amc_jax.train(config, tmp_path / "first")
    amc_jax.collect(config, tmp_path / "second")
    keys = {"train.init": first, "train.seed": 1, "train.validation_share": 0.9}
    (second,) = amc_jax.train(config | keys, tmp_path / "second")
    assert len(progress.read_history(second)["first_errors"]) == (3 if limit else 0)

    shutil.rmtree(first)
    before = contents(tmp_path / "second")
    with pytest.raises(amc_jax.InputError):
        amc_jax.train(config | keys | {"train.max_updates": 2}, tmp_path / "second")
    assert contents(tmp_path / "second") == before


@pytest.mark.slow
def test_a_sweep_refuses_models_of_other_lengths_and_a_linear_model_has_none(tmp_path):
    config = ladder.config(methods="amc,amc_plus", seeds=1, train__max_updates=1, collect__limit=6)
    amc_jax.collect(config, tmp_path)
    amc_jax.train(config, tmp_path)
    amc_jax.train(config := config | {"train.max_updates": 2}, tmp_path)
    assert len(progress.read_history(tmp_path / "value")["losses"]) == 2
    amc_jax.evaluate(config, tmp_path)
    with pytest.raises(amc_jax.InputError, match="More updates would replace"):
        amc_jax.sweep(config | {"train.max_updates": 3, "sweep.train.learning_rate": 0.1}, tmp_path)


def test_a_checkpoint_without_its_arrays_is_named(tmp_path):
    config = ladder.config(methods="amc", train__max_updates=1, collect__samples=4)
    amc_jax.collect(config, tmp_path)
    (model,) = amc_jax.train(config, tmp_path)
    for arrays in list(model.glob("state/*/state/**/d")):
        shutil.rmtree(arrays)
    with pytest.raises(amc_jax.InputError, match=r"checkpoint in .*value/state is incomplete"):
        amc_jax.train(config | {"train.max_updates": 2}, tmp_path)


@pytest.mark.parametrize(
    ("command", "keys"),
    [
        ("evaluate", {"search.max_steps": 10**10}),
        ("evaluate", {"seeds": 10**9}),
        ("train", {"train.epochs": 10**8, "methods": "amc", "collect.limit": 3}),
        (
            "sweep",
            {f"sweep.search.{name}": list(range(1, 41)) for name in ("beta", "particles")}
            | {f"sweep.train.{name}": list(range(1, 41)) for name in ("epochs", "seed")}
            | {"sweep.grid": True},
        ),
    ],
)
def test_what_is_too_large_is_refused_at_once(command, keys, tmp_path):
    if command == "train":
        amc_jax.collect(ladder.config() | keys, tmp_path)
    with pytest.raises(amc_jax.InputError, match=r"000"):
        getattr(amc_jax, command)(ladder.config() | keys, tmp_path)


def test_a_capped_solve_with_the_stand_in_spends_nothing_more_when_it_is_repeated(tmp_path, capsys):
    flags = [
        "--config=textcraft_small",
        "--config.budget.tokens=150000",
        "--config.evaluate.limit=6",
    ]
    for _ in range(3):
        assert cli.main(["solve", f"--workdir={tmp_path}", *flags]) == 0
    totals = [line for line in capsys.readouterr().out.split(".") if "Solved " in line]
    assert len(totals) == 3 and len({line.partition("Solved")[2] for line in totals}) == 1


def test_a_stored_object_comes_back_as_the_class_of_its_own_file(tmp_path):
    kinds = []
    for name in "ab":
        (tmp_path / name).mkdir()
        source = "import dataclasses\n@dataclasses.dataclass\nclass Answer:\n    n: int\n"
        (tmp_path / name / "twin.py").write_text(source)
        kinds.append(imports.resolve(f"{tmp_path}/{name}/twin.py:Answer"))
    assert [type(plain.decode(plain.encode(kind(1)))) for kind in kinds] == kinds


# These say how fast, where, for how much or on which further tasks work is done. Others are for
# other commands and methods.
HARMLESS = (
    *("concurrency", "budget.", "ray.", "hosts.", "env.url", "env.slots", "env.timeout"),
    *("value.fsdp", "value.cache_mb", "value.attention", "train.remat", "train.checkpoint_every"),
    *("policy.base_url", "policy.api_key_env", "policy.share_requests", "policy.timeout"),
    *("policy.retries", "policy.max_requests", "policy.cached_price", "policy.cache_mb"),
    *("policy.fsdp", "policy.dtype", "evaluate.allow_seen", "evaluate.limit"),
    *("surrogate.", "judge.", "grpo.", "tune.", "sweep.", "logs.", "plus.", "search.candidate"),
    *("evaluate.backbone_judges", "evaluate.plus_checkpoint", "prompts.zero_shot", "prompts.foa"),
    *("search.choose_beta", "evaluate.split"),  # It chooses already, and has a list of tasks.
)
OWN_CODE = """
from tests.support.ladder import Ladder as Base
class Ladder(Base):
    pass
def policy(messages, *, seed):
    return "Action: " + ["up", "wait"][seed % 2]
def loss(outputs, targets):
    return (outputs - targets) ** 2
"""
OTHER_TEXTS = {
    "methods": "amc,single",
    "tasks": "14",
    "prompts.style": "reflact",
    "search.scheme": "residual",
    "search.resample_at": "3",
    "value.layout": "paper",
    "value.pooling": "sum",
    "value.dtype": "bfloat16",
    "value.lora_targets": "q_proj",
    "value.width": 64,
    "train.keep": "best",
    "train.loss": "mse",
    "train.optimiser": "optax:lion",
    "policy.extra_body": '{"top_k": 3}',
}


def other_value(key, old, draw):
    if key in OTHER_TEXTS:
        return OTHER_TEXTS[key]
    if isinstance(old, bool):
        return not old
    if isinstance(old, int):
        return old + draw.randint(1, 2)
    return draw.uniform(0.3, 0.45) if old is None or isinstance(old, float) else "other"


def collect_and_sweep(config, folder):
    """A sweep trains on what was collected, and scores `tasks`."""
    if not folder.exists():
        amc_jax.collect(loading.override(config, {"tasks": "0,1,2,3"}), folder)
    amc_jax.sweep(loading.override(config, {"sweep.particles": 2}), folder)


@pytest.mark.slow
@pytest.mark.parametrize(("run", "unread"), [(demo, ()), (collect_and_sweep, ("collect.",))])
def test_any_changed_input_of_a_finished_run_leads_to_new_work_or_a_refusal(tmp_path, run, unread):
    inputs, draw = tmp_path / "inputs", random.Random(0)
    shutil.copytree(reference.FOLDER / "qwen3", inputs / "backbone")
    for name, text in {"agent": "Climb.", "briefing": "Up is good.", "tasks": "15"}.items():
        (inputs / f"{name}.txt").write_text(text)
    for name in ("env", "policy", "loss"):
        (inputs / f"{name}.py").write_text(OWN_CODE)
    amc_jax.ValueNetwork.from_pretrained(inputs / "backbone").save(inputs / "init")
    keys = {
        "env.name": f"{inputs}/env.py:Ladder",
        "policy.function": f"{inputs}/policy.py:policy",
        "train.loss": f"{inputs}/loss.py:loss",
        "value.backbone": inputs / "backbone",
        "train.init": inputs / "init",
        "tasks": inputs / "tasks.txt",
        **{f"prompts.{name}": inputs / f"{name}.txt" for name in ("agent", "briefing")},
    }
    small = {"collect__samples": 4, "collect__limit": 4, "train__max_updates": 1, "seeds": 1}
    config = loading.load(ladder.config(methods="amc", **small) | keys)
    run(config, finished := tmp_path / "finished")

    def outcome(changes):
        shutil.rmtree(folder := tmp_path / "run", ignore_errors=True)
        before = contents(shutil.copytree(finished, folder))
        try:
            run(loading.override(config, changes), folder)
        except amc_jax.InputError:
            assert contents(folder) == before, f"Refusing {changes} changed the folder."
            return "refused"
        paid = [contents(folder)[p] != before[p] for p in before if p.suffix == ".jsonl"]
        return "new work" if any(paid) else "reused"

    assert outcome({}) == "reused"
    reused = [
        key
        for key, old in loading.flatten(config)
        if not key.startswith(HARMLESS + unread)
        and outcome({key: other_value(key, old, draw)}) == "reused"
    ]
    for path in sorted(p for p in inputs.rglob("*") if p.is_file() and p.suffix != ".pyc"):
        old = path.read_bytes()
        ending = {".py": b"\nEDITED = 1\n", ".txt": b"\n14", ".json": b" ", ".jinja": b" "}
        path.write_bytes(old + ending[path.suffix] if path.suffix in ending else old[:-1] + b"\1")
        if outcome({}) == "reused":
            reused.append(path.name)
        path.write_bytes(old)
    assert reused == ["chat_template.jinja"]  # A value reads plain text.
    assert outcome({}) == "reused"


@pytest.mark.filterwarnings("ignore:The step")
def test_any_changed_argument_or_file_of_a_solver_leads_to_new_work_or_a_refusal(tmp_path):
    for name in ("env", "policy"):
        (tmp_path / f"{name}.py").write_text(OWN_CODE)
    arguments = {
        "make_env": imports.resolve(f"{tmp_path}/env.py:Ladder"),
        "policy": imports.resolve(f"{tmp_path}/policy.py:policy"),
    }
    others = {"make_env": ladder.Escalator, "policy": winner, "attempts": 3, "max_steps": 9}
    others |= {"seed": 1, "max_reward": 2, "system_prompt": "Go.", "env_timeout": 9}
    others |= {"value": lambda states: [0] * len(states), "logs": [ladder.play(0, ["up"])]}
    assert {*others, "folder"} == set(inspect.signature(amc_jax.Solver).parameters)
    amc_jax.Solver(**arguments, folder=tmp_path / "finished").solve(0)

    def is_reused(**changes):
        shutil.rmtree(folder := tmp_path / "run", ignore_errors=True)
        before = contents(shutil.copytree(tmp_path / "finished", folder))
        try:
            return amc_jax.Solver(**arguments | changes, folder=folder).solve(0).stored
        except amc_jax.InputError:
            assert contents(folder) == before
            return False

    reused = [name for name, other in others.items() if is_reused(**{name: other})]
    assert is_reused() and reused == ["env_timeout", "value", "logs"]  # A stored win stays a win.
    for path in sorted(tmp_path.glob("*.py")):
        path.write_text(OWN_CODE + "EDITED = 1")
        assert not is_reused()
        path.write_text(OWN_CODE)
    assert is_reused()


def reader(task, base_url, workspace):
    openai.OpenAI(base_url=base_url, api_key="none").chat.completions.create(
        model="any", messages=[{"role": "user", "content": (workspace / "goal").read_text()}]
    )
    return 1


@pytest.mark.parametrize("command", [amc_jax.collect, amc_jax.evaluate])
def test_a_command_refuses_to_go_on_with_other_files_in_the_workspace(
    command, tmp_path, monkeypatch
):
    (workspace := tmp_path / "work").mkdir()
    (workspace / "goal").write_text("Up.")
    monkeypatch.setattr(reader, "workspace", workspace, raising=False)
    keys = {"env__agent": f"{HERE}:reader", "env__task_count": 4, "collect__samples": 1}
    config = ladder.config(methods="single", tasks="1", seeds=1, **keys)
    for _ in range(2):
        command(config, tmp_path / "run")
    (workspace / "goal").write_text("Down.")
    with pytest.raises(amc_jax.InputError, match="work has changed"):
        command(config, tmp_path / "run")
