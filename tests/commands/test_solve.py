import pytest

from amc_jax import cli
from tests.support import ladder

pytestmark = pytest.mark.filterwarnings("ignore:The step", "ignore:.*ended in an error")


def solve(folder, server, *more, **keys):
    config = ladder.config(server, tasks="0,1,2,3,4,5", concurrency=1, **keys)
    return cli.main(["solve", f"--workdir={folder}", *more, *ladder.flags(config)])


def heights(states):
    return [int(state.observations[-1][-2]) for state in states]


def test_it_shares_a_budget_resumes_and_leaves_a_folder_to_report_on(tmp_path, server, capsys):
    for tokens, calls in [(2200, 20), (2200, 20), (4400, 40)]:
        assert solve(tmp_path, server, budget__tokens=tokens) == 0 and server.calls == calls
        printed = capsys.readouterr().out
        assert f"of 6 tasks for {tokens:,} tokens" in printed and "out of budget" in printed
    assert solve(tmp_path, server) == 0 and "out of budget" not in capsys.readouterr().out
    assert cli.main(["report", f"--workdir={tmp_path}"]) == 0
    assert "auto" in (tmp_path / "report.html").read_text()
    assert solve(tmp_path, server, prompts__style="reflact") == 2


@pytest.mark.parametrize("value", [f"{__name__}:heights", "judge"])
def test_it_steers_by_a_value(tmp_path, server, capsys, value):
    assert solve(tmp_path, server, "--value", value, search__max_steps=3) == 0
    assert "steering by your value" in capsys.readouterr().out
    judged = ["You judge" in body["messages"][0]["content"] for body in server.requests]
    assert any(judged) == (value == "judge")


@pytest.mark.parametrize(
    ("more", "keys", "words"),
    [([], {"budget__calls": 5}, "budget.calls"), (["--value=nothing"], {}, "is no folder")],
)
def test_bad_use_is_named_before_any_call(tmp_path, server, capsys, more, keys, words):
    assert solve(tmp_path, server, *more, **keys) == 2
    assert words in capsys.readouterr().err and not server.requests


def test_it_says_that_it_solves_one_split(tmp_path, capsys):
    assert cli.main(["solve", f"--workdir={tmp_path}", *ladder.flags(ladder.config())]) == 0
    assert "only 4 tasks, from the test split" in capsys.readouterr().out
