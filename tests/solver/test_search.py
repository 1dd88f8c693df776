"""The parts of the solver's search, each against a slower and plainer way to the same answer."""

import collections
import copy
import random

import numpy as np
import pytest
from scipy import optimize

import amc_jax
from amc_jax.solver import decision, fitting
from amc_jax.solver.check import Check
from amc_jax.solver.prospects import Prospects, Scale
from amc_jax.solver.thresholds import THRESHOLDS
from amc_jax.solver.tree import Tree
from amc_jax.store.branches import Branch, Walk
from amc_jax.trajectory import Step, Trajectory
from tests.solver.test_given_value import right_pulls
from tests.support import ladder, vault
from tests.support.agents import ask

pytestmark = pytest.mark.filterwarnings("ignore:The step")


@pytest.mark.parametrize("seed", range(5))
def test_the_tree_chooses_what_a_count_over_all_states_would(seed):
    rng, tree = random.Random(seed), Tree(Prospects(), Scale(), 50, 99)
    paths, called = {tree.root: Trajectory(0, "")}, []

    def counted(state):
        pairs = {step.action for step in paths[state].steps}
        alike = sum({step.action for step in paths[other].steps} == pairs for other in called)
        calls = 0 if state is tree.root else called.count(state)
        return decision.priority(state.value, 50 + 2 * len(paths[state].steps), calls, alike)

    for number in range(60):
        state = tree.choose(None, may_fork=True)
        assert counted(state) == pytest.approx(max(map(counted, paths)))
        tree.count_call(state)
        called.append(state)
        path = paths[state].then(Step("r", rng.choice("abc"), "o"))
        paths[tree.add(state, number, path, rng.gauss(0, 2))] = path
    assert len(set(called)) < len(called) > called.count(tree.root) > 1


@pytest.fixture
def problem(monkeypatch):
    """The objective of a fit to attempts with scores, and to a fork of each task's first."""
    rng, found, minimize = random.Random(0), [], optimize.minimize
    tasks = [
        [Walk(t, 4 * (n == 1), [rng.random() for _ in t.steps]) for n, t in enumerate(task)]
        for task in vault.attempts(tasks=4, each=6)
    ]
    monkeypatch.setattr(
        optimize, "minimize", lambda f, x, **k: found.append(f) or minimize(f, x, **k)
    )
    return tasks, fitting.fit(tasks, vault.STEPS, are_log_odds=False), found[0]


def test_the_gradient_of_the_fit_is_that_of_its_loss(problem):
    *_, objective = problem
    at = np.random.default_rng(0).normal(0, 0.1, objective.size)
    numeric = optimize.approx_fprime(at, lambda flat: objective(flat)[0], 1e-7)
    np.testing.assert_allclose(objective(at)[1], numeric, atol=2e-3)


def test_the_tree_gives_states_the_values_that_were_fitted(monkeypatch):
    """At the best bias, the mean of the values is that of the labels, but for its penalty."""
    minimize = optimize.minimize
    monkeypatch.setattr(optimize, "minimize", lambda *a, options, **k: minimize(*a, tol=1e-12, **k))
    tasks = [list(map(Walk, task[:10])) for task in vault.attempts(tasks=12)]
    saved = fitting.fit(tasks, vault.STEPS, are_log_odds=False)
    errors = 0
    for age, task in enumerate(reversed(tasks)):
        tree, importance = Tree(Prospects(saved), Scale.of(()), 1, vault.STEPS), (20 / 100) ** 0.5
        wins = [walk.trajectory.steps for walk in task if walk.trajectory.total_reward]
        for number, (trajectory, *_) in enumerate(task):
            state = tree.root
            for depth in range(1, vault.STEPS + 1):
                leads_to_a_win = any(win[:depth] == trajectory.steps[:depth] for win in wins)
                label = leads_to_a_win * np.exp(-(vault.STEPS - depth + 1) / vault.STEPS)
                errors += importance * 0.5 ** (age / THRESHOLDS.half_life) * (state.value - label)
                state = tree.add(state, number, trajectory.until(depth), None)
    bias = saved.weights["bias and trust"][0]
    assert errors == pytest.approx(-2 * THRESHOLDS.penalties[0] * bias, abs=0.01) and bias < -0.5


@pytest.mark.parametrize("forks_win", [True, False])
def test_the_check_finds_which_kind_of_branch_wins_more_for_its_cost(forks_win):
    check, rng = Check(), random.Random(0)
    for _ in range(60):
        branches = [Branch(0, 5, 10)]
        while not branches[-1].won:
            is_fork = rng.random() < 0.5
            won = rng.random() < (0.15 if is_fork == forks_win else 0.03)
            branches.append(Branch(len(branches), 5, 10, won, parent=0 if is_fork else None))
        check.observe(branches)
    assert check.forking.beats(check.starting_afresh) == forks_win
    assert check.starting_afresh.beats(check.forking) != forks_win


