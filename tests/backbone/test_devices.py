"""What accelerators and the hub do, shown with stand-in devices, lowering and a local cache."""

import dataclasses
import gc
import json
import operator
import re
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax._src import clusters
from jax._src.cudnn import fused_attention_stablehlo as cudnn

import amc_jax
from amc_jax.backbone import attention, folders, kernel_check, sharding, weights
from amc_jax.backbone.spec import Spec, read_spec
from amc_jax.commands.run import hosts
from amc_jax.training import memory, step
from amc_jax.training.settings import TrainSettings
from amc_jax.value import build
from amc_jax.value.settings import ValueSettings
from amc_jax.value.text import Template
from tests.support import backbones, ladder

SPEC = Spec(300, 64, 128, 4, 2, 16, (0, 1))


@dataclasses.dataclass(frozen=True)
class Gpu:
    id: int
    process_index: int = 0
    slice_index: int = 0
    compute_capability: str = "8.0"
    platform: str = "gpu"


@dataclasses.dataclass(frozen=True)
class Chip:
    id: int
    coords: tuple
    core_on_chip: int = 0
    platform: str = "tpu"
    device_kind: str = "TPU v6 lite"


@pytest.fixture(autouse=True)
def untried_kernels():
    kernel_check._works.cache_clear()
    yield
    kernel_check._works.cache_clear()


def dense(q, k, v, mask_bts):
    return jax.nn.dot_product_attention(q, k, v, mask=mask_bts[:, None])


def unmasked(q, k, v, mask_bts):
    return jax.nn.dot_product_attention(q, k, v, is_causal=True)


def without_key_gradients(q, k, v, mask_bts):
    return dense(q, jax.lax.stop_gradient(k), v, mask_bts)


