import json
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from amc_jax import cli
from amc_jax.config import loading
from amc_jax.store.folder import RunFolder
from amc_jax.store.records import trajectory_record
from tests.support import ladder

ROOT = Path(__file__).parent.parent


def python(*arguments, **options):
    return subprocess.run(
        [sys.executable, *arguments], capture_output=True, text=True, check=True, **options
    )


def test_help_lists_the_presets_and_imports_nothing_heavy():
    shown = python("-X", "importtime", "-m", "amc_jax", "--help")
    assert all(name in shown.stdout for name in loading.presets())
    assert not re.search(r"\| +(jax|numpy|openai)$", shown.stderr, re.MULTILINE)


@pytest.mark.slow
def test_the_demos_own_methods_end_in_a_narrow_table_with_three_notes(tmp_path):
    few = {"evaluate.limit": 6, "seeds": 2, "train.max_updates": 1, "train.samples": 2}
    shown = python("-m", "amc_jax", "demo", f"--workdir={tmp_path}", *ladder.flags(few))
    table, notes = shown.stdout.strip().split("\n\n")
    assert max(map(len, table.splitlines())) <= 100 and len(table.splitlines()) == 8
    assert len([note for note in notes.splitlines() if " lost to " not in note]) == 3
    assert "step limit ended" not in shown.stderr
    assert "repaid after" in (tmp_path / "results.md").read_text()


def test_demo_prints_only_the_table_and_writes_the_report(tmp_path):
    shown = python(
        "-m",
        "amc_jax",
        "demo",
        f"--workdir={tmp_path}",
        *ladder.flags(ladder.config(methods="amc_plus")),
    )
    score = json.loads((tmp_path / "summary.json").read_text())["methods"]["amc_plus"]["score"]
    assert shown.stdout.startswith("method") and f"{score:.3f}" in shown.stdout
    assert "\r" not in shown.stderr and "\x1b" not in shown.stderr
    assert (tmp_path / "report.html").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("evalute", "Did you mean 'evaluate'"),
        ("collect --config textcraf", "Did you mean 'textcraft'"),
        ("collect --config textcraft", "export OPENAI_API_KEY"),
        ("collect --config sciworld_small", "Java|pip install"),
        ("train", "amc-jax collect"),
        ("train --config.train.data=none.jsonl", "Cannot read none.jsonl"),
        ("demo --config.value.backbone=./none", "value.backbone="),
        ("sweep", "Nothing to sweep"),
        ("report", "not a run folder"),
        ("demo --config.seeds", "needs a value"),
    ],
)
def test_a_users_error_is_one_message_with_its_fix(
    arguments, message, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", "")
    assert cli.main(arguments.split()) == 2
    printed = capsys.readouterr()
    assert re.search(message, printed.err) and not printed.out


def test_a_dry_run_prices_the_run_without_a_key_and_writes_nothing(tmp_path, capsys):
    assert cli.main(["collect", "--config=textcraft", f"--workdir={tmp_path}", "--dry-run"]) == 0
    assert re.search(
        r"352 trajectories of 44 tasks.*at most 7,040 calls.*\$\d", capsys.readouterr().err
    )
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_train_counts_its_updates_warns_of_short_rows_and_reports_to_a_file(tmp_path, capsys):
    keys = ladder.config(methods="amc", train__row_tokens=16, train__max_updates=3)
    arguments = [f"--workdir={tmp_path}", *ladder.flags(keys)]
    assert cli.main(["collect", *arguments]) == cli.main(["train", "--dry-run", *arguments]) == 0
    printed = capsys.readouterr().err
    assert "At most 3 updates" in printed and "train.row_tokens is 16" in printed
    assert cli.main(["train", *arguments]) == 0
    printed = capsys.readouterr()
    assert "train: 1 of 3 updates" in printed.err
    assert "train: 3 of 3 updates" in (tmp_path / "progress.log").read_text()
    assert re.search(r"train: .*, on \d+ trajectories", (tmp_path / "progress.log").read_text())


def test_advice_on_imported_logs_does_not_speak_of_collecting(tmp_path, capsys):
    data = tmp_path / "logs.jsonl"
    data.write_text(
        "\n".join(json.dumps(trajectory_record(r.trajectory)) for r in ladder.rollouts(2))
    )
    assert (
        cli.main(
            [
                "train",
                f"--workdir={tmp_path}",
                f"--config.train.data={data}",
                "--config.methods=amc_plus",
            ]
        )
        == 0
    )
    printed = capsys.readouterr().err
    assert "Add logs" in printed and "collect." not in printed


def test_an_interrupt_that_a_library_turns_into_an_error_is_still_an_interrupt(monkeypatch, capsys):
    def mangling(*arguments):
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            time.sleep(0.1)
        raise ValueError("setting an array element with a sequence")

    monkeypatch.setattr(cli, "_run", mangling)
    assert cli.main(["train"]) == 130
    assert "interrupted" in capsys.readouterr().err


def test_results_state_the_full_score_and_a_held_lock_is_named(tmp_path, capsys):
    arguments = ["evaluate", f"--workdir={tmp_path}", *ladder.flags(ladder.config(tasks=1))]
    with RunFolder(tmp_path).locked():
        assert cli.main(arguments) == 2
    assert str(tmp_path / ".lock") in capsys.readouterr().err
    assert cli.main(arguments) == 0
    assert "The full score is 1. A task is a success" in (tmp_path / "results.md").read_text()


def test_check_gives_its_verdict(capsys):
    assert cli.main(["check", "--workdir=unused"]) == 0
    assert "independent" in capsys.readouterr().out


def test_the_docs_name_every_config_key():
    manual = (ROOT / "docs" / "configuration.md").read_text()
    keys = {
        re.sub(r"^(surrogate|judge|grpo)\.", "policy.", key)
        for key, _ in loading.flatten(loading.load())
    }
    assert not [key for key in keys if f"`{key}`" not in manual]


@pytest.mark.slow
def test_the_short_examples_open_their_locks():
    assert python(ROOT / "examples" / "steer.py").stdout.startswith("1.0")
    example = ROOT / "examples" / "solver.py"
    assert example.read_text() in (ROOT / "README.md").read_text()
    lines = python(example).stdout.splitlines()
    counts = map(int, re.findall(r"(\d+) (?:un)?solved", lines[-1]))
    assert any(line.startswith("1.0") for line in lines) and sum(counts) == 60
    assert sum(int(line.split()[1]) for line in lines[:-1]) < 1_010_000


@pytest.mark.needs("agents")
@pytest.mark.slow
def test_the_agent_example_runs():
    printed = python(ROOT / "examples" / "sql_agent.py", "4").stdout
    retried, solved = map(int, re.findall(r"(\d) of 4 tasks, with \d\d+ calls", printed))
    assert min(retried, solved) >= 1


@pytest.mark.slow
def test_the_tool_example_beats_best_of_n(tmp_path):
    printed = python(ROOT / "examples" / "help_desk.py", cwd=tmp_path).stdout
    scores = {name: float(score) for name, score in re.findall(r"(\w+): score ([\d.]+)", printed)}
    assert scores["amc_plus"] > scores["best_of_n"] + 0.2


@pytest.mark.slow
def test_the_example_with_its_own_pieces_ends_in_one_table_for_two_policies(tmp_path):
    example = ROOT / "examples" / "own_pieces.py"
    rows = [line for line in python(example, cwd=tmp_path).stdout.splitlines() if "skill-" in line]
    assert len(rows) == 4 and all("±" in row for row in rows)
    assert len(example.read_text().splitlines()) < 40
