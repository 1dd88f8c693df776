"""Whatever a copy does with git or relative paths, the user's files stay as they are."""

import os
import random
import shutil
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

import pytest

import amc_jax
from amc_jax.agents.workspace.base import Base
from amc_jax.agents.workspace.workspace import Workspace
from tests.agents.test_workspace import run_once, sh, state, temporary  # noqa: F401

# Each makes `$N` in the current folder. `$OUT` is a repository outside the workspace.
PARTS = {
    "repository": "repo $N",
    "worktree of another": "git -C $OUT worktree add -q -b $N $PWD/$N",
    "worktree of its own": "git worktree add -q -b $N $N",
    "moved worktree": "git worktree add -q -b $N $OUT.$N && mv $OUT.$N $N",
    "worktree outside": "git worktree add -q -b $N $OUT.$N && repo $N",
    "worktree of a bare one": "git clone -q --bare $OUT .$N && git -C .$N worktree add -q ../$N",
    "submodule": "git submodule -q add $OUT $N && git commit -qm $N",
    "clone": "git clone -q $OUT $N",
    "shared clone": "git clone -q --shared $OUT $N",
    "separate data": "git clone -q --separate-git-dir $OUT.$N $OUT $N",
    "linked data": "repo $N && mv $N/.git $OUT.$N && ln -s $OUT.$N $N/.git",
    "linked parts": "repo $N && for p in refs objects config; do "
    "mv $N/.git/$p $OUT.$N.$p; ln -s $OUT.$N.$p $N/.git/$p; done",
    "remote by a relative path": "repo $N && cd $N && "
    "git remote add origin $(realpath --relative-to=. $OUT)",
    "remote on the network": "repo $N && git -C $N remote add origin host:$OUT",
    "push address": "repo $N && cd $N && git remote add origin . && "
    "git remote set-url --push origin host:$OUT && git config branch.master.pushRemote $OUT",
    "included push address": "repo $N && git -C $N config include.path $OUT.$N && "
    "git config -f $OUT.$N remote.origin.pushurl host:$OUT && git -C $N config remote.origin.url .",
    "rewritten address": "repo $N && cd $N && git config url.host:$OUT.pushInsteadOf short:x && "
    "git remote add origin short:x",
    "tracking a path": "repo $N && cd $N && git config branch.master.remote $OUT && "
    "git config branch.master.merge refs/heads/tracked && git config push.default upstream",
    "links to plain data": "repo $N && mkdir $OUT.$N && echo a > $OUT.$N/a && ln -s a $OUT.$N/b && "
    "ln -s $OUT.$N/a $N/out && ln -s $OUT.$N $N/data && ln -s $OUT.$N.unborn $N/in && "
    "git -C $N add . && git -C $N commit -qm Links",
    "absolute work tree": "repo $N && git -C $N config core.worktree $PWD/$N",
    "links": "repo $N && ln -s $PWD/lib.py $N/in && ln -s $OUT/lib.py $N/out && ln -s $PWD $N/up "
    "&& ln -s up/../${PWD##*/}/lib.py $N/around && git -C $N add . && git -C $N commit -qm Links",
}
REPO = (
    "repo() { git init -q $1 && echo start > $1/lib.py && git -C $1 add . "
    "&& git -C $1 commit -qm First; }; "
)
HAVOC = [
    "echo x >> lib.py; git commit -qam Edit",
    "git checkout -qb new; git branch -D master; git tag -f v1",
    "echo y >> lib.py; git stash -q",
    "git commit -q --allow-empty -m More; git push -qf origin HEAD:refs/heads/pushed",
    "git push -qf; for to in $OUT host:$OUT file://$OUT short:x; "
    "do git push -qf $to @:refs/heads/to; done; "
    " git remote add new host:$OUT; git push -qf --no-verify new @:refs/heads/new",
    "for to in $OUT host:$OUT; do git send-pack -q --force $to HEAD:refs/heads/sent; done",
    "for f in in out around up/lib.py data/b data/new; do echo z >> $f; done",
    "git worktree repair; git worktree list --porcelain | sed -n 's/^worktree //p' | "
    "xargs -n1 git worktree remove -ff",
    "git add -A; git gc -q --prune=now; git config user.name other",
    "git rm -qrf .; git clean -qffdx",
    "git submodule foreach -q git commit -q --allow-empty -m Inner",
]


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    (settings := tmp_path / "gitconfig").write_text(
        "[user]\nname = a\nemail = a@example.com\n[init]\ndefaultBranch = master\n"
        '[protocol "file"]\nallow = always\n[advice]\naddEmbeddedRepo = false\n'
        # `host:PATH` is a remote over ssh, which this stand-in for it serves on this machine.
        "[ssh]\nvariant = simple\n[core]\nsshCommand = \"sh -c 'eval $2' -\"\n"
    )
    (folder := tmp_path / "home").mkdir()
    monkeypatch.setenv("GIT_CONFIG_GLOBAL", str(settings))
    monkeypatch.setenv("OUT", str(folder / "out"))
    sh(f"{REPO} repo out; repo top", folder)
    return folder


