import multiprocessing.util
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import pytest

import amc_jax
from amc_jax import AgentEnv, cli
from amc_jax.agents.workspace import changes, kept_files
from amc_jax.agents.workspace.base import Base
from amc_jax.agents.workspace.paths import Move
from amc_jax.agents.workspace.workspace import Workspace
from tests.support import processes
from tests.support.agents import ask
from tests.support.forking import forked, rewards

COMMIT = "git -c user.name=a -c user.email=a@example.com commit -q"


def sh(command, folder):
    return subprocess.check_output(command, shell=True, cwd=folder, text=True)


def state(folder):
    """By tools that are not ours."""
    listed = r"find . -type f -printf '%p %m %T@\n' -o -printf '%p %m %l\n'"
    return sh(f"({listed}; find . -type f -exec cksum {{}} +) | sort", folder)


def as_copied(folder):
    """Without git's settings, to which a copy adds the rule against pushing."""
    return [line for line in state(folder).splitlines() if "./.git/config" not in line]


@pytest.fixture(autouse=True)
def temporary(tmp_path, monkeypatch):
    (folder := tmp_path / "temporary").mkdir()
    multiprocessing.util.get_temp_dir()  # Its socket must not land here.
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


@pytest.fixture
def project(tmp_path):
    (folder := tmp_path / "my project").mkdir()
    sh("echo start > lib.py; echo 'echo hi' > run; chmod 775 run; mkdir -m 750 empty", folder)
    sh(f"git init -q && git add . && {COMMIT} -m First", folder)
    return folder


def run_once(project, function, **options):
    def agent(task, base_url, workspace):
        return bool(ask(base_url, "Go.")), function(workspace)

    make_env = lambda: AgentEnv(agent, workspace=project, **options)  # noqa: E731
    return amc_jax.steer(make_env, lambda messages: "Done.", particles=1).best.output


@pytest.mark.parametrize("decorate", [amc_jax.once, lambda tool: tool])
def test_absolute_paths_reach_each_copys_own_folder(project, temporary, decorate):
    before, prompts, shell = state(project), set(), decorate(sh)

    def agent(task, base_url, workspace):
        prompt = f"lib.py holds {(workspace / 'lib.py').read_text()} in {workspace}"
        for _ in range(3):
            shell(ask(base_url, prompt), "/")
        return (workspace / "lib.py").read_text() == "start\n" + "x\ny\n" * 3

    def policy(messages):
        prompts.add(prompt := messages[0]["content"])
        return f"echo x >> {prompt.split()[-1]}/lib.py; echo y >> '{project}/lib.py'"

    result = forked(lambda: AgentEnv(agent, workspace=lambda task: project), policy)
    assert (rewards(result), result.divergences) == ([1, 1, 1], 0)
    assert prompts == {"lib.py holds start\n in /working-copy/my_project"}
    assert state(project) == before and not list(temporary.iterdir())


def test_a_fork_gets_its_parents_files_whatever_its_replay_made(project):
    def agent(task, base_url, workspace):
        ask(base_url, "One.")
        (workspace / f"{random.random()}.txt").write_text("drawn")
        sh(f"echo 'echo x >> {workspace}/lib.py' > run; ln -s {workspace}/lib.py link", workspace)
        (workspace / "address").write_text(base_url)
        ask(base_url, "Two.")
        sh("./run; echo y >> link", workspace)
        is_own = (workspace / "address").read_text() == base_url
        return is_own, sh("ls; cat lib.py", workspace)

    result = forked(lambda: AgentEnv(agent, workspace=project), lambda messages: "Done.")
    (output,) = {trajectory.output for trajectory in result.trajectories}
    assert output.count(".txt") == 1 and output.endswith("start\nx\ny\n")
    assert rewards(result) == [1, 1, 1]


def test_modes_times_and_git_survive(project):
    assert run_once(project, as_copied) == as_copied(project)
    assert run_once(project, lambda w: sh("git status -s; git log --format=%s", w)) == "First\n"


