"""A device's memory is a stand-in here. The estimates are real."""

import json
import re
from pathlib import Path

import jax
import pytest

import amc_jax
from amc_jax.backbone import folders, prefix_cache, sharding
from amc_jax.backbone.decoder import Decoder
from amc_jax.backbone.spec import Spec, read_spec
from amc_jax.commands import train
from amc_jax.commands.demo import demo
from amc_jax.commands.run import capacity
from amc_jax.config import loading
from amc_jax.config.variants import Variant, variants_of
from amc_jax.training import memory, step
from amc_jax.value.checkpoint import Card
from amc_jax.value.settings import ValueSettings
from tests.support import ladder, processes
from tests.support.random_weights import frozen_and_adapters

pytestmark = pytest.mark.needs("torch")


@pytest.fixture
def config(server, backbone):
    keys = {"value__backbone": backbone("qwen3"), "collect__limit": 4, "evaluate__limit": 1}
    return ladder.config(server, methods="amc", seeds=1, train__max_updates=1, **keys)


@pytest.mark.slow
def test_a_demo_that_cannot_fit_makes_no_call_and_names_settings_that_do(
    config, server, tmp_path, monkeypatch
):
    monkeypatch.setattr(memory, "available", lambda device: 9e6)
    config |= {
        "value.cache_mb": 1,
        "value.dtype": "bfloat16",
        "train.remat": "on",
        "value.max_tokens": 4096,
    }
    with pytest.raises(amc_jax.AmcError, match="Training needs") as refusal:
        demo(config, tmp_path)
    assert not server.requests
    remedy = dict(re.findall(r"--config\.(\S+)=(\S+)", str(refusal.value)))
    assert int(remedy["value.max_tokens"]) < 4096
    assert demo(config | remedy, tmp_path)["methods"]["amc"]["episodes"] == 1


