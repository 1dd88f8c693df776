import asyncio
import dataclasses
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

NEED_THE_EXTRA = ("cooking", "babyai", "door_key")
EVERY_CASE = [
    pytest.param(name, marks=[pytest.mark.needs("bench")] * (name in NEED_THE_EXTRA))
    for name in CASES
]


def chain_of(name):
    return Chain(*CASES[name].open())


def test_the_meter_bills_each_prompt_whole_and_caches_only_what_was_sent():
    chain, sent, bill = chain_of("orders"), set(), np.zeros(2)
    meter, system = Meter(chain, 3), chain.game.system_prompt("react")

    def tokens(texts):
        return sum(4 + len(re.findall(r"\w+|\S", text)) for text in texts)

    async def audited(messages, *, seed):
        (reply,) = meter.replies(Request(messages, (seed,)))
        chat = tuple(m["content"] for m in messages)
        cached = max(tokens(chat[:n]) for n in range(99) if n == 1 or chat[:n] in sent)
        bill[:] += tokens([*chat, reply]) - np.array([0, 0.9 * cached])
        sent.add(chat)
        return reply

    result = amc_jax.steer(
        chain.game.make, audited, task=3, value=lambda ts: range(len(ts)), system_prompt=system
    )
    assert meter.calls == result.policy_calls
    assert [meter.tokens, meter.discounted] == pytest.approx(bill)


@pytest.mark.parametrize("limit_factor", [1, 3])
def test_the_products_retry_loop_lies_on_the_rivals_curve(limit_factor):
    trial = Trial(CASES["taxi"], chain_of("taxi"), "train", 1, 20)
    method = dataclasses.replace(METHODS["only_retrying"], keeps_limit=limit_factor == 1)
    ours = asyncio.run(trial.run(method, 2))
    assert ours == retrying.curve(trial.chain, trial.tasks, 1, 20 * limit_factor, [ours])[-1]


def test_the_rival_takes_its_best_limit_and_all_the_attempts_that_the_tokens_buy():
    def curve(*points):
        return [Outcome(solved, 0, tokens, 0) for tokens, solved in [(0, 0), *points]]

    curves = {20: curve((100, 0.4), (200, 0.5)), 40: curve((100, 0.5), (300, 0.7))}
    seeds = [
        results.Results(None, dict.fromkeys([("solver", 8), ("solver_fixed", 8)], ours), curves)
        for ours in (Outcome(0.7, 0, 200, 0), Outcome(0.5, 0, 150, 0))
    ]
    free, fixed = (tables.compare(seeds, m, 8, "tokens") for m in ("solver", "solver_fixed"))
    assert (free.limit, *free.rival, fixed.limit, *fixed.rival) == (40, 0.6, 0.55, 20, 0.5, 0.45)
    assert tables.gain([free])["high"] == pytest.approx(0.025 + 12.706 * 0.075, 1e-3)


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
    study = results.Study("train", 2, 5, (2,), tuple(METHODS))
    found = {
        name: [results.run(study, tmp_path, name, seed) for seed in range(2)]
        for name in ("orders", "sokoban")
    }
    assert {method for method, _ in found["sokoban"][0].outcomes} == {"only_retrying", "redrawn"}
    assert len(found["orders"][0].outcomes) == len(METHODS)
    assert "sokoban (held out)" in tables.as_text(study, found)
    for path in tmp_path.iterdir():
        os.utime(path, (0, 0))
    assert results.run(study, tmp_path, "orders", 1) == found["orders"][1]
    assert [path.stat().st_mtime for path in tmp_path.iterdir()] == [0] * 4
