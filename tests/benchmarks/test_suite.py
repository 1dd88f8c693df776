import asyncio
import dataclasses
import functools
import os
import random
import re

import numpy as np
import pytest

import amc_jax
from amc_jax.envs.suite import EnvSettings
from amc_jax.envs.textcraft import env as textcraft
from amc_jax.envs.textcraft.planner import plan
from amc_jax.protocols import Request
from benchmarks.environments import babyai, crafting, door_key, minigrids
from benchmarks.quality.suite import ceiling, results, retrying, tables
from benchmarks.quality.suite.cases import CASES
from benchmarks.quality.suite.chain import Chain
from benchmarks.quality.suite.meter import Meter
from benchmarks.quality.suite.methods import METHODS, Trial
from benchmarks.quality.suite.retrying import Outcome
from benchmarks.quality.suite.variants import VARIANTS

NEED_THE_EXTRA = ("cooking", "babyai", "door_key")
EVERY_CASE = [
    pytest.param(name, marks=[pytest.mark.needs("bench")] * (name in NEED_THE_EXTRA))
    for name in CASES
]


def chain_of(name, variant="plain"):
    return Chain(*CASES[name].open(), VARIANTS[variant])


@pytest.mark.parametrize("name", VARIANTS)
def test_the_meter_bills_each_prompt_whole_and_caches_only_what_was_sent(name):
    chain, variant, sent, bill = chain_of("orders", name), VARIANTS[name], set(), []
    meter, system = Meter(chain, 3), chain.game.system_prompt("react")

    def tokens(texts):
        thoughts = variant.thought_tokens * sum(
            "Thought: " in text for text in texts if text != system
        )
        return thoughts + sum(4 + len(re.findall(r"\w+|\S", text)) for text in texts)

    async def audited(messages, *, seed):
        (reply,) = meter.replies(Request(messages, (seed,)))
        chat = tuple(m["content"] for m in messages)
        cached = max(tokens(chat[:n]) for n in range(99) if n == 1 or chat[:n] in sent)
        bill.append(tokens(chat) - cached + variant.cached_price * cached)
        bill.append(variant.reply_price * tokens([reply]))
        sent.add(chat)
        return reply

    make_env = functools.partial(variant.environment, chain.game)
    result = amc_jax.steer(
        make_env, audited, task=3, value=lambda ts: range(len(ts)), system_prompt=system
    )
    assert meter.calls == result.policy_calls
    assert meter.tokens == pytest.approx(sum(bill))


def test_a_reworded_observation_repeats_only_in_a_replay():
    def observations():
        env = VARIANTS["reworded"].environment(chain_of("taxi").game)
        env.reset(0)
        return [env.step("wait")[0] for _ in range(10)]

    assert observations() == observations() and len(set(observations())) == 10


@pytest.mark.parametrize("name", ["orders", "lake"])
def test_a_wrong_plan_shows_only_in_the_first_thought_and_dooms_the_attempt(name):
    chain, wins = chain_of(name, "wrong plans"), {True: [], False: []}
    for task in range(200):
        last, (first, *later) = retrying.attempt(Meter(chain, task), 0, 0, 20)
        wins["wrong plan" in first].append(last.node.won)
        assert "plan" in first and not any("plan" in reply for reply in later)
    assert len(wins[True]) == pytest.approx(80, abs=20)
    assert np.mean(wins[True]) < 0.03 and np.mean(wins[False]) > 0.3


@pytest.mark.parametrize("limit_factor", [1, 3])
def test_the_products_retry_loop_lies_on_the_rivals_curve(limit_factor):
    trial = Trial(CASES["taxi"], chain_of("taxi"), "train", 1, 20)
    method = dataclasses.replace(METHODS["only_retrying"], keeps_limit=limit_factor == 1)
    ours = asyncio.run(trial.run(method, 2))
    assert ours == retrying.curve(trial.chain, trial.tasks, 1, 20 * limit_factor, [ours])[-1]


def test_the_rival_mixes_its_best_loops_at_any_limits():
    def curve(*points):
        return [Outcome(solved, 0, tokens) for tokens, solved in [(0, 0), *points]]

    curves = {20: curve((100, 0.5), (200, 0.55), (300, 0.6)), 40: curve((300, 0.9))}
    seeds = [
        results.Results(None, dict.fromkeys([("solver", 8), ("solver_fixed", 8)], ours), curves)
        for ours in (Outcome(0.9, 0, 200), Outcome(0.7, 0, 150))
    ]
    free, fixed = (tables.compare(seeds, method, 8) for method in ("solver", "solver_fixed"))
    assert [*free.rival, *fixed.rival] == pytest.approx([0.7, 0.6, 0.55, 0.525])
    assert (free.token_share, fixed.token_share) == pytest.approx((175 / 250, 175 / 300))
    assert tables.gain([free])["high"] == pytest.approx(0.15 + 12.706 * 0.05, 1e-3)


