import copy
import itertools

import pytest

import amc_jax


class Sound:
    def reset(self, task):
        self.log = []
        return "go"

    def step(self, action):
        self.log.append(action)
        return str(len(self.log)), 0.0, False

    def fork(self):
        return copy.deepcopy(self)


class Noisy(Sound):
    clock = itertools.count()

    def step(self, action):
        return str(next(self.clock)), 0.0, False


class Global(Sound):
    def reset(self, task):
        Global.log = []
        return "go"


class Shallow(Sound):
    def fork(self):
        return copy.copy(self)


@pytest.mark.parametrize(
    ("env", "verdict"),
    [
        (Sound, "copies are independent"),
        (Noisy, "not deterministic"),
        (Global, "share state"),
        (Shallow, "not an independent copy"),
    ],
)
def test_each_fault_is_told_apart(env, verdict):
    found = amc_jax.check_env(env, lambda messages: "act")
    assert verdict in str(found)
    assert bool(found) == (env is Sound)
