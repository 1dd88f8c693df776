import contextlib

import pytest

from amc_jax import AmcError
from amc_jax.commands.run import inputs
from amc_jax.config import loading
from amc_jax.envs.registry import open_suite
from amc_jax.envs.suite import numbered_task
from tests.support import ladder


def tasks_in(path, keys):
    config = loading.load(keys | {"tasks": str(path)})
    with contextlib.closing(open_suite(config.env)) as suite:
        return inputs.choose_tasks(config, suite, "test", 0)


@pytest.mark.parametrize(
    "text",
    [
        "3\n12\n",
        '[3, "12"]',
        "3,12",
        "Scenario\n3\n12",
        'id,note\n3,"two\nlines;\ttabs"\n12,\n',
        "task_id\r\n3\r\n\r\n12.0",
        "My tasks\nnote;id\na;3\nb;12",
        "# two\n3\n12\n3",
    ],
)
def test_task_lists_as_people_save_them(tmp_path, text):
    (tmp_path / "tasks.csv").write_text(text, "utf-8-sig")
    assert tasks_in(tmp_path / "tasks.csv", ladder.config()) == [3, 12]


@pytest.mark.parametrize("text", ["[null, 3]", '["n/a", 3]', "NaN\n3"])
def test_a_missing_first_task_is_not_taken_for_a_header(tmp_path, text):
    (tmp_path / "tasks.txt").write_text(text)
    with pytest.raises(AmcError, match="line 1"):
        tasks_in(tmp_path / "tasks.txt", ladder.config())


def test_textcraft_row_numbers_use_the_goal_table_beside_them(tmp_path):
    (tmp_path / "ids.csv").write_text("1\n0\n")
    with pytest.raises(AmcError, match=r"ids\.csv, line 1: .*goal names"):
        tasks_in(tmp_path / "ids.csv", {})
    (tmp_path / "textcraft_crafting_depths.csv").write_text(
        "minecraft:stick\t1\nminecraft:lectern\t4\n"
    )
    assert tasks_in(tmp_path / "ids.csv", {"env.min_depth": 1}) == ["lectern", "stick"]
    assert tasks_in(tmp_path / "ids.csv", {}) == ["lectern"]


@pytest.mark.parametrize(
    "text", ["index,task_id\n0,11\n1,12", "#,task\n0,11\n1,12", '[{"id": 0, "task": 11}, 12]']
)
def test_the_task_column_is_preferred_to_an_index(tmp_path, text):
    (tmp_path / "tasks.csv").write_text(text)
    assert tasks_in(tmp_path / "tasks.csv", ladder.config()) == [11, 12]


def test_a_spreadsheets_error_is_no_comment(tmp_path):
    (tmp_path / "tasks.csv").write_text("task\n3\n#N/A\n")
    with pytest.raises(AmcError, match="line 3: #N/A"):
        tasks_in(tmp_path / "tasks.csv", ladder.config())


class Anything(ladder.Ladder):
    tasks = ()


def free_tasks_in(path, text):
    path.write_text(text)
    return tasks_in(path, ladder.config() | {"env.name": f"{__file__}:Anything"})


@pytest.mark.parametrize(
    "text",
    [
        '```json\n["a-1", "b-2"]\n```',
        'Here they are:\n```\n[\n  "a-1",\n  "b-2"\n]\n```\nGood luck!',
        '# Mine\n["a-1", "b-2"]',
        '{"tasks": ["a-1", {"id": "b-2"}]}',
        '// Mine\n["a-1", "b-2"]',
        "// Mine\na-1\nb-2",
        "instance_id\na-1\nb-2",
        "Prompt\na-1\nb-2",
        "task\na-1\ntask\nb-2",
        "tasks:\n  - a-1\n  - b-2",
        "1. a-1\n2. b-2",
        "| note | task |\n|---|:---:|\n| x | a-1 |\n| y | b-2 |",
    ],
)
def test_only_the_real_tasks_are_run(tmp_path, text):
    assert free_tasks_in(tmp_path / "tasks.txt", text) == ["a-1", "b-2"]


@pytest.mark.parametrize(
    "text",
    [
        "id,note\na,x\n,y",
        '["a",\n""]',
        '["a",\nnull]',
        "a\nNaN",
        '["a",\nInfinity]',
        "task,cost\na,1\nTotal,1",
        "task,cost\na,1\nGRAND TOTAL:,1",
        "a\nb\nTotal: 2 tasks",
        "task\na\n(1 row)",
        "0    a\nName: task, dtype: object",
        "a\nb\n[2 rows x 1 columns]",
        "a\n[11, 12]",
        '\n{"train": [1], "test": [2]}',
    ],
)
def test_what_is_no_task_is_refused(tmp_path, text):
    with pytest.raises(AmcError, match=r"line [23]: .* is no task"):
        free_tasks_in(tmp_path / "tasks.txt", text)


@pytest.mark.parametrize("text", ["total\nsum", "a\nTotal the bill", '["sum", "total"]'])
def test_a_task_may_resemble_a_footer(tmp_path, text):
    assert len(free_tasks_in(tmp_path / "tasks.txt", text)) == 2


def test_tasks_in_words_are_kept_whole(tmp_path):
    tasks = ["Mend the bug, then test it", '[UI] Cut the 5" bar [short]']
    assert free_tasks_in(tmp_path / "tasks.txt", "\n".join([*tasks, "# No more"])) == tasks
    code = "Run:\n```\n# all\nmake\n```"
    assert free_tasks_in(tmp_path / "tasks.csv", f'task\n"{code}"\nb') == [code, "b"]


@pytest.mark.parametrize(
    "lines",
    [
        ["In auth.py, fix the login", "In db.py, add an index"],
        ["First, run the tests", "Then, mend them; be brief"],
        ["In auth.py, fix the login."],
    ],
)
def test_sentences_with_commas_stay_whole(tmp_path, lines):
    assert free_tasks_in(tmp_path / "tasks.txt", "\n".join(lines)) == lines


def test_a_table_with_no_known_column_is_refused(tmp_path):
    (path := tmp_path / "tasks.csv").write_text("difficulty,description\neasy,Go.\nhard,Run.\n")
    with pytest.raises(AmcError, match="columns difficulty, description"):
        tasks_in(path, ladder.config())


def test_agentgyms_ids_are_task_numbers():
    assert numbered_task("webshop_12", 100) == 12
