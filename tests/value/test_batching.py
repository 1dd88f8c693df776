import asyncio

import pytest

from amc_jax.value.batching import Batched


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
