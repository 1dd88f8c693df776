"""Equal configs run the same, however they have travelled."""

import copy
import json
import pickle

import pytest
import yaml
from ml_collections import ConfigDict

import amc_jax
from amc_jax import defaults
from amc_jax.config import loading

JOURNEYS = {
    "json": lambda config: json.loads(config.to_json()),
    "json of a dict": lambda config: ConfigDict(json.loads(json.dumps(config.to_dict()))),
    "yaml": lambda config: yaml.safe_load(yaml.safe_dump(config.to_dict())),
    "pickle": lambda config: pickle.loads(pickle.dumps(config)),
    "copy": copy.deepcopy,
}


def marks(source):
    """Each setting, whether we may choose it, and what it was for older run folders."""
    config = loading.load(source)
    return [
        [(key, value, defaults.is_default(value)) for key, value in loading.flatten(earlier)]
        for earlier in (config, loading.as_of(config, 2), loading.as_of(config, 1))
    ]


@pytest.mark.parametrize("journey", JOURNEYS.values(), ids=JOURNEYS)
@pytest.mark.parametrize("preset", [None, "demo", "sciworld"])
def test_a_config_runs_as_its_preset_after_any_journey(preset, journey):
    assert marks(journey(amc_jax.get_config(preset))) == marks(preset)


@pytest.mark.parametrize("journey", JOURNEYS.values(), ids=JOURNEYS)
def test_a_default_that_is_set_by_hand_makes_another_config(journey):
    left, pinned = amc_jax.get_config(), amc_jax.get_config()
    pinned.train.row_tokens = left.train.row_tokens
    assert left != pinned
    rows = [loading.load(journey(config)).train.row_tokens for config in (left, pinned)]
    assert list(map(defaults.is_default, rows)) == [True, False]


def test_a_value_that_is_edited_in_a_file_counts_as_set():
    saved = json.loads(amc_jax.get_config().to_json())
    saved["train"]["row_tokens"] = 512
    assert not defaults.is_default(loading.load(saved).train.row_tokens)
    saved["train"]["unset"] = "row_tokens"
    with pytest.raises(amc_jax.InputError, match=r"train\.unset"):
        loading.load(saved)