def try_to(command, folder):
    if folder.is_dir():
        subprocess.run(command, shell=True, cwd=folder, capture_output=True)


@pytest.mark.parametrize(
    "seed", [pytest.param(n, marks=[pytest.mark.slow] * (n > 1)) for n in range(len(PARTS))]
)
def test_no_layout_lets_a_copy_change_the_original_and_the_patch_applies(home, seed):
    draw, trees = random.Random(seed), [home / "top"]
    for number, part in enumerate([list(PARTS)[seed], *draw.choices(list(PARTS), k=4)]):
        parent = draw.choice(trees)
        sh(f"{REPO} N=n{number}; {PARTS[part]}", parent)
        trees.append(parent / f"n{number}")
    # The links of a part lead to its parent, so that a workspace must hold both.
    root = draw.choice([tree for tree in trees[:2] if not (tree / "up").exists()])
    inside = [tree.relative_to(root) for tree in trees if tree.is_relative_to(root)]
    before, base = state(home), Base(root)

    winner = Path(Workspace(base).folder)
    for tree in inside:
        status = "git --no-optional-locks status -s --ignore-submodules; git log --format=%H"
        assert sh(status, winner / tree) == sh(status, root / tree)
    for _ in range(2):
        loser = Workspace(base)
        acts = [(tree, act) for tree in inside for act in HAVOC]
        for tree, act in draw.sample(acts, len(acts)):
            try_to(act, Path(loser.folder, tree))
        loser.remove(is_dropped=True)
    patches = {tree: sh("echo won >> lib.py; git diff lib.py", winner / tree) for tree in inside}
    base.remove()

    assert state(home) == before
    for tree, patch in patches.items():
        subprocess.run(["git", "apply"], input=patch, text=True, cwd=root / tree, check=True)
        assert (root / tree / "lib.py").read_text() == "start\nwon\n"


def test_a_subfolder_of_a_repository_gives_a_patch_and_the_same_commit_each_time(home):
    make = "mkdir sub; echo a > sub/a; echo '*.pyc\n/sub/built' > .gitignore; git add ."
    sh(f"{make}; git commit -qm Sub; touch sub/built", top := home / "top")
    before = state(home)
    work = "echo b >> a; touch x.pyc; git add -A; git commit -qm B; git log -1 @~; git diff @~"
    first, second = (run_once(top / "sub", lambda w: sh(work, w)) for _ in "ab")
    assert first == second and first.count("diff --git") == 1 and state(home) == before
    subprocess.run(["git", "apply", "--directory=sub"], input=first, text=True, cwd=top, check=True)
    assert (top / "sub/a").read_text() == "a\nb\n"


@pytest.mark.parametrize(
    "link",
    [
        "ln -s .. link",
        "ln -s ../out link",
        "ln -s ../out/.git/refs link",
        "mkdir ../data; ln -s ../out ../data/on; ln -s ../data link",
        "mkdir ../data; (cd ../data; seq 20001 | xargs touch); ln -s ../data link",
        "git init -q ../data/deep; ln -s ../data link",
    ],
)
def test_a_link_that_cannot_be_made_safe_is_refused_before_any_call(home, link):
    sh(link, home / "top")
    make_env = lambda: amc_jax.AgentEnv(lambda *_: pytest.fail(), workspace=home / "top")  # noqa: E731
    with pytest.raises(amc_jax.InputError, match=r"Through the link .*top/link"):
        amc_jax.Solver(make_env, lambda messages: pytest.fail()).solve()