def test_the_true_value_is_the_chance_of_a_win():
    chain, value = chain_of("taxi"), ceiling.TrueValue(20, rollouts=400)
    meters = [Meter(chain, task) for task in range(12)]

    def exact(node, steps, known):
        if node.over or not steps:
            return node.won
        if (node, steps) not in known:
            chances = enumerate(np.diff([0, *node.bounds, 1]))
            known[node, steps] = sum(
                p * exact(node.after(i)[1], steps - 1, known) for i, p in chances
            )
        return known[node, steps]

    expected = [exact(meter.opening.node, 20, {}) for meter in meters]
    assert [value(meter.opening) for meter in meters] == pytest.approx(expected, abs=0.07)
    assert np.ptp(expected) > 0.5 and not any(meter.calls for meter in meters)


@pytest.mark.slow
@pytest.mark.parametrize("name", EVERY_CASE)
def test_each_agent_fares_like_its_real_profile_and_an_expert_wins(name):
    case, chain = CASES[name], chain_of(name)
    ours = retrying.profile(chain, range(100), 0, case.limit, case.like.tries)
    assert ours.never == pytest.approx(case.like.never, abs=0.12)
    assert ours.one_try == pytest.approx(case.like.one_try, abs=0.12)
    wins = 0
    for task in range(10):
        view, place, _ = chain.game.opening(task)
        for _ in range(case.longest_limit):
            if not view.won and (action := chain.game.useful(task, place.state)):
                view, place = chain.game.move(place, action)
        wins += view.won
    chain.game.close()
    assert wins >= 9


def test_a_cloned_agent_sees_only_the_chat():
    game, agent = CASES["lake"].open()
    memory = agent.remember(None, "", game.start(0).observation)
    assert sum(agent.odds(None, memory).values()) == pytest.approx(1)


@pytest.mark.needs("bench")
@pytest.mark.parametrize(("module", "kind"), [(babyai, "BabyAI"), (door_key, "DoorKey")])
def test_a_restored_level_acts_as_one_that_was_played(module, kind):
    game, rng, wins = getattr(module, kind)(EnvSettings()), random.Random(0), 0
    for task in [0, 1, 2, 3] * 3:
        env, (view, place, _) = module.new_level(task), game.opening(task)
        while not view.won and len(place.path) < 60:
            action = rng.random() < 0.5 and game.useful(task, place.state)
            action = action or rng.choice(game.commands(task, place.state))
            view, place = game.move(place, action)
            assert view.won == (env.step(minigrids.ACTIONS.index(action))[1] > 0)
            assert (view.state.agent, view.state.heading) == (tuple(env.agent_pos), env.agent_dir)
            assert ("You carry" in view.observation) == bool(env.carrying)
        wins += view.won
    assert wins


def test_the_crafting_expert_loses_nothing_by_ignoring_what_no_plan_needs():
    game, rng = crafting.Crafting(EnvSettings()), random.Random(0)
    for task in range(30):
        place, goal = game.opening(task)[1], crafting._goal(task)
        for _ in range(30):
            whole = plan(textcraft._listed_recipes(goal), goal, dict(place.state))
            assert game.useful(task, place.state) == next(iter(whole), None)
            place = game.move(place, rng.choice(game.commands(task, place.state)))[1]


def test_a_study_resumes_and_never_steers_on_what_is_held_out(tmp_path):
    study = results.Study("train", 2, 5, (2,), tuple(METHODS), ("plain", "wrong plans"))
    found = {
        name: [results.run(study, tmp_path, name, seed) for seed in range(2)]
        for name in ("orders", "blocks")
    }
    held_out = found["blocks"][0]["plain"].outcomes
    assert {method for method, _ in held_out} == {"only_retrying", "redrawn"}
    assert len(found["orders"][0]["plain"].outcomes) == len(METHODS)
    assert "blocks (held out)" in tables.as_text(study, found)
    for path in tmp_path.iterdir():
        os.utime(path, (0, 0))
    assert results.run(study, tmp_path, "orders", 1) == found["orders"][1]
    assert [path.stat().st_mtime for path in tmp_path.iterdir()] == [0] * 4
