import dataclasses
import random

import numpy as np
import pytest
from scipy import optimize, sparse

import amc_jax
from amc_jax.training import logistic
from amc_jax.training.linear import fitting, trainer
from amc_jax.training.linear.pairs import pairs_in
from amc_jax.training.linear.steps import Steps
from amc_jax.training.settings import TrainSettings
from amc_jax.trajectory import Rollout, Step, Trajectory
from amc_jax.value.linear import phrases
from amc_jax.value.linear.model import LinearValue
from amc_jax.value.settings import ValueSettings
from amc_jax.value.text import Template
from tests.support import vault


def trained(folder, tasks, hidden=False):
    rollouts = [Rollout(trajectory) for task in tasks for trajectory in task]
    template = Template("", "append", hidden)
    history = trainer.train(rollouts, template, ValueSettings(), TrainSettings(), folder)
    return amc_jax.ValueModel.load(folder), history.report


def good_and_bad(kind, steps=4):
    right = vault.right_levers(99, steps)
    wrong = [next(other for other in vault.LEVERS if other != lever) for lever in right]
    return [vault.play(kind, 99, right), vault.play(kind, 99, wrong)]


def test_a_fit_on_running_sums_reaches_the_optimum_of_a_plainly_written_loss():
    rng = np.random.default_rng(0)
    features, lengths = rng.normal(size=(12, 5)), [3, 1, 8]
    labels, weights, offsets = rng.random((3, 12))
    summed = np.vstack([part.cumsum(0) for part in np.split(features, [3, 4])])

    def loss(found):
        chances = 1 / (1 + np.exp(-offsets - summed @ found))
        errors = labels * np.log(chances) + (1 - labels) * np.log(1 - chances)
        return 2 * found @ found - weights @ errors

    design = logistic.running_sums(lengths) @ sparse.linalg.aslinearoperator(features)
    found = logistic.fit(design, labels, weights, 4, offsets, tolerance=1e-10)
    np.testing.assert_allclose(found, optimize.minimize(loss, np.zeros(5)).x, atol=1e-4)


@pytest.mark.parametrize(("kind", "word"), [(vault.Vault, "clicks"), (vault.Unspaced, "咔")])
def test_it_learns_what_progress_looks_like_and_names_it(kind, word, tmp_path):
    model, report = trained(tmp_path, vault.attempts(kind))
    good, bad = model(good_and_bad(kind))
    assert good > bad + 0.3
    assert report["ranking_interval"][0] > 0.7 and not report["warnings"]
    assert any(word in shown["phrase"] for shown in report["phrases"] if shown["effect"] > 0)
    assert not any(word in shown["phrase"] for shown in report["phrases"] if shown["effect"] < 0)


def test_a_stored_model_gives_the_log_odds_that_training_saw(tmp_path):
    tasks = vault.attempts()
    fit = fitting.fit(tasks)
    steps = Steps(tasks, fit.pairs.trajectories, 0.5)
    expected = steps.log_odds() @ fit.model.weights["phrases"][:, :3].T.ravel()
    fit.model.save(tmp_path)
    states = [t.until(n + 1) for t in fit.pairs.trajectories for n in range(vault.STEPS)]
    values = amc_jax.ValueModel.load(tmp_path)(states).reshape(-1, vault.STEPS)[:, :-1]
    found = (values - fit.model.card.step_offsets[1:-1]) * fit.model.card.confidence
    np.testing.assert_allclose(found, expected.reshape(-1, vault.STEPS)[:, :-1], atol=1e-4)
    returns = [trajectory.total_reward for trajectory in fit.pairs.trajectories]
    np.testing.assert_allclose(values.mean(0), np.mean(returns), atol=1e-4)


def test_text_that_says_nothing_steers_with_almost_no_force(tmp_path):
    model, report = trained(tmp_path, vault.attempts(vault.Silent))
    assert "chance" in report["warnings"][0]
    result = amc_jax.steer(vault.Silent, vault.puller, task=99, value=model, mode="search")
    assert min(check.ess for check in result.checks) > 13