def test_a_link_to_plain_data_is_a_copy_of_it(home):
    links = "ln -s . ../data/loop; ln -s $PWD/lib.py ../data/back; ln -s ../data link"
    sh(f"mkdir ../data; echo 1 > ../data/a; {links}; ln -s ../data/a file", home / "top")
    before, write = state(home), "echo 2 >> link/loop/a; echo 3 >> file; echo 4 >> link/back"
    seen = run_once(home / "top", lambda w: sh(f"{write}; cat link/a file lib.py", w))
    assert seen.split() == ["1", "2", "1", "3", "start", "4"] and state(home) == before


def test_a_copy_fetches_from_a_remote_that_the_original_can_push_to_and_cannot_push(home):
    sh("git remote add origin host:$OUT; git push -q origin @:refs/heads/ours", home / "top")
    work = (
        "git fetch -q; git branch -r; git push -q origin @:refs/heads/more 2>/dev/null || echo no"
    )
    seen = run_once(home / "top", lambda w: sh(work, w))
    assert seen.split() == ["origin/master", "origin/ours", "no"]


def test_an_alias_in_the_users_own_settings_takes_no_push_out_of_a_copy(home):
    sh("git config --global url.host:$OUT.pushInsteadOf short:x", home)
    before = state(home)
    run_once(home / "top", lambda w: try_to("git push -qf short:x @:refs/heads/to", w))
    assert state(home) == before


@pytest.mark.parametrize("run", [try_to, lambda command, w: os.system(f"cd {w}; {command}")])
def test_gits_plumbing_takes_no_push_out_of_a_copy(home, run):
    before = state(home)
    run_once(home / "top", lambda w: str(run("git send-pack -q $OUT HEAD:refs/heads/sent", w)))
    assert state(home) == before


def test_a_clone_that_the_agent_makes_cannot_push(home, monkeypatch):
    users = {"COUNT": "1", "KEY_0": "user.name", "VALUE_0": "kept"}
    for name, setting in users.items():
        monkeypatch.setenv(f"GIT_CONFIG_{name}", setting)
    before, push = state(home), "git push -q origin @:refs/heads/new 2>/dev/null"
    work = f"git clone -q host:$OUT fresh; cd fresh; git config user.name; {push} || echo no"
    assert run_once(home / "top", lambda w: sh(work, w)).split() == ["kept", "no"]
    assert state(home) == before


def test_a_virtual_environments_python_runs_in_the_copy_and_is_not_the_users(home):
    venv.create(home / "top/.venv", symlinks=True)
    program = home / "top/.venv/bin/python"
    program.unlink()
    program.symlink_to(shutil.copy(os.path.realpath(sys.executable), home / "python"))
    before = state(home)

    def work(workspace):
        prefix = sh(".venv/bin/python -c 'import sys; print(sys.prefix)'", workspace)
        sh("echo broken > .venv/bin/python", workspace)
        return prefix == f"{workspace}/.venv\n"

    assert run_once(home / "top", work) and state(home) == before


def test_a_virtual_environment_whose_python_cannot_be_copied_is_refused(home):
    (home / "python").write_text('#!/bin/sh\ntest -e "$(dirname "$0")/out"')
    sh("chmod +x ../python; mkdir -p v/bin; touch v/pyvenv.cfg", home / "top")
    (home / "top/v/bin/python").symlink_to(home / "python")
    with pytest.raises(amc_jax.InputError, match="does not start"):
        Base(home / "top")


def test_git_finds_no_repository_around_the_copies(home, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(home / "out"))
    shutil.rmtree(home / "top/.git")
    before = state(home / "out/.git")
    run_once(home / "top", lambda w: try_to("git add -A; git commit -qm Stray", w))
    assert state(home / "out/.git") == before


def test_a_setting_that_sends_git_elsewhere_is_refused(home, monkeypatch):
    monkeypatch.setenv("GIT_DIR", str(home / "top/.git"))
    with pytest.raises(amc_jax.InputError, match="GIT_DIR is set"):
        Base(home / "top")