def test_read_only_files_and_folders_are_copied_changed_and_removed(project, temporary):
    sh("mkdir fixed; echo old > fixed/a; chmod 444 fixed/a; chmod 555 fixed", project)
    change = "chmod -R u+w fixed; echo new | tee fixed/a > fixed/b; chmod -R u-w fixed"

    def agent(task, base_url, workspace):
        amc_jax.once(sh)(change, workspace)
        return all(ask(base_url, "Go.") for _ in "ab"), sh("cat fixed/*; ls -ld fixed", workspace)

    result = forked(lambda: AgentEnv(agent, workspace=project), lambda messages: "Done.")
    assert [t.output[:18] for t in result.trajectories] == ["new\nnew\ndr-xr-xr-x"] * 3
    assert not list(temporary.iterdir())


def test_no_link_leads_back_to_the_original(project, tmp_path):
    (tmp_path / "outside").write_text("outside\n")
    (tmp_path / "alias").symlink_to(project)
    links = {
        "absolute": project / "lib.py",
        "around": "../my project/lib.py",
        "aliased": tmp_path / "alias/lib.py",
        "near": "lib.py",
        "out": "../outside",
        "top": project,
        "unborn": project / "new.py",
    }
    for name, target in links.items():
        (project / name).symlink_to(target)
    sh(f"git add . && {COMMIT} -m Links", project)
    before = state(project)
    write = "for f in absolute around aliased near top/lib.py unborn; do echo x >> $f; done"
    seen = run_once(project, lambda w: sh(f"{write}; cat lib.py out; git status -s", w))
    assert seen == "start\n" + "x\n" * 5 + "outside\n M lib.py\n?? new.py\n"
    assert state(project) == before


def test_a_linked_worktree_commits_to_its_own_repository(project, tmp_path):
    sh("git worktree add -q ../branch", project)
    before = state(project), state(tmp_path / "branch")
    work = f"echo x >> lib.py; {COMMIT} -am Second; git log --format=%s; git branch --show-current"
    assert run_once(tmp_path / "branch", lambda w: sh(work, w)) == "Second\nFirst\nbranch\n"
    assert (state(project), state(tmp_path / "branch")) == before


def test_an_editable_install_imports_the_copy(project):
    (project / ".venv/bin").mkdir(parents=True)
    for name in ("pyvenv.cfg", "bin/pytest", "lib.pth"):
        (project / ".venv" / name).write_text(f"{project}/src\n")

    def names_its_folder(workspace):
        return sh("cat .venv/bin/pytest .venv/lib.pth", workspace) == f"{workspace}/src\n" * 2

    assert run_once(project, names_its_folder)


def test_only_whole_paths_are_moved():
    text = r"/a/b /a/b/c /a/bc /x/a/b /a/b.py -I/a/b '/a/b'. \n/a/b file:///a/b/"
    assert Move({"/a/b": "/z"})(text) == r"/z /z/c /a/bc /x/a/b /a/b.py -I/z '/z'. \n/z file:///z/"


def test_a_short_original_is_not_found_in_imports_addresses_or_tags():
    kept = '"@/srv/db" ${X}/srv $(pwd)/srv http://srv/ </srv> **/srv #/srv a//srv'
    moved = "cd /srv; cat </srv/a >/srv/b P=/srv:/srv sqlite:////srv/a #!/srv/python (/srv)"
    assert Move({"/srv": "/z"})(f"{kept} {moved}") == f"{kept} {moved.replace('/srv', '/z')}"
    assert Move({"/working-copy": "/z"})("curl -d @/working-copy/a") == "curl -d @/z/a"


def test_run_folders_inside_the_workspace_are_left_out(project, monkeypatch):
    def agent(task, base_url, workspace):
        return bool(ask(base_url, "Go.")), sh("git add -A; git status -s", workspace)

    (project / "run.json").write_text('{"version": 1}')
    monkeypatch.chdir(project)
    make_env = lambda: AgentEnv(agent, workspace=".")  # noqa: E731
    solver = amc_jax.Solver(make_env, digit, "runs/coding")
    assert [solver.solve(task).best.output for task in "ab"] == ["A  run.json\n"] * 2
    (project / "run.json").unlink()
    with pytest.raises(amc_jax.InputError, match="is a run folder"):
        amc_jax.Solver(make_env, digit, ".").solve()


