"""A device's memory is a stand-in here. The estimates are real."""

import re

import pytest

import amc_jax
from amc_jax.runs import api
from amc_jax.training import memory
from tests.support import ladder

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
        api.demo(config, tmp_path)
    assert not server.requests
    remedy = dict(re.findall(r"--config\.(\S+)=(\S+)", str(refusal.value)))
    assert int(remedy["value.max_tokens"]) < 4096
    assert api.demo(config | remedy, tmp_path)["methods"]["amc"]["episodes"] == 1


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
