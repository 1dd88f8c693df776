import copy
import itertools
import random
import time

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


class Seeding(Sound):
    """Its secret shows in no episode."""

    def reset(self, task):
        random.seed(7)
        time.sleep(0.05)
        self.secret = random.random()
        return super().reset(task)


@pytest.mark.parametrize(
    ("env", "verdict"),
    [
        (Sound, "copies are independent"),
        (Noisy, "not deterministic"),
        (Global, "share state"),
        (Seeding, "'secret' differs. reset uses the global generator"),
        (Shallow, "not an independent copy"),
    ],
)
def test_each_fault_is_told_apart(env, verdict):
    found = amc_jax.check_env(env, lambda messages: "act")
    assert verdict in str(found)
    assert bool(found) == (env is Sound)