class Doomed(vault.Vault):
    """Only the first pull counts, and nothing shows it."""

    def reward(self, is_right):
        self.is_right = is_right if self.pulls == 1 else self.is_right
        return float(self.pulls == vault.STEPS and self.is_right)


class Sure(amc_jax.protocols.Calibrated):
    """Values the later states of any attempt highly, or those of none."""

    confidence = 1.0

    def __init__(self, sign):
        self.sign = sign

    def __call__(self, states):
        return [self.sign * (len(state.steps) - 5) for state in states]


def test_it_stops_forking_where_forks_inherit_their_parents_doom(monkeypatch):
    monkeypatch.setattr(fitting, "fit", lambda *_: None)  # The check must do it, and no model.
    one = amc_jax.Solver(Doomed, vault.puller, value=Sure(1), max_steps=vault.STEPS)
    approaches = [one.solve(task).approach for task in range(59)]
    assert "does not fork" in approaches[-1] and "does not fork" not in approaches[0]


def test_it_stops_giving_up_where_only_going_on_wins(monkeypatch):
    monkeypatch.setattr(fitting, "fit", lambda *_: None)
    one = amc_jax.Solver(Doomed, vault.puller, value=Sure(-1), max_steps=vault.STEPS, attempts=6)
    results = list(map(one.solve, range(29)))
    assert "gives no attempt up" in results[-1].approach
    assert sum(result.best.total_reward for result in results[-10:]) >= 8


@pytest.mark.parametrize("attempts", [1, 2, 5])
def test_one_attempt_always_ends_and_calls_stay_within_those_of_retrying(attempts):
    one = amc_jax.Solver(
        vault.Silent, vault.puller, value=Sure(-1), max_steps=vault.STEPS, attempts=attempts
    )
    for result in map(one.solve, range(6)):
        assert result.best.done
        assert result.policy_calls <= attempts * vault.STEPS


def test_a_task_holds_few_environments_and_closes_them_all():
    live, most = set(), collections.Counter()

    class Counted(vault.Silent):
        def reset(self, task):
            live.add(self)
            return super().reset(task)

        def fork(self):
            live.add(twin := copy.copy(self))
            most[len(live)] += 1
            return twin

        def close(self):
            live.remove(self)

    one = amc_jax.Solver(Counted, vault.puller, value=right_pulls, max_steps=vault.STEPS)
    one.solve_all(range(20), tokens=10**6, concurrency=1)
    assert max(most) == THRESHOLDS.spares + 1 and not live


def test_forks_by_replay_do_what_forks_by_copy_do_and_their_time_is_counted(tmp_path):
    class Replayed(vault.Silent):
        fork = property()

    def solved(kind, folder=None):
        one = amc_jax.Solver(kind, vault.puller, folder, right_pulls, max_steps=vault.STEPS)
        return [one.solve(task).trajectories for task in range(8)], one.status

    trajectories, status = solved(Replayed, tmp_path)
    assert trajectories == solved(vault.Silent)[0]
    branches = [
        b for e in ladder.records(tmp_path / "episodes.jsonl") for b in e["auto"]["branches"]
    ]
    assert f"Forks: {sum('parent' in branch for branch in branches)}, whose replays took" in status


@pytest.mark.parametrize("spares", [0, 8])
def test_an_agents_fork_has_its_parents_files_and_runs_no_tool_twice(tmp_path, monkeypatch, spares):
    monkeypatch.setitem(vars(THRESHOLDS), "spares", spares)
    ran = []

    @amc_jax.once
    def write(file, word):
        ran.append(word)
        file.write_text(text := file.read_text() + word)
        return text

    def agent(task, base_url, workspace):
        text = ""
        for _ in range(4):
            text = write(workspace / "word", ask(base_url, f"So far: {text}"))
        assert text == (workspace / "word").read_text()
        return float(text == "aaaa")

    (tmp_path / "word").write_text("")
    one = amc_jax.Solver(
        lambda: amc_jax.AgentEnv(agent, workspace=tmp_path),
        lambda messages, *, seed: random.Random(seed).choice("abc"),
        value=lambda states: [0 if set(s.actions) == {"a"} else -np.inf for s in states],
        max_steps=4,
    )
    result = one.solve(0)
    assert result.best.total_reward and "Forks: " in one.status
    assert len(ran) == result.policy_calls and not (result.failures or result.divergences)