def test_a_sparse_file_stays_sparse_in_copies_forks_and_kept_files(project, tmp_path):
    make = "truncate -s 200M {0}; echo x | dd of={0} seek=99999 conv=notrunc status=none"
    sh(make.format("old"), project)

    def agent(task, base_url, workspace):
        amc_jax.once(sh)(make.format("new"), workspace)
        return all(ask(base_url, "Go.") for _ in "ab"), sh("du -sm", workspace)

    result = forked(lambda: AgentEnv(agent, workspace=project, keep_files=tmp_path / "kept"), digit)
    assert {t.output for t in result.trajectories} == {sh("du -sm", result.files)} == {"1\t.\n"}
    sh(f"cmp old new && cmp old '{project}/old'", result.files)


def litter(project, kept):
    """As a user without root's rights, who cannot read a file of mode 0."""

    def agent(task, base_url, workspace):
        deep = f"for i in $(seq 25); do mkdir {'d' * 200}; cd -P {'d' * 200}; done; touch x"
        mess = f"echo new > lib.py; touch a; mkdir -p b/c; chmod 0 a b; bash -c '{deep}'"
        amc_jax.once(sh)(mess, workspace)
        return all(ask(base_url, "Go.") for _ in "ab")

    tempfile.tempdir = str(kept.parent / "temporary")
    processes.drop_file_rights()
    with mock.patch.object(kept_files, "_log") as log:
        result = forked(lambda: AgentEnv(agent, workspace=project, keep_files=kept), digit)
    assert rewards(result) == [1, 1, 1] and (result.files / "lib.py").read_text() == "new\n"
    assert log.warning.called and not (result.files / "a").exists()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="drops Linux's capabilities")
def test_files_out_of_reach_are_all_that_is_lost(project, tmp_path, temporary):
    assert processes.run(litter, project, tmp_path / "kept") == 0
    assert not list(temporary.glob("amc-jax*"))


def meddle(folder, draw):
    paths = sorted(p for p in Path(folder).rglob("*") if ".git" not in p.parts)
    old = draw.choice(paths or [Path(folder, "none")])
    folders = [Path(folder), *(p for p in paths if p.is_dir() and not p.is_symlink())]
    new = draw.choice(folders) / draw.choice("abc")
    command = draw.choice(
        [
            f"rm -rf {new}; echo {draw.random():.3f} > {new}",
            f"rm -rf {new}; mkdir {new}",
            f"rm -rf {new}; ln -s {draw.choice('abc')} {new}",
            f"rm -rf {old}",
            f"mv -T {old} {new}",
            f"chmod {draw.choice([700, 755])} {old}",
        ]
    )
    subprocess.run(command, shell=True, capture_output=True)


@pytest.mark.parametrize("seed", range(8))
def test_any_changes_are_carried_over_exactly(project, seed):
    draw, base = random.Random(seed), Base(project)
    parent, fork, resumed = Workspace(base), Workspace(base), Workspace(base)
    for _ in range(12):
        mark = parent.mark()
        meddle(parent.folder, draw), meddle(parent.folder, draw), meddle(fork.folder, draw)
        stored = changes.as_record(parent.changes_since(mark, 2**20)[1])
        resumed.make(changes.from_record(stored), Move({}))
    fork.restore(parent.snapshot(), Move({}))
    assert state(fork.folder) == state(resumed.folder) == state(parent.folder)
    untouched = Path(fork.folder, ".git/HEAD").stat().st_ino
    sh("printf X | dd of=.git/config conv=notrunc status=none", fork.folder)
    fork.remove(is_dropped=True)
    reborn = Workspace(base).folder
    assert state(reborn) == state(base.folder) and as_copied(reborn) == as_copied(project)
    assert Path(reborn, ".git/HEAD").stat().st_ino == untouched
    base.remove()


def test_stored_changes_cannot_write_outside_the_copy(tmp_path):
    (root := tmp_path / "copy").mkdir()
    file, link = changes.Change(0o100644, 0, b"x"), changes.Change(0o120777, 0, bytes(tmp_path))
    made = {
        "../escaped": file,
        "link": link,
        "link/escaped": file,
        "..": None,
        ".": None,
        "in": file,
    }
    changes.make(made, str(root), Move({}))
    assert (root / "in").exists() and not (tmp_path / "escaped").exists()


