import asyncio

import gymnasium
import pytest

import amc_jax
from tests.support import ladder


class GymLadder(gymnasium.Env):
    def reset(self, *, seed=None, options=None):
        self.inner = ladder.Ladder()
        return self.inner.reset(seed), {}

    def step(self, action):
        return *self.inner.step(action), False, {}


def test_a_gymnasium_environment_gives_the_same_run_even_inside_an_event_loop(tmp_path):
    async def notebook_cell():
        config = ladder.config(
            env__name=f"{__file__}:GymLadder", env__task_count=16, env__max_reward=1
        )
        amc_jax.evaluate(config, tmp_path / "gym")

    asyncio.run(notebook_cell())
    amc_jax.evaluate(ladder.config(), tmp_path / "plain")
    assert ladder.outcomes(tmp_path / "gym") == ladder.outcomes(tmp_path / "plain")


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("tests.support.ladder:Lader", "Did you mean 'Ladder'"),
        ("no_such_module:Env", "Cannot import no_such_module"),
        ("missing.py:Env", "no file"),
        ("builtins:dict", "reset"),
        ("weather", "env.url"),
    ],
)
def test_a_wrong_name_is_explained(tmp_path, name, message):
    with pytest.raises(amc_jax.AmcError, match=message):
        amc_jax.evaluate(ladder.config(env__name=name), tmp_path)