def test_collecting_for_another_machine_is_only_warned_of(
    config, server, tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr(memory, "available", lambda device: 1000)
    amc_jax.collect(config, tmp_path)
    assert (
        server.requests
        and "Scoring needs" in caplog.text
        and "smaller value.backbone" in caplog.text
    )
    amc_jax.collect(config | {"value.backbone": "not/here"}, tmp_path)


def train_on_small_devices(config, folder):
    """Each has room for the step only once the backbone is split."""
    (row,) = variants_of(loading.load(config))
    value, train = row.recipe
    spec = read_spec(Path(value.backbone))
    whole, split = (
        memory.footprint(spec, value, train, sharding.make_mesh(n)).total for n in (1, 2)
    )
    assert split < whole
    memory.available = lambda device: split
    assert (
        capacity.training_fsdp(Variant("amc", "amc", loading.load(config | {"value.fsdp": 1}))) == 1
    )
    amc_jax.train(config, folder)


@pytest.mark.slow
def test_training_splits_the_backbone_if_only_that_fits(config, tmp_path):
    config |= {"value.max_tokens": 128, "train.remat": "on"}
    amc_jax.collect(config, tmp_path)
    assert processes.run(train_on_small_devices, config, tmp_path, devices=2) == 0
    log = (tmp_path / "progress.log").read_text()
    assert "splits the backbone over 2 devices" in log and "Training needs" not in log


def test_running_out_of_memory_names_what_to_try(config, tmp_path, monkeypatch, caplog):
    def exhausted(*arguments):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")

    amc_jax.collect(config, tmp_path)
    monkeypatch.setattr(memory, "available", lambda device: 1000)
    monkeypatch.setattr(train, "Trainer", exhausted)
    with pytest.raises(amc_jax.AmcError, match="ran out of memory"):
        amc_jax.train(config, tmp_path)
    assert "Training needs" in caplog.text


@pytest.mark.slow
def test_training_recomputes_its_layers_once_a_device_has_run_out(config, tmp_path, monkeypatch):
    def losses(name):
        amc_jax.collect(config, tmp_path / name)
        (model,) = amc_jax.train(config | {"train.max_updates": 2}, tmp_path / name)
        return json.loads((model / "training.json").read_text())["losses"]

    def on_a_full_card(objective, *arguments):
        if objective.longest_kept:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return accumulate(objective, *arguments)

    expected, accumulate = losses("roomy"), step.accumulate
    monkeypatch.setattr(step, "accumulate", on_a_full_card)
    monkeypatch.setattr(memory, "available", lambda device: None)
    assert losses("full") == pytest.approx(expected, rel=1e-4)
    assert (tmp_path / "full" / "progress.log").read_text().count("ran out of memory") == 1


def test_a_cache_shrinks_to_what_a_shared_card_gives_unless_its_size_is_set(monkeypatch):
    def on_a_full_card(shape, device):
        if shape.size > 100_000:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return jax.numpy.zeros(shape.shape, shape.dtype, device=device)

    spec = Spec(50, 32, 64, 2, 1, 16, (0, 1))
    decoder, mesh = Decoder(spec, *frozen_and_adapters(spec, "float32")), sharding.make_mesh()
    monkeypatch.setattr(prefix_cache.jnp, "zeros_like", on_a_full_card)
    assert prefix_cache.PrefixCache(decoder, mesh, ValueSettings().cache_mb).capacity == 2048
    with pytest.raises(jax.errors.JaxRuntimeError):
        _ = prefix_cache.PrefixCache(decoder, mesh, 2048).capacity


def test_models_share_weights_only_on_the_same_backbone(config, monkeypatch, caplog):
    config = loading.load(config | {"value.cache_mb": 1, "value.max_tokens": 128})
    spec = read_spec(Path(config.value.backbone))
    weights = memory.weight_bytes(spec, jax.numpy.dtype("float32"), sharding.make_mesh(1))
    cache = memory.cache_bytes(spec, jax.numpy.dtype("float32"), 1, 128)
    monkeypatch.setattr(memory, "available", lambda device: weights + 2 * cache)
    capacity.for_scoring(config, [Card("one", spec)] * 2)
    assert "Scoring needs" not in caplog.text
    for other in (Card("two", spec), Card("one", spec, revision="newer")):
        caplog.clear()
        capacity.for_scoring(config, [Card("one", spec), other])
        assert "Scoring needs" in caplog.text


def test_training_is_judged_by_the_commit_that_it_resumes_on(config, monkeypatch):
    (row,), asked = variants_of(loading.load(config)), []

    def find(name, config_only, revision):
        asked.append(revision)
        return Path(name)

    monkeypatch.setattr(memory, "available", lambda device: 1e12)
    monkeypatch.setattr(folders, "find_backbone", find)
    capacity.training_fsdp(row, "pinned")
    assert asked == ["pinned"]


def test_a_backbone_that_only_a_sweep_names_is_scored(config, tmp_path):
    config |= {"sweep.backbone": config["value.backbone"], "value.backbone": "auto"}
    amc_jax.collect(config, tmp_path)
    rows = amc_jax.sweep(config, tmp_path)["methods"]
    assert any("backbone" in label and row["episodes"] == 1 for label, row in rows.items())


@pytest.mark.slow
def test_scoring_is_judged_by_the_models_that_are_loaded(config, tmp_path, monkeypatch, caplog):
    """Here the config names no backbone. Only the checkpoint does."""
    amc_jax.collect(config, tmp_path / "first")
    amc_jax.train(config, tmp_path / "first")
    monkeypatch.setattr(memory, "available", lambda device: 1000)
    outside = {"value.backbone": "auto", "evaluate.checkpoint": tmp_path / "first/value"}
    amc_jax.evaluate(config | outside, tmp_path / "second")
    assert "Scoring needs" in caplog.text


def test_a_probe_fits_where_whole_states_would_not(config, monkeypatch):
    monkeypatch.setattr(memory, "available", lambda device: 6e7)
    monkeypatch.setattr(
        capacity, "_training_bytes", lambda spec, value, *rest: value.max_tokens * 1e4
    )

    def problems(**changes):
        loaded = loading.load(config | {"value.cache_mb": 1} | changes)
        return capacity.problems(loaded, variants_of(loaded))

    assert not problems(methods="amc_plus")
    assert "Training needs" in problems(methods="amc_plus,amc")[0]
