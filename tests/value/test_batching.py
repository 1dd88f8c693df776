import asyncio

import pytest

import amc_jax
from amc_jax.search.population import turn_seed
from amc_jax.value.batching import Batched
from tests.support import ladder


def test_requests_share_batches_and_early_ones_do_not_wait_for_late_ones():
    batches, answered = [], []

    async def value(states):
        await asyncio.sleep(0)
        batches.append((len(states), len(answered)))
        return [2 * state for state in states]

    async def main():
        batched = Batched(value)

        async def ask(number):
            assert await batched([number, -number]) == [2 * number, -2 * number]
            answered.append(number)

        await asyncio.gather(*map(ask, range(20)))

    asyncio.run(main())
    assert batches == [(16, 0), (16, 8), (8, 16)]


def test_an_error_reaches_its_caller_and_the_next_request_is_served():
    async def main():
        batched = Batched(lambda states: [1 / state for state in states])
        with pytest.raises(ZeroDivisionError):
            await batched([0])
        assert await batched([4]) == [0.25]

    asyncio.run(main())


def test_a_state_is_scored_while_other_particles_still_wait_for_the_policy():
    seen, seen_first, early = [], [], asyncio.Event()

    async def value(states):
        seen.append(len(states))
        seen_first.append(states[0])
        early.set()
        return [0.0] * len(states)

    async def policy(messages, *, seed):
        if len(messages) > 1 and seed == turn_seed(0, 1, 0):
            await asyncio.wait_for(early.wait(), 30)
        return "wait"

    value.shortened, value.searches_at_once = lambda states: 0, lambda: 1
    options = {"task": 0, "particles": 3, "max_steps": 3, "resample_at": [2], "seed": 0}
    result = amc_jax.steer(ladder.Ladder, policy, value=Batched(value, has_cache=True), **options)
    assert (seen[-1], len(result.checks)) == (3, 1)
    assert seen_first[0].actions == ["wait", ""]  # Its second step is not known yet.
