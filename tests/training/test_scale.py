"""Meshes, hosts and accelerators, as far as a CPU can stand in for them."""

import json
import shutil
from unittest import mock

import jax
import numpy as np
import pytest
from flax import nnx

from amc_jax import ValueModel, cli
from amc_jax.backbone import extension, query_groups, sharding, weights
from amc_jax.backbone.decoder import Blueprint, Tokens
from amc_jax.backbone.lora import LoRA
from amc_jax.backbone.spec import Spec
from amc_jax.store.records import trajectory_record
from amc_jax.training import memory, step
from amc_jax.training.settings import TrainSettings
from amc_jax.value.probe import network as probe
from amc_jax.value.settings import ValueSettings
from tests.support import backbones, ladder, processes
from tests.support.checks import assert_scores, fits_on_two_cards

LLAMA_8B = Spec(128256, 4096, 14336, 32, 8, 128, tuple(range(32)), 1e-5, 5e5, (8, 1, 4, 8192))


@pytest.fixture(scope="module")
def command(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    records = [trajectory_record(rollout.trajectory) for rollout in ladder.rollouts()]
    (folder / "data.json").write_text(json.dumps(records))
    base = {
        "value__backbone": backbones.save("qwen3", folder / "base"),
        "train__data": folder / "data.json",
    }
    base |= {"methods": "amc", "train__keep": "all", "train__rows_per_update": 8}
    base |= {"train__max_updates": 4, "train__row_tokens": 384}

    def arguments(workdir, **changes):
        return ["train", f"--workdir={workdir}", *ladder.flags(ladder.config(**base | changes))]

    return arguments


def losses(workdir):
    return json.loads((workdir / "value" / "training.json").read_text())["losses"]


@pytest.mark.needs("torch")
@pytest.mark.slow
def test_one_device_eight_devices_and_two_hosts_agree(command, tmp_path):
    assert processes.run(cli.main, command(tmp_path / "one")) == 0
    assert processes.run(cli.main, command(tmp_path / "eight", value__fsdp=4), devices=8) == 0
    hosts = {
        "hosts__coordinator": f"127.0.0.1:{processes.free_port()}",
        "hosts__count": 2,
        "value__fsdp": 0,
    }
    with processes.started(
        cli.main, command(tmp_path / "hosts", **hosts, hosts__index=1), devices=2
    ) as second:
        assert processes.run(cli.main, command(tmp_path / "hosts", **hosts), devices=2) == 0
        assert processes.exit_code(second) == 0

    texts = ["Climb ladder 1.", "Climb ladder 1.\nAction: up"]
    expected = ValueModel.load(tmp_path / "one", cache_mb=4).score_texts(texts)
    for name in ("eight", "hosts"):
        np.testing.assert_allclose(losses(tmp_path / name), losses(tmp_path / "one"), rtol=1e-4)
        assert_scores(tmp_path / name, texts, expected)
    assert processes.run(assert_scores, tmp_path / "one", texts, expected, devices=8) == 0


@pytest.mark.needs("torch")
@pytest.mark.slow
def test_killed_training_resumes_to_the_same_losses_with_dropout_on_any_mesh(command, tmp_path):
    longer = {
        "train__max_updates": 24,
        "train__epochs": 9,
        "train__checkpoint_every": 3,
        "train__patience": 0,
    }
    assert processes.run(cli.main, command(tmp_path / "calm", **longer)) == 0
    killed = tmp_path / "killed"
    with processes.started(cli.main, command(killed, **longer)):
        processes.wait_until((killed / "value" / "training.json").exists)
    assert len(losses(killed)) < 24
    shutil.copytree(killed, tmp_path / "moved")
    assert processes.run(cli.main, command(killed, **longer)) == 0
    assert losses(killed) == losses(tmp_path / "calm")
    assert (
        processes.run(cli.main, command(tmp_path / "moved", **longer, value__fsdp=4), devices=8)
        == 0
    )
    np.testing.assert_allclose(losses(tmp_path / "moved"), losses(killed), rtol=1e-3)
    assert (
        processes.run(cli.main, command(tmp_path / "plain", **longer, value__lora_dropout=0)) == 0
    )
    assert losses(tmp_path / "plain") != losses(killed)


@pytest.mark.parametrize(
    ("platform", "kernel"), [("cuda", "__cudnn$fmha"), ("tpu", "tpu_custom_call")]
)
def test_the_train_and_score_steps_lower_with_the_fused_kernel(platform, kernel):
    mesh = sharding.make_mesh()
    value, train = ValueSettings("8b", max_tokens=2048), TrainSettings(row_tokens=2048)
    arguments = memory.abstract_step(LLAMA_8B, value, train, mesh, platform)
    structure, state = nnx.split(arguments[3].backbone)
    leaves, layout = jax.tree.flatten(state)
    pool = extension.pool_shapes(LLAMA_8B, jax.numpy.bfloat16, 4096, keeps_hidden=True)
    new, seen = np.zeros(192, np.int32), np.zeros(1024, np.int32)
    groups = query_groups.rectangular(query_groups.Keys(seen, seen, seen + 192), new + 192, 192)
    hidden = jax.ShapeDtypeStruct((1, 192, LLAMA_8B.hidden), jax.numpy.bfloat16)
    chunk = Tokens(new, new, new), groups, hidden
    scoring = (structure, layout), leaves, None, pool.keys_values, *chunk, np.arange(32)
    marks, spans = np.zeros((1, 1024), bool), np.zeros((1, 256), np.int32)
    rows = probe.StepBatch(Tokens(*np.zeros((3, 1, 1024), np.int32)), marks, spans, spans)
    blueprint = Blueprint(LLAMA_8B, LoRA(), arguments[3].backbone.kernel)
    probing = blueprint, {}, weights.abstract_weights(LLAMA_8B, "bfloat16", mesh, platform), rows
    programs = {step.accumulate: arguments, extension.extender(False): scoring}
    # JAX asks the installed cuDNN and the card for their versions while it traces.
    probes = "jax._src.cudnn.fused_attention_stablehlo"
    with (
        mock.patch(f"{probes}.check_cudnn_version", return_value=91000),
        mock.patch(f"{probes}.check_compute_capability", return_value=True),
        mock.patch(f"{probes}.is_cuda_compute_capability_equal", return_value=False),
        jax.set_mesh(mesh),
    ):
        for function, inputs in (programs | {probe.features_everywhere: probing}).items():
            text = function.trace(*inputs).lower(lowering_platforms=(platform,)).as_text()
            assert kernel in text
            # cuDNN's unused gradient of the mask is as small as the mask: one for all 32 heads.
            assert platform != "cuda" or "x32x1024x2048x" not in text


@pytest.mark.slow
def test_llama_8b_trains_on_8192_tokens_within_two_24_gb_cards():
    assert processes.run(fits_on_two_cards, LLAMA_8B, devices=2) == 0