def test_disk_use_follows_the_live_copies(project, temporary):
    sizes = []

    def agent(task, base_url, workspace):
        for _ in range(8):
            amc_jax.once(sh)("head -c 2000000 /dev/urandom > built", workspace)
            ask(base_url, "Go on.")
        return 0

    def value(states):
        sizes.append(int(sh("du -sb", temporary).split()[0]) // 2_000_000)
        return [50.0, 0, 0]

    forked(lambda: AgentEnv(agent, workspace=project), lambda messages: "Done.", value=value)
    assert sizes == [3] * 7


def hang(project, temporary):
    tempfile.tempdir = temporary
    run_once(project, lambda workspace: (workspace / "here").touch() or time.sleep(600))


@pytest.mark.slow
def test_copies_outlive_other_starts_but_not_the_first_after_a_kill(project, temporary):
    with processes.started(hang, project, str(temporary)):
        processes.wait_until(lambda: list(temporary.glob("*/*/*/here")))
        run_once(project, str)
        assert list(temporary.glob("*/*/*/here"))
    run_once(project, str)
    assert not list(temporary.iterdir())


def scribe(task, base_url, workspace):
    (workspace / "lib.py").write_text(said := ask(base_url, "Write a digit."))
    return int(said) / 10, {"said": said, "at": workspace / "lib.py", "raw": b"\xff"}


def digit(messages, *, seed):
    return str(seed % 10)


def test_the_winners_output_and_files_are_kept_and_no_others(project, tmp_path):
    make_env = lambda: AgentEnv(scribe, workspace=project, keep_files=tmp_path / "kept")  # noqa: E731
    solve = lambda: amc_jax.Solver(make_env, digit, tmp_path / "run", attempts=6).solve()  # noqa: E731
    results = [solve(), solve(), amc_jax.steer(make_env, digit, particles=6)]
    assert amc_jax.check_env(make_env, digit, episodes=1) and results[1].stored
    for result in results:
        said = max(trajectory.output["said"] for trajectory in result.trajectories)
        assert result.best.output == {"said": said, "at": project / "lib.py", "raw": b"\xff"}
        assert sh("cat lib.py; git status -s", result.files) == f"{said} M lib.py\n"
    assert set((tmp_path / "kept").iterdir()) == {results[0].files, results[2].files}


def test_an_output_that_cannot_be_stored_loses_no_result():
    make_env = lambda: AgentEnv(lambda task, url: (bool(ask(url, "Go.")), range(3)))  # noqa: E731
    with pytest.warns(UserWarning, match="only its repr"):
        assert amc_jax.Solver(make_env, digit).solve().best.output == "range(0, 3)"


def test_the_commands_read_the_workspace_from_the_agents_module(project, tmp_path, capsys):
    (module := tmp_path / "mine.py").write_text(
        "from tests.agents.test_workspace import digit, scribe as other\n"
        f"WORKSPACE, TASKS = {str(project)!r}, range(20)\n"
        "def agent(task, base_url, workspace): return other(task, base_url, workspace)"
    )
    flags = f"--config.env.agent={module}:agent", f"--config.policy.function={module}:digit"
    assert cli.main(["check", *flags]) == 0 and "A fork after" in capsys.readouterr().out


def test_a_wrong_workspace_is_named(project, tmp_path):
    wrong = {
        "a folder that exists": (project / "lib.py", {}),
        "Set TMPDIR": (tmp_path, {}),
        "inside the workspace": (project, {"keep_files": project / "kept"}),
        "Cannot write to keep_files": (project, {"keep_files": "/dev/null/kept"}),
    }
    for message, (folder, options) in wrong.items():
        with pytest.raises(amc_jax.AmcError, match=message):
            run_once(folder, str, **options)
    with pytest.raises(amc_jax.AmcError, match="base_url, workspace"):
        AgentEnv(lambda task, base_url: 1, workspace=project)
