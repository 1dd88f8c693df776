import inspect
import json

import pytest
import yaml
from openai.types.chat import completion_create_params

import amc_jax
from amc_jax.config import loading
from amc_jax.config.variants import variants_of


@pytest.mark.parametrize(
    ("preset", "horizon", "steps", "samples"),
    [
        ("webshop", 10, (6,), 3),
        ("sciworld", 20, (4, 12), 3),
        ("textcraft", 20, (4,), 8),
        ("weather", 10, (4,), 3),
        ("movie", 12, (6,), 3),
    ],
)
def test_the_papers_presets_carry_its_settings(preset, horizon, steps, samples):
    config = loading.load(preset)
    search = variants_of(config)[-1].settings
    assert (search.max_steps, search.resample_at, config.collect.samples) == (
        horizon,
        steps,
        samples,
    )
    assert (search.particles, search.beta, search.scheme, search.mode) == (
        15,
        1,
        "multinomial",
        "posterior",
    )


def test_flags_are_typed():
    flags = {
        "search.resample_at": "[2, 5]",
        "search.ess_threshold": "none",
        "search.stop_early": "No",
    }
    search = loading.load("demo", flags).search
    assert (search.resample_at, search.ess_threshold, search.stop_early) == ((2, 5), None, False)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("search.partciles", 3, "Did you mean 'search.particles'"),
        ("particles", 3, "Did you mean 'search.particles'"),
        ("seeds", "two", "whole number"),
        ("methods", "amc-plus", "Did you mean 'amc_plus'"),
        ("policy.api_key", "secret", "environment only"),
        ("policy.base_url", "localhost:8000", "http://"),
    ],
)
def test_a_mistake_is_named(key, value, message):
    with pytest.raises(amc_jax.AmcError, match=message):
        loading.load("demo", {key: value})


def test_a_mistyped_key_in_a_config_file_suggests_the_right_one(tmp_path):
    body = (
        "import amc_jax\ndef get_config():\n  c = amc_jax.get_config()\n  c.search.partciles = 3\n"
    )
    (tmp_path / "mine.py").write_text(body)
    with pytest.raises(amc_jax.AmcError, match="particles"):
        loading.load(tmp_path / "mine.py")


@pytest.mark.parametrize("preset", ["sciworld", "textcraft", "webshop", "weather", "movie"])
def test_the_papers_presets_keep_its_choices_and_ask_a_model_that_is_served(preset):
    config = loading.load(preset)
    assert (config.search.beta, config.search.chooses_beta, config.train.keep) == (1, False, "best")
    assert config.policy.sampling["reasoning_effort"] == "none"
    # The SDK names in that module every model that has a shutdown date.
    assert f'"{config.policy.model}"' not in inspect.getsource(completion_create_params)


@pytest.mark.parametrize("preset", [None, "demo", "sciworld"])
def test_a_config_is_plain_data_that_runs_the_same_after_json_or_yaml(preset):
    config = amc_jax.get_config(preset)
    for saved in json.loads(config.to_json()), yaml.safe_load(yaml.safe_dump(config.to_dict())):
        assert loading.load(saved) == loading.load(preset)
