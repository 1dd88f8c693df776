"""Work that a card would waste, counted: masked attention, and padding on two cards."""

import argparse
import random
from typing import Any
from unittest import mock

from amc_jax.backbone import packing, prefix_cache, sharding, weights
from amc_jax.backbone.decoder import Decoder
from amc_jax.logs.reading import read_rollouts
from amc_jax.training import feed
from amc_jax.training.plan import TrainingPlan
from amc_jax.training.settings import TrainSettings
from amc_jax.value.settings import ValueSettings
from amc_jax.value.text import Template
from benchmarks.speed.decoder import models
from benchmarks.speed.decoder.workload import Workload

_PAPERS_ROWS = 2000  # About what 3 attempts at each of its SciWorld tasks fill.


def attended_over_visible(work: Workload, job: str) -> float:
    """Returns the pairs that a fused kernel is given in scoring, over those that queries see."""
    spec, mesh, attended = models.spec_of("tiny"), sharding.default_device_mesh(), []
    decoder = Decoder(spec, weights.random_weights(spec, 0), kernel="cudnn")
    cache = prefix_cache.PrefixCache(decoder, mesh, None)

    def count(chunks: Any) -> None:
        groups = (chunk.groups for chunk in chunks)
        attended.extend(one.queries.shape[1] * len(one.keys.slots) for one in groups)

    with mock.patch.multiple(cache, _pipe=count, _is_accelerated=True), sharding.using(mesh):
        for states in work.requests(job):
            cache.compute(tree := packing.pack(list(map(work.encoder.state, states))))
    return sum(attended) / models.visible_pairs(tree.tokens)


def padding_on_two_cards(plan: TrainingPlan) -> float:
    """Returns the share of padding in an epoch of the paper's size, drawn from the plan's rows."""
    sizes = [row.size for row in random.Random(0).choices(plan.rows, k=_PAPERS_ROWS)]
    passes = feed.pass_sizes(sizes, plan.settings.rows_per_update or 1, 2, feed.JOINED_TOKENS)
    lengths = feed.lengths_for(passes, "gpu")
    return 1 - sum(sizes) / (2 * sum(min(n for n in lengths if n >= size) for size in passes))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="*", help="trajectories, whose padding is counted")
    parser.add_argument("--backbone", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    options = parser.parse_args()
    for job in ("two checks", "every step"):
        print(f"Pairs attended over visible, {job}: {attended_over_visible(Workload(), job):.1f}")
    if options.data:
        rollouts, value = read_rollouts(options.data), ValueSettings(options.backbone)
        plan = TrainingPlan(rollouts, Template(layout="append"), value, TrainSettings())
        print(f"Padding on two cards: {padding_on_two_cards(plan):.1%}")