@pytest.mark.parametrize("fsdp", [1, 2, 4, 8])
def test_weights_are_shared_within_a_host_where_they_fit(fsdp):
    devices = [Gpu(i, i % 2, i % 2) for i in range(8)]
    grid = sharding.device_grid(devices, fsdp)
    assert grid.shape == (8 // fsdp, fsdp) and set(grid.flat) == set(devices)
    assert {len({gpu.process_index for gpu in row}) for row in grid} == {1 + (fsdp == 8)}


@pytest.mark.parametrize("fsdp", [1, 2, 4, 8, 16])
def test_a_slice_of_16_tpu_chips_has_a_mesh_for_every_split(fsdp):
    chips = [Chip(4 * x + y, (x, y, 0)) for x in range(4) for y in range(4)]
    grid = sharding.device_grid(chips, fsdp)
    assert grid.shape == (16 // fsdp, fsdp) and set(grid.flat) == set(chips)


@pytest.mark.parametrize(
    ("name", "address", "bound"),
    [
        ("node", "10.0.0.7", "node:1234"),
        ("node", "127.0.1.1", None),
        ("localhost", "127.0.0.1", "localhost:1234"),
        ("127.0.0.1", "127.0.0.1", "127.0.0.1:1234"),
    ],
)
def test_a_coordinator_listens_where_other_hosts_can_reach_it(name, address, bound, monkeypatch):
    monkeypatch.setattr(hosts.socket, "gethostbyname", {name: address}.get)
    assert hosts.bind_address(f"{name}:1234") == bound


@pytest.mark.parametrize(("gigabytes", "kept"), [(24, 1024), (48, 4096), (80, 8192)])
def test_an_8b_model_keeps_the_layers_of_longer_rows_on_a_larger_card(gigabytes, kept):
    spec = Spec(128256, 4096, 14336, 32, 8, 128, tuple(range(32)))
    room = memory.room_beside(15 * 10**9, gigabytes * 10**9)
    assert kept <= memory.longest_kept(TrainSettings(), spec, jnp.bfloat16, room) < 2.1 * kept


@pytest.mark.parametrize("remat", ["on", "off"])
def test_cudnn_runs_forward_once_for_each_backward_pass(remat, monkeypatch):
    monkeypatch.setattr(cudnn, "check_cudnn_version", lambda: 91900)
    monkeypatch.setattr(cudnn, "check_compute_capability", lambda least: True, raising=False)
    monkeypatch.setattr(cudnn, "is_cuda_compute_capability_equal", lambda given: True)
    value, train = ValueSettings("some/model", max_tokens=2048), TrainSettings(remat=remat)
    arguments = memory.abstract_step(SPEC, value, train, sharding.make_mesh(), "cuda")
    with jax.set_mesh(sharding.make_mesh()):
        text = str(step.accumulate.trace(*arguments).jaxpr)
    assert re.findall(r"dot_product_attention_(fwd|bwd)_wrapper", text) == ["fwd", "bwd"]


@pytest.mark.parametrize(("tasks", "visible"), [("2", []), ("8", [0])])
def test_a_slurm_task_that_has_its_host_keeps_every_gpu(tasks, visible, monkeypatch):
    job = {"JOB_ID": "1", "STEP_NODELIST": "a,b", "NTASKS": tasks, "STEP_NUM_NODES": "2"}
    for name, setting in (job | {"PROCID": "0", "LOCALID": "0"}).items():
        monkeypatch.setenv(f"SLURM_{name}", setting)
    detect = clusters.ClusterEnv.auto_detect_unset_distributed_params
    assert detect(None, None, None, hosts.local_device_ids(), "slurm", 1)[3] == visible


@pytest.mark.parametrize(("capability", "dtype"), [("7.5", "float32"), ("8.6", "bfloat16")])
def test_a_card_gets_a_type_that_it_has(capability, dtype):
    value = ValueSettings("some/model")
    platform = attention.platform_of(Gpu(0, compute_capability=capability))
    assert build.compute_dtype(build.new_card(value, SPEC, Template()), value, platform) == dtype


def test_every_float32_product_is_lowered_at_full_precision():
    value, mesh = ValueSettings("some/model", dtype="float32", max_tokens=256), sharding.make_mesh()
    arguments = memory.abstract_step(SPEC, value, TrainSettings(row_tokens=256), mesh, "cuda")
    with jax.set_mesh(mesh):
        text = step.accumulate.trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert len(products) > 50
    assert all("HIGHEST" in product for product in products)


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
@pytest.mark.parametrize(
    ("kernel", "chosen"),
    [(dense, "cudnn"), (unmasked, "blockwise"), (without_key_gradients, "blockwise")],
)
def test_a_fused_kernel_is_used_only_if_it_agrees(kernel, chosen, dtype, monkeypatch, caplog):
    monkeypatch.setattr(attention, "cudnn", kernel)
    assert kernel_check.trusted("cudnn", SPEC, jnp.dtype(dtype), sharding.make_mesh()) == chosen
    assert ("is wrong by" in caplog.text) == (chosen == "blockwise")


@pytest.mark.parametrize(("kernel", "words"), [(attention.cudnn, "failed"), (unmasked, "is wrong")])
@pytest.mark.slow
def test_training_goes_on_without_a_bad_kernel(kernel, words, tmp_path, monkeypatch, caplog):
    def losses(name):
        config = ladder.config(methods="amc", value__attention=name, train__max_updates=2)
        amc_jax.collect(config, tmp_path / name)
        amc_jax.train(config, tmp_path / name)
        return json.loads((tmp_path / name / "value" / "training.json").read_text())["losses"]

    monkeypatch.setattr(attention, "cudnn", kernel)
    assert losses("cudnn") == losses("blockwise") != []
    assert f"cudnn attention kernel {words}" in caplog.text


@pytest.mark.needs("torch")
def test_models_share_a_backbone_for_as_long_as_one_uses_it(tmp_path):
    spec = read_spec(backbones.save("qwen3", tmp_path))
    first, second = (
        weights.load_weights(tmp_path, spec, jnp.bfloat16, sharding.make_mesh()) for _ in range(2)
    )
    assert all(jax.tree.leaves(jax.tree.map(operator.is_, first, second)))
    embedding = weakref.ref(first["embed_tokens.weight"])
    del first, second
    gc.collect()
    assert embedding() is None


@pytest.mark.needs("torch")
@pytest.mark.slow
def test_a_model_keeps_the_hub_commit_that_it_was_trained_on(tmp_path, monkeypatch):
    def publish(family, commit):
        repository = tmp_path / "models--some--model"
        backbones.save(family, repository / "snapshots" / commit)
        (repository / "refs").mkdir(exist_ok=True)
        (repository / "refs" / "main").write_text(commit)

    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "some").mkdir()  # A folder named like the organisation must not hide the hub.
    publish("qwen3", "a" * 40)
    start = build.untrained(ValueSettings("some/model"), Template(), [], 0)
    start.weights["head.weight"] += 1
    start.save(tmp_path / "saved")
    before = amc_jax.ValueModel.load("saved", cache_mb=1).score_texts(["Climb."])
    config = ladder.config(methods="amc", value__backbone="some/model", train__max_updates=1)
    amc_jax.collect(config, "run")
    (model,) = amc_jax.train(config, "run")
    publish("llama", "b" * 40)
    (model / "training.json").unlink()  # As if training had been cut short.
    amc_jax.train(config, "run")
    assert json.loads((model / "value.json").read_text())["revision"] == "a" * 40
    after = amc_jax.ValueModel.load("saved", cache_mb=1).score_texts(["Climb."])
    assert before != 0
    np.testing.assert_array_equal(after, before)


def test_a_gguf_file_is_told_how_to_convert(tmp_path):
    (tmp_path / "model.gguf").write_bytes(b"GGUF")
    with pytest.raises(amc_jax.AmcError, match="gguf_file"):
        folders.find_backbone(str(tmp_path / "model.gguf"))
