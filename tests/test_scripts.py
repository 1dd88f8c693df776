"""The README's three scripts, on the paper's own preset."""

import json
import random
import re
import runpy
import sys
from pathlib import Path

import pytest

from tests.support import ladder, reference

ROOT = Path(__file__).parents[1]
ACTIONS = ["look around", "open door to hallway", "go to hallway", "focus on air"]


def scientist(messages, seed):
    if messages[0]["content"].startswith("You judge"):
        return "0.5"
    return f"Thought: Perhaps.\nAction: {random.Random(seed).choice(ACTIONS)}"


def run(script, arguments, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [script, *arguments])
    with pytest.raises(SystemExit) as ended:
        runpy.run_path(str(ROOT / "scripts" / script), run_name="__main__")
    printed = capsys.readouterr()
    assert ended.value.code == 0, printed.err
    return printed


@pytest.mark.needs("java")
@pytest.mark.slow
def test_they_end_in_a_table_and_a_report_and_the_command_for_two_gpus_follows(
    server, tmp_path, monkeypatch, capsys
):
    server.policy = scientist
    small = {
        "policy.base_url": server.url,
        "env.topics": "find-plant",
        "value.backbone": reference.FOLDER / "llama",
        "value.cache_mb": 8,
        "collect.limit": 3,
        "search.particles": 2,
        "search.max_steps": 5,
        "search.resample_at": 2,
        "train.max_updates": 2,
        "evaluate.limit": 1,
        "seeds": 1,
    }
    arguments = ["--config", str(ROOT / "configs" / "sciworld.py"), *ladder.flags(small)]
    monkeypatch.chdir(tmp_path)
    _, trained, evaluated = (
        run(script, arguments, monkeypatch, capsys)
        for script in ("collect.py", "train_value.py", "evaluate.py")
    )
    folder = tmp_path / "runs" / "sciworld"
    assert re.search(r"2 of 2 updates, loss [\d.e-]+, rate [\d.e-]+, [\d,]+ tokens/s", trained.err)
    assert json.loads((folder / "value" / "value.json").read_text())["backbone"].endswith("llama")
    methods = json.loads((folder / "summary.json").read_text())["methods"]
    assert list(methods) == ["single", "best_of_n", "zero_shot", "amc"]
    for name, method in methods.items():
        assert re.search(rf"^{name} +{method['score']:.3f}", evaluated.out, re.MULTILINE)
    assert (
        str(folder / "report.html") in evaluated.err
        and "zero_shot" in (folder / "report.html").read_text()
    )

    readme = (ROOT / "README.md").read_text().replace("\\\n", "")
    flags = re.search(r"=1 python scripts/evaluate.py --config \S+(.*)", readme)[1].split()
    assert "$MODEL" in " ".join(flags)
    assert "\namc " in run("evaluate.py", [*flags, *arguments], monkeypatch, capsys).out
