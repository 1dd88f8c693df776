"""Runs each code block of the manual, unless the comment before it says why it cannot be run."""

import json
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import openai
import pytest

import amc_jax
from amc_jax import cli
from tests.support import ladder, reference

ROOT = Path(__file__).parents[1]
PAGES = [*ROOT.glob("*.md"), *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^(<!-- Not run: .*? -->\n)?```(\w+)\n((?s:.*?))^```", re.MULTILINE)
HUB_MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
NEEDS = {"local-models.md": "torch", "scaling.md": "ray"}
MINE = """from amc_jax.config import loading
from tests.support import ladder
def get_config():
    tuning = dict(rounds=1, tasks_per_round=1, group=2, epochs=1, max_tasks=2, row_tokens=512)
    keys = ladder.local_config("", evaluate__limit=1, search__max_steps=2, search__resample_at=1)
    return loading.load(keys | {f"tune.{name}": value for name, value in tuning.items()})
"""


def blocks_of(page):
    return [
        (kind, code)
        for skip, kind, code in BLOCK.findall(page.read_text())
        if not skip and kind != "text"
    ]


@pytest.fixture(scope="module")
def newcomers_folder(tmp_path_factory):
    """With the files that the manual takes to be the reader's own."""
    folder = tmp_path_factory.mktemp("newcomer")
    shutil.copytree(ROOT / "examples", folder / "examples")
    (folder / "my-repo").mkdir()
    (folder / "mine.py").write_text(MINE)
    (folder / "my_file.py").write_text("def my_value(states): return [0] * len(states)")
    config = ladder.config(methods="amc_plus")
    amc_jax.collect(config, folder / "runs/trained")
    amc_jax.train(config, folder / "runs/trained")
    (folder / "my_runs").mkdir()
    shutil.copy(folder / "runs/trained/trajectories.jsonl", folder / "my_runs")
    chat = ladder.play(7, ["up"]).messages()
    run = {"case": {"id": 7}, "run": {"chat": chat}, "grades": [0, 1]}
    (folder / "runs.json").write_text(json.dumps(run))
    return folder


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(
            page,
            id=page.name,
            marks=[pytest.mark.needs(NEEDS[page.name])] if page.name in NEEDS else [],
        )
        for page in PAGES
        if blocks_of(page)
    ],
)
def test_the_code_blocks_run(page, newcomers_folder, tmp_path, monkeypatch, backbone):
    shutil.copytree(newcomers_folder, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    if page.name == "local-models.md":
        (tmp_path / "MODEL").symlink_to(backbone("qwen3"))
    names = {"amc_jax": amc_jax, "openai": openai, "subprocess": subprocess}
    names |= {"make_env": ladder.Ladder, "policy": ladder.climber, "tasks": range(30)}
    for kind, code in blocks_of(page):
        if code == (ROOT / "examples" / "solver.py").read_text():
            continue  # test_cli.py runs that example.
        if kind == "python":
            exec(code.replace(HUB_MODEL, str(reference.FOLDER / "llama")), dict(names))
        elif kind == "json":
            (tmp_path / "log.json").write_text(code)
            assert len(amc_jax.read_logs("log.json")) == 1
        else:
            for line in code.replace("\\\n", "").splitlines():
                program, *arguments = shlex.split(line, comments=True)
                assert program == "amc-jax"
                if "ray.workers" in line:  # Ray reads its settings only when it is first imported.
                    subprocess.run([sys.executable, "-m", "amc_jax", *arguments], check=True)
                else:
                    assert cli.main(arguments) == 0, line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / (target or page.name)
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings], anchor


def test_vllm_is_never_started_with_a_models_whole_window():
    """A 24 GB card has no room for it."""
    lines = [line for page in PAGES for line in re.findall("vllm serve.*", page.read_text())]
    assert lines and all("--max-model-len" in line for line in lines)


def test_the_papers_backbone_sweep_names_instruction_tuned_models():
    page = (Path(__file__).parents[1] / "docs/paper.md").read_text()
    names = re.search(r"sweep\.backbone=([^`]+)`", page)[1].split(",")
    assert all(name.endswith("-Instruct") or name == "Qwen/Qwen3-4B" for name in names)
