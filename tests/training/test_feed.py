"""How an update's rows are shared out over passes and devices."""

import random

import jax
import numpy as np
import pytest

from amc_jax import ValueNetwork
from amc_jax.backbone import sharding
from amc_jax.training import batches, examples, feed, step
from amc_jax.training.losses import Loss
from amc_jax.training.settings import TrainSettings
from tests.support import ladder, reference


@pytest.mark.parametrize("seed", range(20))
def test_every_row_is_in_one_pass_and_no_joined_share_is_too_long(seed):
    draw = random.Random(seed)
    sizes = [draw.randint(1, 3000) for _ in range(draw.randint(1, 40))]
    devices, most = draw.choice([1, 2, 8]), draw.choice([0, 2000, 4096])
    passes = feed.shared_out(sizes, devices, most)
    shares = [share for one in passes for share in one]
    assert sorted(row for share in shares for row in share) == list(range(len(sizes)))
    assert {len(one) for one in passes} == {devices}
    assert all(sum(sizes[row] for row in share) <= most for share in shares if share[1:])


def test_two_cards_get_even_shares_of_uneven_rows():
    sizes = [1700, 1300, 1100, 900, 850, 700, 600, 450]
    ((first, second),) = feed.shared_out(sizes, 2, 4096)
    assert abs(sum(sizes[row] for row in first) - sum(sizes[row] for row in second)) <= 100


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["mse", "contrast"])
def test_joined_rows_give_the_update_of_separate_ones_with_dropout(loss):
    network = ValueNetwork.from_pretrained(reference.FOLDER / "llama", lora_dropout=0.5)
    rng, mesh = np.random.default_rng(0), sharding.default_device_mesh()
    trained = jax.tree.map(
        lambda w: np.float32(rng.normal(0, 0.1, w.shape)), network.trained_weights()
    )
    settings = TrainSettings(learning_rate=1.0, optimiser="optax:sgd", clip_norm=1e9)
    # All rows are of one task, so that pairs across them would change a contrast.
    played = [[ladder.play(0, [first, last, "up"]) for first in ("up", "no")] for last in "abc"]
    rows = [
        batches.plan_rows(
            [[tuple(examples.Example(t, 2, rng.random(), 0) for t in pair)]],
            network.encoder,
            settings,
        )[0]
        for pair in played
    ]
    objective, optimiser = step.Objective(Loss(loss), 10**6), step.optimiser(settings, None)

    def updated(joined, key=0):
        packer = batches.states_packer(network.encoder, settings)
        update = feed.Feed(packer, settings, mesh, [row.size for row in rows], joined).update(rows)
        assert len(update) == (1 if joined else 3)
        with sharding.computing_on(mesh):
            state = step.first_state(optimiser, trained)
            after = step.update(objective, optimiser, state, network, update, jax.random.key(key))[
                0
            ]
        return np.concatenate([np.ravel(after["trained"][n] - trained[n]) for n in trained])

    apart = updated(0)
    assert np.linalg.norm(updated(1024) - apart) < 1e-4 * np.linalg.norm(apart)
    assert np.linalg.norm(updated(0, key=1) - apart) > 0.05 * np.linalg.norm(apart)
