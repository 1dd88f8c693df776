import asyncio
import collections
import copy
import itertools
import random

import numpy as np
import pytest

import amc_jax
from amc_jax import AmcError
from tests.support.ladder import Ladder, climber


def height(trajectories):
    return [float(t.observations[-1][-2]) for t in trajectories]


def steer(make_env=Ladder, policy=climber, **options):
    return amc_jax.steer(make_env, policy, **{"task": 0, "particles": 8, "max_steps": 6} | options)


def counting(events, forks):
    class Counted(Ladder):
        def reset(self, task):
            events["reset"] += 1
            return super().reset(task)

        def close(self):
            events["close"] += 1

    class Forking(Counted):
        def fork(self):
            events["fork"] += 1
            return copy.copy(self)

    return Forking if forks else Counted


@pytest.mark.parametrize("forks", [True, False])
def test_only_extra_copies_fork_and_every_environment_is_closed(forks):
    events = collections.Counter()
    result = steer(counting(events, forks), value=height, resample_at=[2], beta=0.2)
    extra = 8 - len(set(result.checks[0].ancestors))
    assert extra > 0
    assert events["reset"] + events["fork"] == 8 + extra == events["close"]
    assert events["reset"] == (1 if forks else 8 + extra)


def test_the_result_depends_on_the_seed_and_not_on_timing_or_the_way_of_forking():
    async def jittery(messages, *, seed):
        await asyncio.sleep(random.random() / 200)
        return climber(messages, seed=seed)

    options = {"value": height, "mode": "search"}
    expected = steer(**options)
    again = steer(counting(collections.Counter(), True), jittery, **options)
    assert (again.trajectories, again.policy_calls) == (
        expected.trajectories,
        expected.policy_calls,
    )
    assert steer(seed=1, **options).trajectories != expected.trajectories


def test_particles_do_not_wait_for_each_other_between_checks():
    ahead, first = asyncio.Event(), itertools.count()

    async def policy(messages):
        if len(messages) == 3 and next(first) == 0:
            await asyncio.wait_for(ahead.wait(), 20)
        elif len(messages) == 7:
            ahead.set()
        return "wait"

    assert steer(policy=policy, particles=2, value=height, resample_at=[4]).policy_calls == 12


def test_a_diverging_replay_is_counted_and_reported():
    class Drifting(Ladder):
        clock = itertools.count()

        def step(self, action):
            observation, *rest = super().step(action)
            return f"{next(self.clock)} {observation}", *rest

    with pytest.warns(UserWarning, match="diverged"):
        result = steer(Drifting, value=height, resample_at=[2], beta=0.2)
    assert result.divergences == 8 - len(set(result.checks[0].ancestors))


def test_search_never_loses_a_finished_trajectory():
    class Quitting(Ladder):
        def step(self, action):
            return ("Quit 0.", 0.4, True) if action == "down" else ("On rung 1.", 0.0, False)

    replies = iter(["down"])
    result = steer(
        Quitting, lambda _: next(replies, "wait"), value=lambda ts: [99] * len(ts), mode="search"
    )
    assert result.best.total_reward == 0.4
    assert sum(len(t.steps) == 6 for t in result.trajectories) == 8  # Its slot went to a live one.


def test_a_hedge_keeps_best_of_ns_own_trajectories_under_a_misleading_value():
    options = {"value": lambda ts: [-h for h in height(ts)], "mode": "search", "max_steps": 3}
    independent = steer(max_steps=3).trajectories[:4]
    assert steer(hedge=0.5, **options).trajectories[:4] == independent
    assert steer(**options).trajectories[:4] != independent


def test_an_unsteered_particle_carries_the_weight_that_it_has_not_used():
    result = steer(value=height, mode="search", hedge=0.5, resample_at=[1, 2], max_steps=3)
    first, second = result.checks
    gains = np.exp(np.array(second.values) - np.array(first.values)[list(first.ancestors)])
    expected = gains * [*(8 * np.array(first.weights[:4])), 1, 1, 1, 1]
    assert second.weights == pytest.approx(expected / expected.sum(), rel=1e-4)


def test_search_stops_at_the_top_reward_and_posterior_does_not():
    options = {"value": height, "particles": 30, "max_steps": 12}
    search, posterior = steer(mode="search", **options), steer(**options)
    assert search.best.total_reward == 1
    assert search.policy_calls == 30 * len(search.best.steps) < posterior.policy_calls


def test_the_policy_sees_the_newest_observation_last():
    seen = []
    result = steer(policy=lambda m: seen.append(m) or "Action: up", particles=1, system_prompt="Hi")
    assert [chat[-1]["content"] for chat in seen] == result.best.observations[:-1]
    assert seen[0][0] == {"role": "system", "content": "Hi"}


def test_a_reply_without_an_action_uses_a_turn_and_is_counted():
    result = steer(policy=lambda messages: "Action:", particles=2)
    assert (result.parse_failures, result.best.actions) == (12, [""] * 6)


def test_both_forms_work_in_a_running_loop():
    async def main():
        result = await amc_jax.steer_async(Ladder, climber, task=0, particles=8, max_steps=6)
        return result.trajectories == steer().trajectories

    assert asyncio.run(main())


def test_a_policys_error_is_raised_as_itself_and_leaves_nothing_open():
    events = collections.Counter()
    with pytest.raises(ZeroDivisionError):
        steer(counting(events, False), lambda messages: "up" if len(messages) < 3 else 1 / 0)
    assert events["reset"] == events["close"] > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"particles": 0}, "particles"),
        ({"particles": 10**9}, "100,000"),
        ({"resample_at": [6]}, "from 1 to 5"),
        ({"beta": 0}, "beta"),
        ({"ess_threshold": 5}, "share"),
        ({"scheme": "sistematic"}, "Did you mean 'systematic'"),
        ({"hidden_rewards": True}, "Pass value"),
        ({"value": lambda ts: [np.nan] * len(ts)}, "value function returned NaN"),
        ({"value": lambda ts: [-np.inf] * len(ts)}, "value function.*zero weight"),
        ({"value": lambda ts: [0]}, "one number for each"),
        ({"policy": lambda messages: None}, "as text"),
        ({"make_env": Ladder()}, "make_env"),
    ],
)
def test_bad_input_names_its_source(options, message):
    with pytest.raises(AmcError, match=message):
        steer(**options)


def test_without_forking_one_environment_follows_the_value():
    events = collections.Counter()
    replies = itertools.cycle(["down", "down", "up", "Action:"])
    result = amc_jax.steer_without_forking(
        counting(events, False),
        lambda messages: next(replies),
        value=lambda states: [{"up": 1, "": 9}.get(state.proposal, 0) for state in states],
        beta=0.01,
    )
    assert result.best.actions == ["up"] * 3
    assert (result.policy_calls, result.parse_failures) == (12, 3)
    assert events == {"reset": 1, "close": 1}


def test_without_forking_agreement_decides_between_equal_values():
    replies = itertools.cycle(["wait", "up", "up", "up"])
    result = amc_jax.steer_without_forking(Ladder, lambda _: next(replies), value=lambda s: [0] * 4)
    assert sorted(result.checks[0].weights) == pytest.approx(np.array([1, 81, 81, 81]) / 244, 1e-4)


def test_a_policy_that_needs_a_seed_gets_it_without_the_star():
    class Echo:
        def reset(self, task):
            return "Speak."

        def step(self, action):
            return action, 0.0, True

    result = amc_jax.steer(Echo, lambda messages, seed: str(seed), task=0, particles=3)
    assert len({t.steps[0].action for t in result.trajectories}) == 3
