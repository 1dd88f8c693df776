import os

import pytest

import amc_jax
from amc_jax.commands.run.gpu_shares import Shares
from amc_jax.config import loading
from tests.support import ladder, processes


@pytest.mark.parametrize(
    ("keys", "gpus", "models", "shares"),
    [
        ({}, 2, 1, (0, 2)),
        ({}, 0, 1, (0, 0)),
        ({"policy.local": "a"}, 2, 0, (1, 1)),
        ({"judge.local": "a"}, 2, 1, (0.5, 0.5)),
        ({"policy.local": "a"}, 1, 1, (0.3333, 0.3333)),
        ({"policy.local": "a", "ray.value_gpus": 1}, 2, 1, (0.5, 1)),
        ({"ray.value_gpus": 0}, 2, 1, (0, 0)),
    ],
)
def test_actors_that_hold_a_model_share_the_gpus(keys, gpus, models, shares):
    assert Shares.of(loading.load({"ray.workers": 2} | keys), gpus, models) == shares


def test_asking_for_more_than_there_is_does_not_wait_for_ever():
    with pytest.raises(amc_jax.AmcError, match="Ray sees 0"):
        Shares.of(loading.load({"ray.value_gpus": 1}), 0, 1)


class Telling(ladder.Ladder):
    def reset(self, task):
        super().reset(task)
        return f"{os.environ['CUDA_VISIBLE_DEVICES']} {os.environ['XLA_CLIENT_MEM_FRACTION']}"


def collect_with_one_declared_gpu(model, folder):
    os.environ["RAY_OVERRIDE_RESOURCES"] = '{"GPU": 1}'
    keys = {"env__name": f"{__file__}:Telling", "ray__workers": 2, "search__max_steps": 1}
    config = ladder.local_config(model, collect__samples=1, tasks="1,2", methods="single", **keys)
    amc_jax.collect(config | {"search.resample_at": ""}, folder)


@pytest.mark.needs("ray")
@pytest.mark.needs("torch")
@pytest.mark.slow
def test_ray_gives_workers_with_a_local_policy_their_share(backbone, tmp_path):
    assert processes.run(collect_with_one_declared_gpu, backbone("qwen3"), tmp_path) == 0
    told = [record["instruction"] for record in ladder.records(tmp_path / "trajectories.jsonl")]
    assert told == ["0 0.475"] * 2