def test_overlap_tells_which_common_word_the_instruction_asked_for():
    rng, goods = random.Random(0), ["lamp", "tent", "rug", "clock", "drill"]

    def task(number):
        wanted = rng.choice(goods)
        words = rng.sample(["kindly", "now", "today", "soon", "please", "fetch", "one"], 3)
        instruction = " ".join(rng.sample([*words, wanted], 4))  # No frame for a pointer.

        def attempt(good):
            steps = Step("", "grab", f"You hold the {good}."), Step("", "go", "", good == wanted)
            return Trajectory(number, instruction, steps, True)

        return list(map(attempt, goods))

    def ranking(**options):
        shares = trainer.shares_right(fitting.fit(list(map(task, range(40))), **options))
        return np.mean(list(shares.values()))

    assert ranking(reads_overlap=False) < 0.65 and ranking() > 0.95


def test_a_pointer_means_the_same_for_things_it_never_saw():
    rng = random.Random(0)

    def attempt(task, held):
        steps = [Step("", "grab", f"You hold the {thing}.") for thing in held]
        last = Step("", "stop", "Over.", float(f"big thing{task}" in held))
        return Trajectory(task, f"Please fetch the big thing{task} for me.", (*steps, last), True)

    def things(task):
        return [f"big thing{rng.choice([task, *rng.sample(range(100, 900), 3)])}" for _ in "ab"]

    model = fitting.fit(
        [[attempt(task, things(task)) for _ in range(8)] for task in range(20)]
    ).model
    right, wrong = LinearValue(model)([attempt(50, [f"big thing{n}"]).until(1) for n in (50, 51)])
    assert right > wrong + 0.3
    assert ("observation", "big", "<the big>") in model.phrases


def test_hidden_rewards_teach_it_to_judge_finished_episodes(tmp_path):
    model, _ = trained(tmp_path, vault.attempts(), hidden=True)
    good, bad = model(good_and_bad(vault.Vault, vault.STEPS))
    assert good > 0.5 > bad


def test_pairs_leave_out_the_states_that_give_the_outcome_away():
    won, lost = (Trajectory(0, "", (Step("", "a", "b", r),) * n) for r, n in ((1, 3), (0, 5)))
    pairs = pairs_in([[lost, won]], 32, with_ends=False)
    assert (pairs.step.tolist(), pairs.better.tolist(), pairs.worse.tolist()) == (
        [1, 2],
        [0, 1],
        [3, 4],
    )
    assert pairs_in([[lost, lost], [won.until(1), lost]], 32, with_ends=False) is None


def test_proposals_are_judged_by_what_their_action_tends_to_do():
    rng = random.Random(0)

    def attempt(task):
        actions = rng.choices(["push on", "rest"], k=6)
        steps = [Step("", a, "Moved." if a == "push on" else "Still.") for a in actions]
        steps[-1] = dataclasses.replace(steps[-1], reward=float(actions.count("push on") > 3))
        return Trajectory(task, "Go.", tuple(steps))

    value = LinearValue(
        fitting.fit([[attempt(task) for _ in range(8)] for task in range(12)]).model
    )
    push, rest = value([Trajectory(0, "Go.").proposing(action) for action in ("push on", "rest")])
    assert push > rest + 0.1


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("orderShipped: item_7", ("order", "shipped", ":", "item", "7")),
        ("订单101已发", ("订", "单", "101", "已", "发")),
        ("a" * 21, ("a",) * 21),
        ("x\ud83d", ("x", "?")),
    ],
)
def test_words_are_found_without_spaces(text, words):
    assert phrases.words_in(text) == words


def test_what_a_linear_model_cannot_do_is_named(tmp_path):
    model, _ = trained(tmp_path, vault.attempts(tasks=8))
    with pytest.raises(amc_jax.AmcError, match="no adapter"):
        model.export_peft(tmp_path / "peft")
    with pytest.raises(amc_jax.AmcError, match="takes no backbone"):
        amc_jax.ValueModel.load(tmp_path, "some/model")
    with pytest.raises(amc_jax.AmcError, match="better and worse"):
        trained(tmp_path, vault.attempts(tasks=3, each=1))
